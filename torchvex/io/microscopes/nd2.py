"""Nikon ND2, through nd2."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchvex._files import require
from torchvex.io.microscopes.scans import Scan, even_step, pictures_of
from torchvex.io.picture import Picture, check_size

_WORDS = {"P": "position", "U": "loop"}
_OF_A_FRAME = "CYXS"


def _time_step(file: Any) -> float | None:
    """From when the frames were taken, since a set period is 0 for "as fast as it can"."""
    if file.is_legacy:
        return next(
            (loop.parameters.periodMs / 1e3 for loop in file.experiment if loop.type == "TimeLoop"), None
        )
    places = enumerate(file.loop_indices[: file.attributes.sequenceCount])
    firsts = [frame for frame, place in places if not any(place[axis] for axis in place if axis != "T")]
    return even_step([file.frame_metadata(frame).channels[0].time.relativeTimeMs / 1e3 for frame in firsts])


def _steps(file: Any) -> dict[str, float | None]:
    channels = file.metadata.channels
    is_known = channels[0].volume.axesCalibrated if channels else (False,) * 3
    sizes = zip("XYZ", file.voxel_size(), is_known, strict=True)
    steps = {letter: size for letter, size, known in sizes if known}
    return steps | {"T": _time_step(file) if "T" in file.sizes else None}


def _positions(file: Any) -> list[str]:
    loops = [loop for loop in file.experiment if loop.type == "XYPosLoop"]
    return [point.name or "" for loop in loops for point in loop.parameters.points]


def _data(file: Any, frames: int) -> np.ndarray:
    """A frame at a time, since `asarray` holds a compressed file's frames twice."""
    data = np.empty(file.shape, file.dtype)
    for index, frame in enumerate(data.reshape(frames, -1)):
        frame[:] = file.read_frame(index).ravel()
    return data


def read(path: Path, limit: int) -> list[Picture]:
    nd2 = require("nd2", "formats")
    with warnings.catch_warnings(action="ignore"), nd2.ND2File(path) as file:
        check_size(file.shape, limit)
        frames = math.prod(length for axis, length in file.sizes.items() if axis not in _OF_A_FRAME)
        labels = [_WORDS.get(axis, axis) for axis in file.sizes]
        channels = [channel.channel.name for channel in file.metadata.channels or ()]
        scan = Scan(
            path.stem, _data(file, frames), labels, _steps(file), channels, {"position": _positions(file)}
        )
        recorded = file.attributes.sequenceCount
    first, *others = pictures_of(scan)
    if recorded < frames:
        first = replace(
            first, doubts=(f"{path} holds only {recorded} of its {frames} frames; the rest are 0",)
        )
    return [first, *others]
