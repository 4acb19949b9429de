"""Variable-exponent diffusion as differentiable PyTorch layers."""

import importlib
import pkgutil
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `torchvex --help` does not wait for PyTorch. Type checkers read
# `__init__.pyi`.
_HOMES = {
    "Assessment": "api.assessment",
    "Blur": "core.operators",
    "Denoise": "api.torchvision",
    "DiffusionBlock": "models.blocks",
    "Downsample": "core.operators",
    "HybridDiffusion": "models.hybrid",
    "Kirchhoff": "models.kirchhoff",
    "MTTV": "models.mttv",
    "Mask": "core.operators",
    "Minimizer": "models.minimizer",
    "ModelSpec": "core.spec",
    "NoiseEstimate": "noise.estimate",
    "NonstandardDiffusion": "models.nonstandard",
    "Operator": "core.operators",
    "PQLaplace": "models.pq_laplace",
    "Prefiltered": "models.prefiltered",
    "Refine": "models.blocks",
    "Result": "api.result",
    "State": "core.state",
    "SteeredDiffusion": "models.steered",
    "Subspace": "models.subspace",
    "Unrolled": "core.unrolled",
    "VexNet": "models.vexnet",
    "assess": "api.assessment",
    "backend": "ops.backends",
    "create_model": "models.storage",
    "denoise": "api.arrays",
    "denoise_file": "api.files",
    "estimate_noise": "api.arrays",
    "estimate_sigma": "api.arrays",
    "exponent_map": "api.exponent_map",
    "list_models": "models.registry",
    "list_pretrained": "models.registry",
    "load": "models.storage",
    "register_model": "models.registry",
    "restore": "inverse",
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
