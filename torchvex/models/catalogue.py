"""Our own models by name, and their shipped weights."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import Any

import safetensors.torch

from torchvex.core.unrolled import Unrolled
from torchvex.models import baselines
from torchvex.models.hybrid import HybridDiffusion
from torchvex.models.kirchhoff import Kirchhoff
from torchvex.models.mttv import MTTV
from torchvex.models.nonstandard import NonstandardDiffusion
from torchvex.models.pq_laplace import PQLaplace
from torchvex.models.vexnet import VexNet
from torchvex.models.vexnet3 import vexnet3
from torchvex.noise.base import Noise
from torchvex.noise.kinds import Auto, Camera, Correlated, LoudCamera

WEIGHTS = Path(__file__).parent / "weights"
_TAGS = {"hybrid": ["deblur"], "dmttv": ["tv"]}
# These names have no weights and are not listed. Users' saved models have their shapes.
SUCCESSORS = {"vexnet": "vexnet2", "vexnet-color": "vexnet2-color", "vexnet-camera": "vexnet2-camera"}


def _made_for(noise: Noise, builder: Callable[..., Unrolled]) -> Callable[..., Unrolled]:
    """Return a builder whose models declare this noise, which their class cannot know."""

    @wraps(builder, updated=())
    def build(**options: Any) -> Unrolled:
        model = builder(**options)
        model.spec = replace(model.spec, noise=noise)
        return model

    return build


# With constant exponents, a contrast would only rescale the other weights.
_KIRCHHOFF_BASELINE = partial(Kirchhoff, contrast=None, also_learn=("eps",))
_VEXNET2 = partial(VexNet, steps=10, hidden=32, rings=(3, 5, 8), dilations=(1, 2, 4, 8))


def _fitted_vexnet2() -> Unrolled:
    model = _VEXNET2()
    model.load_state_dict(safetensors.torch.load_file(weights_of("vexnet2")[""]))
    return model


BUILDERS: dict[str, Callable[..., Unrolled]] = {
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
    "vexnet-camera": _made_for(LoudCamera(), partial(VexNet, filters=40, hidden=32, color=True)),
    "vexnet2": _VEXNET2,
    "vexnet2-large": partial(_VEXNET2, steps=14, filters=64, hidden=64, context=32),
    "vexnet2-color": partial(_VEXNET2, color=True),
    "vexnet2-any": _made_for(Correlated(), _VEXNET2),
    "vexnet2-camera": _made_for(Camera(), partial(_VEXNET2, color=True)),
    "vexnet2-3d": _made_for(Auto(), partial(_VEXNET2, rings=(2, 3, 4), dilations=(1, 2, 4), dimensions=3)),
    "vexnet3": partial(vexnet3, _fitted_vexnet2),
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
    "biharmonic": partial(_KIRCHHOFF_BASELINE, p=2, q=2, outer=1, inner=1, fidelity=3.0),
    "mean-curvature": baselines.mean_curvature,
    "weighted-curvature": partial(baselines.mean_curvature, k=0.05, tau=0.2),
    "gauss-tv": baselines.gauss_tv,
    "atv": baselines.atv,
    "tv2-4": partial(_KIRCHHOFF_BASELINE, p=1, q=1, outer=1, inner=4, fidelity=30.0, gamma=0.3, eps=1e-4),
    "rad": baselines.rad,
    "gcdd": baselines.gcdd,
    "fpde": baselines.fpde,
    "ncd": baselines.ncd,
}


def weights_of(name: str) -> dict[str, Path]:
    """Return the files of a model's shipped weights, by their tags."""
    if name in SUCCESSORS:
        return {}
    tagged = {tag: WEIGHTS / f"{name}-{tag}.safetensors" for tag in _TAGS.get(name, [])}
    return {"": WEIGHTS / f"{name}.safetensors"} | tagged


def default_name(is_white: bool, dimensions: int, color: bool, isotropic: bool) -> str:
    """The shipped model that `denoise` takes for such an image."""
    if dimensions == 3:
        return "vexnet2-3d"
    if not is_white:
        return "vexnet2-camera" if color else "vexnet2-any"
    if not isotropic:
        return "dmttv"
    return "vexnet2-color" if color else "vexnet2"
