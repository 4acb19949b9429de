"""The fixed table of names. Saved models are rebuilt through it, and through nothing else."""

import difflib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torchvex.core.unrolled import Recipe, Unrolled
from torchvex.models import baselines
from torchvex.models.hybrid import HybridDiffusion
from torchvex.models.kirchhoff import Kirchhoff
from torchvex.models.mttv import MTTV
from torchvex.models.nonstandard import NonstandardDiffusion
from torchvex.models.pq_laplace import PQLaplace
from torchvex.models.vexnet import VexNet

_VEXNET2 = partial(VexNet, steps=10, hidden=32, rings=(3, 5, 8), dilations=(1, 2, 4, 8))
_TABLE: dict[str, Callable[..., Unrolled]] = {
    "mttv": MTTV,
    "dmttv": partial(MTTV, dynamic=True),
    "cmttv": partial(MTTV, dynamic=True),
    "mmttv": partial(MTTV, dynamic=True, multichannel=True),
    "mttv-gamma": partial(MTTV, dynamic=True, noise="gamma"),
    "dmttv-3d": partial(MTTV, dynamic=True),
    "nonstandard": NonstandardDiffusion,
    "hybrid": HybridDiffusion,
    "pq-laplace": PQLaplace,
    "kirchhoff": Kirchhoff,
    "vexnet": VexNet,
    "vexnet-small": partial(VexNet, steps=4, filters=24, hidden=24),
    "vexnet-color": partial(VexNet, filters=40, hidden=32, color=True),
    "vexnet-camera": partial(VexNet, filters=40, hidden=32, color=True),
    "vexnet2": _VEXNET2,
    "vexnet2-large": partial(_VEXNET2, steps=14, filters=64, hidden=64, context=32),
    "vexnet2-color": partial(_VEXNET2, color=True),
    "vexnet2-any": _VEXNET2,
    "vexnet2-camera": partial(_VEXNET2, color=True),
    "vexnet2-3d": partial(_VEXNET2, rings=(2, 3, 4), dilations=(1, 2, 4), dimensions=3),
    "heat": baselines.heat,
    "tv": baselines.tv,
    "p-laplace": baselines.p_laplace,
    "perona-malik": baselines.perona_malik,
    "chambolle-lions": baselines.chambolle_lions,
    "blomgren": baselines.blomgren,
    "igedv": baselines.igedv,
    "atvdc": baselines.atvdc,
    "laade": baselines.laade,
    "alpha-pm": baselines.alpha_pm,
    "bfb": baselines.bfb,
    "vector-tv": partial(baselines.tv, vector=True),
    "biharmonic": partial(Kirchhoff, p=2, q=2, outer=1, inner=1, fidelity=3.0),
    "mean-curvature": baselines.mean_curvature,
    "weighted-curvature": partial(baselines.mean_curvature, k=0.05, tau=0.2),
    "gauss-tv": baselines.gauss_tv,
    "atv": baselines.atv,
    "tv2-4": partial(Kirchhoff, p=1, q=1, outer=1, inner=4, fidelity=30.0, gamma=0.3, eps=1e-4),
}
_NOISE = {  # where the class cannot know it
    "vexnet-camera": "camera",
    "vexnet2-camera": "camera2",
    "vexnet2-any": "correlated",
    "vexnet2-3d": "any",
}


def list_models() -> list[str]:
    """The names that `create_model` knows."""
    return list(_TABLE)


def default_name(is_white: bool, dimensions: int, color: bool, isotropic: bool) -> str:
    """The shipped model that `denoise` takes for such an image."""
    if dimensions == 3:
        return "vexnet2-3d"
    if not is_white:
        return "vexnet2-camera" if color else "vexnet2-any"
    if not isotropic:
        return "dmttv"
    return "vexnet2-color" if color else "vexnet2"


def build(name: str, options: dict[str, Any]) -> Unrolled:
    if name not in _TABLE:
        close = difflib.get_close_matches(str(name), _TABLE, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(_TABLE)}"
        raise ValueError(f"unknown model {name!r}; {hint}")
    try:
        model = _TABLE[name](**options)
    except TypeError as error:
        raise TypeError(f"bad option for {name!r}: {str(error).split('() ')[-1]}") from None
    if name in _NOISE:
        model._spec = replace(model._spec, noise=_NOISE[name])
    model._recipe = Recipe(name, options)
    return model


def name_of(model: Unrolled) -> str | None:
    """The name under which `build` gives this model, if there is one."""
    if model._recipe.name in _TABLE:
        return model._recipe.name
    return next((name for name, make in _TABLE.items() if make is type(model)), None)
