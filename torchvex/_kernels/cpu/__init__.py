"""Numba kernels, written on explicit vectors so that no inner loop depends on the auto-vectoriser."""
