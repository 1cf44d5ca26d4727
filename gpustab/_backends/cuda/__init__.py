"""The GPU backends. `availability` and `sources` can be imported without CuPy; the rest cannot."""
