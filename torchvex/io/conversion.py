"""From one format's picture to another's: the meaning stays, or the conversion is refused."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchvex.io.axes import Kind
from torchvex.io.format import CannotHold, Format
from torchvex.io.picture import Alpha, Color, Picture, Scale

# For each of EXIF's orientations: whether rows and columns swap, and then which of them run backwards.
_TURNS = {
    2: (False, "X"),
    3: (False, "XY"),
    4: (False, "Y"),
    5: (True, ""),
    6: (True, "X"),
    7: (True, "XY"),
    8: (True, "Y"),
}
_STUB_SIDE = 5  # more than any pixel has colours


def in_real_units(picture: Picture) -> Picture:
    """With its scale applied. Pixels without data become NaN."""
    if picture.scale == Scale():
        return picture
    values = picture.data.astype(np.float64) * picture.scale.slope + picture.scale.intercept
    for fill_value in picture.fill_values():
        values = np.where(picture.data == fill_value, np.nan, values)
    dtype = np.result_type(picture.data.dtype, np.float32)
    return replace(picture, data=values.astype(dtype), scale=Scale(), no_data=None, native_no_data=())


def _upright(picture: Picture) -> Picture:
    if picture.orientation not in _TURNS:
        return picture
    swaps, backwards = _TURNS[picture.orientation]
    y = picture.letters.index("Y")
    x = picture.letters.index("X")
    axes = list(picture.axes)
    data = picture.data
    if swaps:
        data = data.swapaxes(y, x)
        axes[y] = replace(picture.axes[x], kind=Kind.Y)
        axes[x] = replace(picture.axes[y], kind=Kind.X)
    data = np.flip(data, tuple(picture.letters.index(letter) for letter in backwards))
    return replace(picture, data=data, axes=tuple(axes), orientation=1)


def _black_at_zero(picture: Picture) -> Picture:
    if picture.data.dtype.kind != "u" or picture.no_data is not None:
        raise CannotHold("a min-is-white image")
    return replace(picture.with_images(~picture.images()), color=Color.GREY)


def converted(picture: Picture, target: Format, path: Path) -> Picture:
    """As `target` writes it."""
    keeps_own_scale = target.native_type and isinstance(picture.native, target.native_type)
    if "scale" not in target.holds and not (keeps_own_scale and picture.data.dtype.kind != "f"):
        picture = in_real_units(picture)
    if "orientation" not in target.holds:
        picture = _upright(picture)
    if picture.color is Color.INVERTED and picture.color not in target.colors:
        picture = _black_at_zero(picture)
    if picture.color not in target.colors:
        raise CannotHold(f"{picture.color.value} colours")
    if picture.alpha not in target.alphas:
        raise CannotHold(picture.alpha.value)
    try:
        return target.arrange(picture, path)
    except CannotHold:
        if not picture.may_be_slices:
            raise
        return target.arrange(replace(picture.relabelled("S", "Z"), color=Color.GREY), path)


def _is_placed(picture: Picture) -> bool:
    """Whether its placement says more than its spacing does, in NIfTI's convention or in ITK's."""
    if picture.placement is None:
        return False
    steps = picture.placement[:3, :3]
    directions = steps / np.linalg.norm(steps, axis=0).clip(min=1e-30)
    is_straight = any(np.allclose(directions, np.diag([sign, sign, 1])) for sign in (1, -1))
    return not is_straight or bool(picture.placement[:3, 3].any())


def _lost_geometry(picture: Picture, source: Format, target: Format) -> list[str]:
    facts = {
        "spacing": picture.is_calibrated(),
        "placement": _is_placed(picture),
        "no-data value": picture.no_data is not None
        and picture.scale == Scale()
        and not np.isnan(picture.no_data),
    }
    lost = [fact for fact, is_there in facts.items() if is_there and fact not in target.holds]
    return [*lost, picture.anchor] if picture.anchor and target is not source else lost


def _check_dtype(picture: Picture, dtype: np.dtype) -> None:
    """A new dtype keeps the units, so whatever counts on the old one's range rules it out."""
    if dtype.name == picture.data.dtype.name:
        return
    if picture.color in (Color.LAB, Color.YCBCR, Color.INVERTED, Color.CMYK):
        raise CannotHold(f"{picture.color.value} colours in another dtype")
    if picture.alpha is not Alpha.NONE and dtype.kind != "f":
        raise CannotHold("alpha in another integer dtype")
    with np.errstate(all="ignore"):
        if picture.no_data is not None and not np.isclose(
            np.array(picture.no_data).astype(dtype), picture.no_data, equal_nan=True
        ):
            raise CannotHold(f"the no-data value {picture.no_data:g} as {dtype.name}")


def check(
    pictures: list[Picture], source: Format, target: Format, path: Path, dtype: np.dtype | None
) -> list[str]:
    """Raises `CannotHold`, or lists what will be lost. It tries the conversion on a few pixels."""
    holds_several = target is source or ("captions" in target.holds and all(one.caption for one in pictures))
    if len(pictures) > 1 and not holds_several:
        raise CannotHold(f"{len(pictures)} series")
    lost = []
    stubs = []
    is_ome_zarr = path.name.lower().endswith(".ome.zarr")
    for picture in pictures:
        _check_dtype(picture, dtype or picture.data.dtype)
        stub = np.zeros(
            [min(length, _STUB_SIDE) for length in picture.data.shape], dtype or picture.data.dtype
        )
        stubs.append(converted(replace(picture, data=stub), target, path))
        geometry = _lost_geometry(picture, source, target)
        needed = [fact for fact in geometry if fact not in picture.dispensable]
        if needed:
            raise CannotHold(f"its {' and '.join(needed)}")
        lost += [*geometry, *picture.unkept]
        if target.read is not source.read:  # a detached header has its format's reader
            lost += picture.native_only
        if picture.stage_position and "stage position" not in target.holds and not is_ome_zarr:
            lost.append("stage position")
        if picture.caption and picture.caption.channels and "captions" not in target.holds:
            lost.append("channels' names")
    return list(dict.fromkeys(lost + (target.lost(stubs, path) if target.lost else [])))
