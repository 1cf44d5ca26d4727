"""A model, which scores new rows by the votes of the replicates."""
