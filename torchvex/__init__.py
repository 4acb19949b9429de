"""Variable-exponent diffusion as differentiable PyTorch layers."""

import importlib
import pkgutil
from typing import Any

# Names load on first use, so that `torchvex --help` does not wait for PyTorch. Type checkers read
# `__init__.pyi`.
_HOMES = {
    "Blur": "core.operators",
    "Denoise": "inference.transform",
    "DiffusionBlock": "models.blocks",
    "Downsample": "core.operators",
    "HybridDiffusion": "models.hybrid",
    "Kirchhoff": "models.kirchhoff",
    "MTTV": "models.mttv",
    "Mask": "core.operators",
    "ModelSpec": "core.spec",
    "NonstandardDiffusion": "models.nonstandard",
    "Operator": "core.operators",
    "PQLaplace": "models.pq_laplace",
    "Prefiltered": "models.prefiltered",
    "Refine": "models.blocks",
    "State": "core.state",
    "SteeredDiffusion": "models.steered",
    "Unrolled": "core.unrolled",
    "VexNet": "models.vexnet",
    "assess": "inference.assessment",
    "backend": "ops.switch",
    "create_model": "models.storage",
    "denoise": "inference.arrays",
    "estimate_sigma": "inference.arrays",
    "exponent_map": "inference.exponents",
    "list_models": "models.registry",
    "list_pretrained": "models.registry",
    "load": "models.storage",
    "register_model": "models.registry",
    "restore": "inference.inverse",
    "save": "models.storage",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return globals().setdefault(name, pkgutil.resolve_name(f"torchvex.{_HOMES[name]}:{name}"))
    if name in ("calculus", "fem", "metrics", "noise", "parts"):
        return importlib.import_module(f"torchvex.{name}")
    raise AttributeError(f"module 'torchvex' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
