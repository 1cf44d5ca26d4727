"""The Ensemble and its file."""
