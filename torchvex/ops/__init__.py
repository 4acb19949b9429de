"""The hot operations. Each has a folder, with its declaration, its reference and its kernels side by side."""
