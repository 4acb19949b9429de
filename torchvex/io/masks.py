"""A mask: a file whose axes are some of the image's."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchvex.io import axes, conversion
from torchvex.io.picture import Picture

_SAME_PLACE = 0.1  # of a voxel


def check_place(mask: Picture, picture: Picture, path: Path) -> None:
    if mask.orientation != picture.orientation:
        raise ValueError(f"the mask {path} is stored another way up than the image; save both upright")
    if mask.placement is None or picture.placement is None:
        return
    tolerance = _SAME_PLACE * np.linalg.norm(picture.placement[:3, :3], axis=0).min()
    if not np.allclose(mask.placement, picture.placement, atol=tolerance):
        raise ValueError(
            f"the mask {path} lies elsewhere in space than the image; resample it onto the image"
        )


def for_images(mask: Picture, path: Path, picture: Picture) -> Any:
    """Booleans shaped like the picture's `images`."""
    check_place(mask, picture, path)
    mask = conversion.in_real_units(mask)
    inside = mask.data != 0
    mask = replace(mask, data=inside)
    if "S" in mask.letters:  # any colour counts, and alpha does not
        colours = mask.ordered("S")
        mask = replace(
            colours,
            data=colours.data[..., : 3 if mask.length("S") > 2 else 1].any(-1),
            axes=colours.axes[:-1],
        )
    mask = mask.squeezed()
    if "Z" in mask.letters and "Z" not in picture.letters:  # a plain stack's pages are taken for slices
        mask = replace(mask, axes=axes.plain(mask.letters.replace("Z", "T")))
    if any(mask.length(letter) != picture.length(letter) for letter in mask.letters):
        raise ValueError(
            f"the mask {path} has the shape {mask.data.shape} ({mask.letters}), which does not fit "
            f"{picture.data.shape} ({picture.letters}); give one of the image's size"
        )
    ordered = mask.ordered(picture.letters)
    data = ordered.data[tuple(slice(None) if letter in mask.letters else None for letter in picture.letters)]
    return replace(picture, data=np.broadcast_to(data, picture.data.shape)).images()
