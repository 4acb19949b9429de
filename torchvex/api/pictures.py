"""From a file's `Picture` to a request for the pipeline."""

import os
from collections.abc import Sequence
from pathlib import Path

from torchvex import io
from torchvex.io import masks
from torchvex.io.conversion import in_real_units
from torchvex.io.picture import Color, Picture
from torchvex.noise.kinds import Rician, Speckle
from torchvex.pipeline.job import Request, Settings


def request(
    picture: Picture,
    sigma: float | None = None,
    spacing: Sequence[float] | None = None,
    temporal: bool = False,
    joint: bool | None = None,
    mask: str | os.PathLike[str] | None = None,
) -> Request:
    """Return the request for the picture's images. The arguments are as in `denoise_file`."""
    if temporal and "T" not in picture.letters:
        raise ValueError(
            f"--temporal needs a time axis, but the axes are {picture.letters}; name it, as in --axes TYX"
        )
    if temporal and joint is False:
        raise ValueError(
            "--temporal takes frames together, and --no-joint keeps them apart; give one of them"
        )
    # A photograph's dots per inch say nothing about its content; a volume's voxel size does.
    if spacing is None and "Z" in picture.letters and not temporal:
        spacing = picture.steps()
    images = picture.images(temporal)
    return Request(
        images,
        sigma,
        mask=None if mask is None else masks.for_images(io.read(Path(mask)), Path(mask), picture, temporal),
        spacing=spacing[-2:] if temporal and spacing else spacing,
        may_be_color="S" in picture.letters and picture.color in (Color.RGB, Color.UNSTATED),
        joint=None if temporal else joint,
        fill_values=picture.fill_values(),
        is_series=len(images) > 1 and len(images) == picture.length("Z" if temporal else "T"),
        has_time=temporal,
    )


def with_true_zero(picture: Picture, settings: Settings, sigma: float | None) -> Picture:
    """Return the picture in its real units, if its noise depends on a zero that is not stored as 0."""
    kind = settings.kind
    needs_zero = kind._grows() or (isinstance(kind, Rician | Speckle) and sigma is None)
    needs_zero |= any(estimate.is_rescaled for estimate in settings.estimates)
    return in_real_units(picture) if needs_zero and picture.scale.intercept else picture
