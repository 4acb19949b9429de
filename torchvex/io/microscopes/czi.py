"""Zeiss CZI, through pylibCZIrw, which joins a scene's tiles."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchvex._files import require
from torchvex.io import plain_name
from torchvex.io.microscopes import czi_directory
from torchvex.io.microscopes.scans import Scan, pictures_of
from torchvex.io.picture import Picture, check_size

_WORDS = {"R": "rotation", "I": "illumination", "H": "phase", "V": "view", "B": "block"}
_DIMENSIONS = "Metadata/Information/Image/Dimensions"


def _steps(described: ElementTree.Element) -> dict[str, float | None]:
    """Distances are in metres."""
    distances = described.iterfind("Metadata/Scaling/Items/Distance")
    steps = {one.get("Id", ""): 1e6 * float(one.findtext("Value") or 0) for one in distances}
    seconds = described.findtext(f"{_DIMENSIONS}/T/Positions/Interval/Increment")
    return {**steps, "T": float(seconds or 0)}


def _plane(file: Any, scene: int | None, area: Any, place: dict[str, int], kind: str) -> np.ndarray:
    """``(H, W)``, or ``(H, W, 3)`` as RGB."""
    pixels = file.read(roi=area, plane=place, scene=scene, pixel_type=kind)
    return pixels[..., ::-1] if kind.startswith("Bgr") else pixels[..., 0]


def _data(file: Any, scene: int | None, area: Any, lengths: dict[str, int], kinds: list[str]) -> np.ndarray:
    """Channels of several depths get the widest, in their own units."""
    corner = (area.x, area.y, 1, 1)
    samples = [_plane(file, scene, corner, {"C": channel}, kind) for channel, kind in enumerate(kinds)]
    if len({sample.ndim for sample in samples}) > 1:
        raise ValueError("it has both grey and colour channels; export each kind to a file of its own")
    data = np.empty((*lengths.values(), area.h, area.w, *samples[0].shape[2:]), np.result_type(*samples))
    for index in np.ndindex(*lengths.values()):
        place = dict(zip(lengths, index, strict=True))
        data[index] = _plane(file, scene, area, place, kinds[place["C"]])
    return data


def _pictures(file: Any, name: str, limit: int) -> list[Picture]:
    bounds = file.total_bounding_box_no_pyramid
    lengths = {axis: end - start for axis, (start, end) in bounds.items() if axis not in "XY"}
    areas = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
    check_size((math.prod(lengths.values()), sum(area.w * area.h for area in areas.values())), limit)
    described = ElementTree.fromstring(file.raw_metadata)
    channels = [one.get("Name", "") for one in described.iterfind(f"{_DIMENSIONS}/Channels/Channel")]
    names = {one.get("Index"): one.get("Name") for one in described.iterfind(f"{_DIMENSIONS}/S/Scenes/Scene")}
    kinds = list(file.pixel_types.values())
    found = []
    for number, (scene, area) in enumerate(sorted(areas.items()), 1):
        data = _data(file, scene, area, lengths, kinds)
        labels = [*(_WORDS.get(axis, axis) for axis in lengths), *"YXS"][: data.ndim]
        own_name = f"{name}, {names.get(str(scene)) or f'scene {number}'}" if len(areas) > 1 else name
        found += pictures_of(Scan(own_name, data, labels, _steps(described), channels))
    return found


def read(path: Path, limit: int) -> list[Picture]:
    czi = require("pylibCZIrw.czi", "formats")
    try:
        with plain_name.of(path) as name, czi.open_czi(name) as file:
            doubts = czi_directory.checked_doubts(path)
            first, *others = _pictures(file, path.stem, limit)
    except (RuntimeError, ElementTree.ParseError) as error:
        raise ValueError(f"it is damaged, or of another format ({error}); copy it again") from None
    return [replace(first, doubts=doubts), *others]
