"""Truecluster: each replicate votes on each item's cluster."""
