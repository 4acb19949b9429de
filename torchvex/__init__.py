"""Variable-exponent diffusion as differentiable PyTorch layers."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchvex._kernels.switch import backend
    from torchvex.inference.arrays import denoise, estimate_sigma
    from torchvex.inference.transform import Denoise
    from torchvex.models.hybrid import HybridDiffusion
    from torchvex.models.kirchhoff import Kirchhoff
    from torchvex.models.mttv import MTTV
    from torchvex.models.nonstandard import NonstandardDiffusion
    from torchvex.models.pq_laplace import PQLaplace
    from torchvex.models.registry import list_models
    from torchvex.models.storage import create_model, list_pretrained, load, save
    from torchvex.models.vexnet import VexNet
    from torchvex.operators import Blur, Operator
    from torchvex.state import State
    from torchvex.unrolled import Unrolled

# Names load on first use, so that `torchvex --help` does not wait for PyTorch.
_HOMES = {
    "_kernels.switch": "backend",
    "inference.arrays": "denoise estimate_sigma",
    "inference.transform": "Denoise",
    "models.hybrid": "HybridDiffusion",
    "models.kirchhoff": "Kirchhoff",
    "models.mttv": "MTTV",
    "models.nonstandard": "NonstandardDiffusion",
    "models.pq_laplace": "PQLaplace",
    "models.registry": "list_models",
    "models.storage": "create_model list_pretrained load save",
    "models.vexnet": "VexNet",
    "operators": "Blur Operator",
    "state": "State",
    "unrolled": "Unrolled",
}
__all__ = [
    "MTTV", "Blur", "Denoise", "HybridDiffusion", "Kirchhoff", "NonstandardDiffusion", "Operator",
    "PQLaplace", "State", "Unrolled", "VexNet", "backend", "create_model", "denoise",
    "estimate_sigma", "list_models", "list_pretrained", "load", "save",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return globals().setdefault(name, getattr(importlib.import_module(f"torchvex.{home}"), name))
    if name in ("fem", "metrics", "parts"):
        return importlib.import_module(f"torchvex.{name}")
    raise AttributeError(f"module 'torchvex' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
