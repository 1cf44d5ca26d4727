"""Bit planes on the CPU, and the counts and links that are made from them."""
