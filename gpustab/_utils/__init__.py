"""Checks, errors, memory, threads and progress. Nothing here knows of clustering."""
