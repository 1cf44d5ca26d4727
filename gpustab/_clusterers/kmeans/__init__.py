"""k-means: its settings, its fitters, and the merged starts that all backends share."""
