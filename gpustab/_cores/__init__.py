"""The largest linked set of each cluster."""
