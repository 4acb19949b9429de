"""From a file's `Picture` to a request for the pipeline."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchvex import io
from torchvex.io import masks
from torchvex.io.conversion import in_real_units
from torchvex.io.picture import Color, Picture
from torchvex.noise.kinds import Rician, Speckle
from torchvex.pipeline.job import Request, Settings


def _mask(picture: Picture, path: str | os.PathLike[str] | None) -> Any:
    """Return where the images are denoised, by the user's mask and by the file's own; None for everywhere."""
    given = None if path is None else masks.for_images(io.read(Path(path)), Path(path), picture)
    if picture.valid is None:
        return given
    own = replace(picture, data=np.broadcast_to(picture.valid, picture.data.shape)).images()
    return own if given is None else own & given


def request(
    picture: Picture,
    sigma: float | None = None,
    spacing: Sequence[float] | None = None,
    temporal: bool = False,
    joint: bool | None = None,
    mask: str | os.PathLike[str] | None = None,
    axes: str | None = None,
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
    is_unnamed = (
        axes is None and spacing is None and "Z" in picture.letters and not picture.axis("Z").is_calibrated()
    )
    if spacing is None and "Z" in picture.letters:
        spacing = picture.steps()
    images = picture.images()
    is_series = len(images) > 1 and len(images) == picture.length("T")
    if temporal and len(images) > 1 and not is_series:
        raise ValueError(
            f"--temporal takes one series, but the axes {picture.letters} hold several; split the file"
        )
    return Request(
        images,
        sigma,
        mask=_mask(picture, mask),
        spacing=spacing,
        may_be_color="S" in picture.letters and picture.color in (Color.RGB, Color.UNSTATED),
        joint=None if joint and is_series and images.shape[1] != 3 else joint,
        fill_values=picture.fill_values(),
        is_series=is_series,
        joint_frames=True if temporal else joint,
        is_mosaic=picture.is_mosaic,
        may_be_series=is_unnamed and len(images) == 1,
    )


def with_true_zero(picture: Picture, settings: Settings, sigma: float | None) -> Picture:
    """Return the picture in its real units, if its noise depends on a zero that is not stored as 0."""
    kind = settings.kind
    needs_zero = kind._grows() or (isinstance(kind, Rician | Speckle) and sigma is None)
    needs_zero |= any(estimate.is_rescaled for estimate in settings.estimates)
    return in_real_units(picture) if needs_zero and picture.scale.intercept else picture
