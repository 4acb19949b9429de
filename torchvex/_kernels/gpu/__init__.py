"""Triton kernels for what a compiler cannot fuse: the line solve and the multiscale exponent."""
