"""Whether the data have clusters, and which candidate shows them."""
