"""Replicates in a form that can label new rows."""
