"""Whether the data have any clusters."""
