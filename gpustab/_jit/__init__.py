"""How Numba code is compiled and cached, and the vectors that it works on."""
