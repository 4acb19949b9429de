"""Zeiss LSM, through tifffile."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchvex.io.axes import even_step
from torchvex.io.microscopes.scans import Scan, pictures_of
from torchvex.io.picture import Picture, Position, check_size
from torchvex.io.tiff import reading

_WORDS = {"P": "position", "M": "tile"}


def _position(stated: dict[str, Any], place: dict[str, int]) -> Position | None:
    """Return that of a position, moved by that of its tile. Both are in metres."""
    lists = {"position": stated.get("Positions", ()), "tile": stated.get("TilePositions", ())}
    parts = [own[place.get(word, 0)] for word, own in lists.items() if place.get(word, 0) < len(own)]
    return tuple(1e6 * np.sum(parts, 0)) if parts else None


def read(path: Path, limit: int) -> list[Picture]:
    with ExitStack() as opened:
        file = opened.enter_context(tifffile.TiffFile(path))
        stated = file.lsm_metadata
        if not stated:
            raise ValueError("it has no LSM header: it is damaged, or a plain TIFF that should be named .tif")
        series: Any = file.series[0]  # the other is its thumbnails
        check_size(series.shape, limit)
        reading.check_complete(file, series)
        reading.check_chain(file)
        leading = series.shape[: -series.keyframe.ndim]
        steps = {letter: 1e6 * stated[f"VoxelSize{letter}"] for letter in "XYZ"}
        steps["T"] = even_step(stated.get("TimeStamps", ())) or stated.get("TimeIntervall")
        scan = Scan(
            path.stem,
            series.shape,
            series.dtype,
            [_WORDS.get(label, label) for label in series.axes],
            lambda place: series.pages[int(np.ravel_multi_index(place, leading)) if leading else 0].asarray(),
            series.keyframe.ndim,
            steps,
            stated.get("ChannelColors", {}).get("ColorNames", ()),
            position=partial(_position, stated),
        )
        return pictures_of([scan], opened, limit)
