"""Nikon ND2, through nd2."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchvex._files import require
from torchvex.io.axes import even_step
from torchvex.io.microscopes.scans import Scan, pictures_of
from torchvex.io.picture import Picture, Position, check_size

_WORDS = {"P": "position", "U": "loop"}
_OF_A_FRAME = "CYXS"


def _time_step(file: Any) -> float | None:
    """Return that between the frames' times, or else the set period, which is 0 for "as fast as it can"."""
    period = next(
        (loop.parameters.periodMs / 1e3 for loop in file.experiment if loop.type == "TimeLoop"), None
    )
    if file.is_legacy:
        return period
    places = enumerate(file.loop_indices[: file.attributes.sequenceCount])
    firsts = [frame for frame, place in places if not any(place[axis] for axis in place if axis != "T")]
    try:
        return even_step(
            [file.frame_metadata(frame).channels[0].time.relativeTimeMs / 1e3 for frame in firsts]
        )
    except IndexError:  # the file holds no times
        return period


def _steps(file: Any) -> dict[str, float | None]:
    channels = file.metadata.channels
    is_known = channels[0].volume.axesCalibrated if channels else (False,) * 3
    sizes = zip("XYZ", file.voxel_size(), is_known, strict=True)
    steps = {letter: size for letter, size, known in sizes if known}
    return steps | {"T": _time_step(file) if "T" in file.sizes else None}


def _points(file: Any) -> list[Any]:
    loops = [loop for loop in file.experiment if loop.type == "XYPosLoop"]
    return [point for loop in loops for point in loop.parameters.points]


def _scan(file: Any, name: str) -> Scan:
    loops = [length for axis, length in file.sizes.items() if axis not in _OF_A_FRAME]
    points = _points(file)

    def frame(place: tuple[int, ...]) -> np.ndarray:
        values = file.read_frame(int(np.ravel_multi_index(place, loops)) if loops else 0)
        return values[..., ::-1] if "S" in file.sizes else values  # blue is stored first

    def position(place: dict[str, int]) -> Position | None:
        index = place.get("position", 0)
        return tuple(points[index].stagePositionUm) if index < len(points) else None

    return Scan(
        name,
        file.shape,
        file.dtype,
        [_WORDS.get(axis, axis) for axis in file.sizes],
        frame,
        len(file.shape) - len(loops),
        _steps(file),
        [channel.channel.name for channel in file.metadata.channels or ()],
        {"position": [point.name or "" for point in points]},
        position,
    )


def read(path: Path, limit: int) -> list[Picture]:
    nd2 = require("nd2", "formats")
    with warnings.catch_warnings(action="ignore"), ExitStack() as opened:
        file = opened.enter_context(nd2.ND2File(path))
        check_size(file.shape, limit)
        frames = math.prod(length for axis, length in file.sizes.items() if axis not in _OF_A_FRAME)
        recorded = file.attributes.sequenceCount
        first, *others = pictures_of([_scan(file, path.stem)], opened, limit)
    if recorded < frames:
        first = replace(
            first, doubts=(f"{path} holds only {recorded} of its {frames} frames; the rest are 0",)
        )
    return [first, *others]
