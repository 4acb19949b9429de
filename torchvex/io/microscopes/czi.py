"""Zeiss CZI, through pylibCZIrw, which joins a scene's tiles."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchvex._files import require
from torchvex.io import plain_name
from torchvex.io.axes import even_step
from torchvex.io.microscopes import czi_directory
from torchvex.io.microscopes.scans import Scan, pictures_of
from torchvex.io.picture import Picture

_WORDS = {"R": "rotation", "I": "illumination", "H": "phase", "V": "view", "B": "block"}
_DTYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}
_DIMENSIONS = "Metadata/Information/Image/Dimensions"


def _steps(described: ElementTree.Element) -> dict[str, float | None]:
    """Distances are in metres."""
    distances = described.iterfind("Metadata/Scaling/Items/Distance")
    steps = {one.get("Id", ""): 1e6 * float(one.findtext("Value") or 0) for one in distances}
    seconds = described.findtext(f"{_DIMENSIONS}/T/Positions/Interval/Increment")
    offsets = described.findtext(f"{_DIMENSIONS}/T/Positions/List/Offsets", "").split()
    return {**steps, "T": even_step(list(map(float, offsets))) if offsets else float(seconds or 0)}


def _plane(file: Any, scene: int | None, area: Any, place: dict[str, int], kind: str) -> np.ndarray:
    """``(H, W)``, or ``(H, W, 3)`` as RGB."""
    pixels = file.read(roi=area, plane=place, scene=scene, pixel_type=kind)
    return pixels[..., ::-1] if kind.startswith("Bgr") else pixels[..., 0]


def _scan(
    file: Any, scene: int | None, area: Any, indices: dict[str, list[int]], common: dict[str, Any]
) -> Scan:
    """Return one scene, with the planes that it has. Channels of several depths get the widest."""
    kinds = [file.pixel_types[channel] for channel in indices["C"]]
    if len({kind.startswith("Bgr") for kind in kinds}) > 1:
        raise ValueError("it has both grey and colour channels; export each kind to a file of its own")
    samples = (3,) if kinds[0].startswith("Bgr") else ()

    def plane(place: tuple[int, ...]) -> np.ndarray:
        stored = {axis: indices[axis][index] for axis, index in zip(indices, place, strict=True)}
        return _plane(file, scene, area, stored, kinds[indices["C"].index(stored["C"])])

    x, y = (pixels * (common["steps"].get(axis) or 0) for axis, pixels in {"X": area.x, "Y": area.y}.items())
    return Scan(
        shape=(*map(len, indices.values()), area.h, area.w, *samples),
        dtype=np.result_type(*(_DTYPES[kind] for kind in kinds)),
        labels=[*(_WORDS.get(axis, axis) for axis in indices), "Y", "X", *"S" * len(samples)],
        read=plane,
        block_axes=2 + len(samples),
        position=lambda _: (x, y, None) if x or y else None,
        **common,
    )


def _scans(file: Any, name: str, directory: czi_directory.Directory) -> list[Scan]:
    letters = [axis for axis in file.total_bounding_box_no_pyramid if axis not in "XY"]
    areas = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
    described = ElementTree.fromstring(file.raw_metadata)
    channels = [one.get("Name", "") for one in described.iterfind(f"{_DIMENSIONS}/Channels/Channel")]
    names = {one.get("Index"): one.get("Name") for one in described.iterfind(f"{_DIMENSIONS}/S/Scenes/Scene")}
    steps = _steps(described)
    found = []
    for number, (scene, area) in enumerate(sorted(areas.items()), 1):
        indices = {axis: sorted(directory.indices[scene][axis]) or [0] for axis in letters}
        own_name = f"{name}, {names.get(str(scene)) or f'scene {number}'}" if len(areas) > 1 else name
        own_channels = [channels[index] for index in indices["C"] if index < len(channels)]
        found.append(
            _scan(file, scene, area, indices, {"name": own_name, "steps": steps, "channels": own_channels})
        )
    return found


def read(path: Path, limit: int) -> list[Picture]:
    czi = require("pylibCZIrw.czi", "formats")
    try:
        with ExitStack() as opened:
            file = opened.enter_context(czi.open_czi(opened.enter_context(plain_name.of(path))))
            directory = czi_directory.read(path)
            first, *others = pictures_of(_scans(file, path.stem, directory), opened, limit)
    except (RuntimeError, ElementTree.ParseError) as error:
        raise ValueError(f"it is damaged, or of another format ({error}); copy it again") from None
    return [replace(first, doubts=directory.doubts), *others]
