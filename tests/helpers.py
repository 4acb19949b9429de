from functools import cache

import numpy as np
import torch

import torchvex as vx
from torchvex.functional import scenes

NAMES = vx.list_models()
BANKS = [name for name in NAMES if name.startswith("vexnet")]
PHYSICAL = [name for name in NAMES if name not in BANKS]
COLOUR = ["vexnet-color", "vexnet-camera"]


def fitted(name):
    return vx.create_model(name, pretrained=True)


def short(name, **options):
    """The model at its defaults, but with two layers."""
    if name in BANKS:
        options = {"filters": 6, "hidden": 3, "context": 2} | options
    length = {"kirchhoff": {"outer": 2, "inner": 1}, "biharmonic": {}}.get(name, {"steps": 2})
    return vx.create_model(name, **length | options)


@cache
def _scene(shape, channels, seed):
    return scenes.dead_leaves(
        shape, torch.Generator().manual_seed(seed), channels, 60 if max(shape) < 100 else 300
    )


def scene(*shape, channels=1, seed=0):
    return _scene(shape, channels, seed).clone()


def noisy(name, *shape, batch=2):
    clean = torch.stack(
        [scene(*shape or (20, 23), channels=3 if name in COLOUR else 1, seed=i) for i in range(batch)]
    )
    return clean + 0.1 * torch.randn_like(clean)


def relative(found, wanted):
    return float(((found - wanted).norm() / wanted.norm().clamp(min=1e-12)).detach())


def rmse(a, b):
    return float(np.sqrt(np.mean((np.asarray(a, float) - np.asarray(b, float)) ** 2)))


def close(a, b, tolerance=2e-4):
    torch.testing.assert_close(a, b, atol=tolerance, rtol=0)
