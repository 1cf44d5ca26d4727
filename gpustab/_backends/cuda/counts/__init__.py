"""Bit planes on the device, and the counts, links and sums that are made from them."""
