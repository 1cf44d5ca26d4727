"""How often pairs of items stay together, and when that links them."""
