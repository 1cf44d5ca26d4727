"""Runs that can be resumed."""
