"""Analyses: what an Ensemble, or a stream of replicates, says about a clustering."""
