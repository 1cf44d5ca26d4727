"""Trimmed clustering, and trimmed k-means."""
