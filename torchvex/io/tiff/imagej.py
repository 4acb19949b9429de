"""ImageJ's description of a hyperstack."""

from typing import Any

from torchvex.io import axes
from torchvex.io.axes import Axis
from torchvex.io.picture import Alpha, Color, Picture, Scale

ORDER = "TZCYXS"
_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_STRAIGHT_LINE = 0  # its number for that function
_OF_STORED_VALUES = ("cf", "c0", "c1", "min", "max")
_IN_ASCII = {"µm": "um", "Å": "\\u00C5", "µs": "us", "in": "inch"}


def calibration(metadata: dict[str, Any], resolution: tuple[float, float]) -> dict[str, Axis]:
    unit = metadata.get("unit")
    width, height = (1 / count if count else None for count in resolution)
    return {
        "X": axes.axis("X", width, unit),
        "Y": axes.axis("Y", height, metadata.get("yunit", unit)),
        "Z": axes.axis("Z", metadata.get("spacing", 1.0), metadata.get("zunit", unit)),
        "T": axes.axis("T", metadata.get("finterval"), metadata.get("tunit", "s")),
    }


def scale(metadata: dict[str, Any]) -> Scale:
    """Return the calibration of its values, if that is a straight line. Signed images are stored that way."""
    is_line = metadata.get("cf") == _STRAIGHT_LINE and metadata.get("c1")
    return Scale(float(metadata["c1"]), float(metadata.get("c0", 0))) if is_line else Scale()


def has_curve(metadata: dict[str, Any]) -> bool:
    return metadata.get("cf", _STRAIGHT_LINE) != _STRAIGHT_LINE


def can_hold(picture: Picture) -> bool:
    if not set(picture.letters) <= set(ORDER) or picture.alpha is not Alpha.NONE:
        return False
    if picture.length("S") > 1:
        is_rgb = picture.color in (Color.RGB, Color.UNSTATED) and picture.length("S") == 3
        return is_rgb and picture.data.dtype.name == "uint8" and picture.letters.endswith("S")
    return picture.data.dtype.name in ("uint8", "uint16", "int16", "float32")


def kept(metadata: dict[str, Any], picture: Picture) -> dict[str, Any]:
    """All but what describes the layout, which tifffile writes anew."""
    left_out = _LAYOUT + (_OF_STORED_VALUES if scale(metadata) != picture.scale else ())
    return {key: value for key, value in metadata.items() if key not in left_out} | {"axes": picture.letters}


def fresh(picture: Picture) -> dict[str, Any]:
    """Keywords of tifffile's writer."""
    unit = picture.axis("X").unit
    facts = {
        "axes": picture.letters,
        "unit": _IN_ASCII.get(unit or "", unit),
        "spacing": picture.axis("Z").step_in(unit),
        "finterval": picture.axis("T").step_in("s"),
    }
    return {
        "metadata": {key: value for key, value in facts.items() if value is not None},
        "resolution": tuple(1 / (picture.axis(letter).step_in(unit) or 1) for letter in "XY"),
        "resolutionunit": "none",
    }
