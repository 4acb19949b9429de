"""From a NRRD's fields to a picture's axes and placement."""

from pathlib import Path
from typing import Any

import numpy as np

from torchvex.io import axes, itk_geometry
from torchvex.io.axes import Axis
from torchvex.io.nrrd import header, values
from torchvex.io.picture import Color, Picture, check_size

Fields = dict[str, Any]
_UNKNOWN_KINDS = ("???", "none")
_OF_SPACE = ("domain", "space", *_UNKNOWN_KINDS)
_COLOURS = ("rgb-color", "rgba-color")
# What turns each space into DICOM's. Any other is taken as it is.
_SIGNS = {"ras": (-1, -1), "right-anterior": (-1, -1), "las": (1, -1), "left-anterior": (1, -1)}


def _kinds(fields: Fields) -> list[str]:
    """An axis that has no direction, where others have, is none of space."""
    kinds = [kind.lower() for kind in fields.get("kinds", ["domain"] * fields["dimension"])]
    if "space directions" not in fields:
        return kinds
    is_nowhere = np.isnan(fields["space directions"]).any(1)
    return [
        "list" if kind in _OF_SPACE and nowhere else kind
        for kind, nowhere in zip(kinds, is_nowhere, strict=True)
    ]


def _letters(fields: Fields, dtype: np.dtype) -> str:
    """The fastest axis first."""
    kinds = _kinds(fields)
    of_space = iter("XYZ" if "time" in kinds else "XYZT")
    letters = ""
    for kind, size in zip(kinds, fields["sizes"], strict=True):
        if kind in _OF_SPACE:
            letter = next(of_space, "Q")
        elif kind == "time":
            letter = "T"
        else:
            letter = "S" if kind in _COLOURS or itk_geometry.are_colours(size, dtype) else "C"
        letters += "Q" if letter in letters else letter
    return letters


def _steps(fields: Fields, letters: str) -> tuple[np.ndarray, np.ndarray]:
    """A column for each of X, Y and Z that it has, and the first pixel's place, in the file's unit."""
    in_space = [letters.index(letter) for letter in "XYZ" if letter in letters]
    if "space directions" not in fields:
        unknown = np.full(len(letters), np.nan)
        spacings = np.nan_to_num(fields.get("spacings", unknown)[in_space])
        spacings[spacings == 0] = 1
        corner = fields.get("axis mins", unknown)[in_space]
        centres = fields.get("centerings") or fields.get("centers", "").split() or ["cell"] * len(letters)
        return np.diag(spacings), np.nan_to_num(
            corner + spacings / 2 * (np.array(centres)[in_space] != "node")
        )
    steps = fields["space directions"][in_space].T
    origin = np.nan_to_num(fields.get("space origin", np.zeros(len(steps))))
    space = fields.get("space", "").lower()
    signs = np.ones(len(steps))
    signs[:2] = next((pair for name, pair in _SIGNS.items() if space.startswith(name)), 1)
    return signs[:, None] * steps, signs * origin


def _axis(fields: Fields, letter: str, index: int) -> Axis:
    """Lengths are in millimetres unless the file says otherwise, as in ITK."""
    direction = fields["space directions"][index] if "space directions" in fields else np.array([np.nan])
    if np.isnan(direction).any():
        step = fields["spacings"][index] if "spacings" in fields else None
        unit = fields["units"][index] if "units" in fields else None
    else:
        step = np.linalg.norm(direction)
        unit = fields["space units"][np.abs(direction).argmax()] if "space units" in fields else None
    return axes.axis(letter, step, unit or "mm")


def read(path: Path, limit: int) -> list[Picture]:
    with path.open("rb") as file:
        found = header.read(file)
        fields = found.fields
        check_size(tuple(fields["sizes"].tolist()), limit)
        detached = values.data_files(found, path)
        data = values.read(file, found, detached)
    letters = _letters(fields, data.dtype)
    own = tuple(_axis(fields, letter, index) for index, letter in enumerate(letters))
    unit = next((axis.unit for axis in own if axis.kind == "X"), None)
    millimetres = 1e3 * axes.METRES[unit or "mm"]
    steps, origin = _steps(fields, letters)
    picture = Picture(
        data,
        own[::-1],
        Color.UNSTATED if "S" in letters else Color.GREY,
        placement=itk_geometry.placement_of(millimetres * steps, millimetres * origin),
        native=found,
        keys=header.keys_of(found),
        native_only=("measurement frame",) if "measurement frame" in fields else (),
        members=tuple(detached),
    )
    return [picture]


def read_record(path: Path) -> str | None:
    with path.open("rb") as file:
        return header.record_in(header.read(file))
