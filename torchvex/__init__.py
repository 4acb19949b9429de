"""Variable-exponent diffusion as differentiable PyTorch layers."""

import lazy_loader

# The names are in `__init__.pyi`. They load on first use, so that `torchvex --help` does not wait for
# PyTorch.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("fem", "metrics", "parts")]  # `fem` needs an extra
