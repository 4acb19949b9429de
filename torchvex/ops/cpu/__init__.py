"""What the Numba kernels share. They are written on explicit vectors, so no loop needs the vectoriser."""
