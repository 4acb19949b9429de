"""What the commands share."""

import pkgutil
from argparse import Namespace
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torchvex._arrays import Array
from torchvex.core.unrolled import Unrolled
from torchvex.inference import conversion, passes
from torchvex.inference.boxes import Box
from torchvex.inference.pipeline import Request
from torchvex.inference.placement import Model
from torchvex.inference.plan import Plan
from torchvex.io import masks
from torchvex.io.conversion import in_real_units
from torchvex.io.picture import Color, Picture
from torchvex.models.storage import load
from torchvex.noise import names
from torchvex.noise.kinds import Rician, Speckle

_SHOWN = {2: (768, 768), 3: (17, 192, 192)}  # the largest part of an image, or a volume, that is drawn


def model_of(name: str | None, arguments: Namespace) -> Model | None:
    """With ``--network``, a file's weights go into the class that the user names."""
    if not arguments.network:
        return name or None
    if not name:
        raise ValueError("--network needs the file that its fit saved; give that as the model")
    try:
        network = pkgutil.resolve_name(arguments.network)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(
            f"cannot import {arguments.network} ({error}); write it as package.Class, and install that "
            "package or put its folder on PYTHONPATH"
        ) from None
    return load(name, network)


def request_for(
    picture: Picture,
    sigma: float | None = None,
    spacing: Sequence[float] | None = None,
    temporal: bool = False,
) -> Request:
    # A photograph's dots per inch say nothing about its content; a volume's voxel size does.
    if spacing is None and "Z" in picture.letters and not temporal:
        spacing = picture.steps()
    images = picture.images(temporal)
    return Request(
        images,
        sigma,
        fill_values=picture.fill_values(),
        spacing=spacing[-2:] if temporal and spacing else spacing,
        color="S" in picture.letters and picture.color in (Color.RGB, Color.UNSTATED),
        series=len(images) > 1 and len(images) == picture.length("Z" if temporal else "T"),
        temporal=temporal,
    )


def described(picture: Picture, arguments: Namespace, mask: Picture | None) -> Request:
    """By the flags that describe the data. `mask` has been read from ``--mask``."""
    if arguments.temporal and "T" not in picture.letters:
        raise ValueError(
            f"--temporal needs a time axis, but the axes are {picture.letters}; name it, as in --axes TYX"
        )
    if arguments.temporal and arguments.joint is False:
        raise ValueError(
            "--temporal takes frames together, and --no-joint keeps them apart; give one of them"
        )
    request = request_for(picture, arguments.sigma, arguments.spacing, arguments.temporal)
    inside = None if mask is None else masks.for_images(mask, arguments.mask, picture, arguments.temporal)
    return replace(request, mask=inside, joint=None if arguments.temporal else arguments.joint)


def with_true_zero(picture: Picture, arguments: Namespace) -> Picture:
    """Where the kind of noise needs it."""
    kind = names.resolve(arguments.noise)
    needs_it = kind._grows() or (isinstance(kind, Rician | Speckle) and arguments.sigma is None)
    return in_real_units(picture) if needs_it and picture.scale.intercept else picture


def _middle(shape: Sequence[int]) -> Box:
    sides = zip(shape[1:], _SHOWN[len(shape) - 1], strict=True)
    starts = [(max(length - side, 0) // 4 * 2, side) for length, side in sides]
    return slice(None), *(slice(start, start + side) for start, side in starts)


@torch.no_grad()
def explain(plan: Plan, image: Array, path: Path, residual: bool, overwrite: bool) -> None:
    """Draw the middle of an image ``(C, *space)`` before and after, with the model's maps."""
    from torchvex import plotting

    box = _middle(image.shape)
    x, sigma = conversion.for_model(plan.within(box), conversion.load(plan, np.asarray(image[box])))
    images = {"noisy": x, "result": passes.call(plan, x, sigma)}
    spacing = plan.spacing
    x, sigma = plan.arrangement.enter(x, sigma)
    if passes.goes_by_planes(plan, image.ndim - 1):  # the middle slice's maps, beside the volume's result
        x = x[:, :, x.shape[2] // 2]
        sigma = sigma[:, :, sigma.shape[2] // 2]
        spacing = None
    model = plan.runner.model
    state = None
    if isinstance(model, Unrolled):  # any other network has no maps
        (state,) = deque(model.states(*passes.arrange(plan.runner.spec, x, sigma), spacing=spacing), maxlen=1)
    plotting.write(plotting.draw(images, state, residual), path, overwrite)
