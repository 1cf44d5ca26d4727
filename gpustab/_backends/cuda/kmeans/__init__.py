"""k-means on the device: our batched kernels, cuML, and the rows and weights that both read."""
