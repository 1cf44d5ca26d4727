"""k-means on the CPU, for many resamples of one data set."""
