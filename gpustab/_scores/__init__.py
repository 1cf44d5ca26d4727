"""Scores that come from contingency tables."""
