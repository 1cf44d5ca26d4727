"""Leiden communities of a neighbour graph, as scanpy finds them."""
