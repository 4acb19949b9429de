"""Leica LIF, through liffile."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchvex._files import require
from torchvex.io import axes, damage
from torchvex.io.microscopes.scans import Scan, pictures_of
from torchvex.io.picture import Picture, Position, check_size

logging.getLogger("liffile").setLevel(logging.CRITICAL)  # damage is reported once, as our own error

_WORDS = {
    "M": "tile",
    "λ": "emission",
    "Λ": "excitation",
    "A": "rotation",
    "L": "loop",
    "N": "run",
    "Q": "run",
}
_LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}  # by a dimension's number
_DESCRIPTION = "./Data/Image/ImageDescription"


def _steps(image: Any) -> dict[str, float | None]:
    """A length runs from the first element to the last."""
    steps = {}
    for stated in image.xml_element.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
        intervals = int(stated.get("NumberOfElements")) - 1
        if intervals and (letter := _LETTERS.get(stated.get("DimID"))):
            axis = axes.axis(letter, float(stated.get("Length")) / intervals, stated.get("Unit"))
            steps[letter] = axis.step_in("s" if letter == "T" else "µm") if axis.unit else None
    return steps


def _channels(image: Any) -> list[str]:
    """Leica's programs show a channel under the name of its colours, unless it has one of its own."""
    stated = image.xml_element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    stated.sort(key=lambda channel: int(channel.get("BytesInc")))
    return [channel.get("NameOfMeasuredQuantity") or channel.get("LUTName", "") for channel in stated]


def _check_whole(file: Any, path: Path) -> None:
    """liffile stops without a word at the first block that it cannot read."""
    for memory in file.xml_element.iter("Memory"):
        if int(memory.get("Size", 0)):
            block = file.memory_blocks.get(memory.get("MemoryBlockID"))
            if block is None:
                raise damage.Truncated
            damage.check_length(path, block.offset + block.size)


def _scan(image: Any) -> Scan:
    labels = [_WORDS.get(label, label) for label in image.sizes]
    block_axes = min(len(labels), 2 + ("S" in labels))
    tiles = image.xml_element.findall('./Data/Image/Attachment[@Name="TileScanInfo"]/Tile')

    def block(place: tuple[int, ...]) -> np.ndarray:
        return np.array(image.asarray(out="memmap")[place])

    def position(place: dict[str, int]) -> Position | None:
        index = place.get("tile", 0)
        x, y, z = (
            1e6 * float(tiles[index].get(f"Pos{axis}", 0)) if index < len(tiles) else None for axis in "XYZ"
        )
        return None if x is None else (x, y, z)

    def colours(place: tuple[int, ...]) -> np.ndarray:
        """Read one frame alone, since liffile would turn all of a mapped image from BGR to RGB."""
        return image.frame(**dict(zip(image.sizes, place, strict=False)))

    channels = [] if "S" in labels else _channels(image)
    read = colours if "S" in labels else block
    return Scan(
        image.path,
        image.shape,
        image.dtype,
        labels,
        read,
        block_axes,
        _steps(image),
        channels,
        position=position,
    )


def read(path: Path, limit: int) -> list[Picture]:
    liffile = require("liffile", "formats")
    with ExitStack() as opened:
        file = opened.enter_context(liffile.LifFile(path))
        images = [
            image for image in file.images if isinstance(image, liffile.LifImage) and "X" in image.sizes
        ]
        check_size((sum(image.size for image in images),), limit)
        _check_whole(file, path)
        unread = tuple(f"item {image.path}" for image in file.images if image not in images)
        found = pictures_of(list(map(_scan, images)), opened, limit)
    if not found:
        raise ValueError("it holds no image that we can read; export its photon counts as images")
    return [replace(found[0], unkept=unread), *found[1:]]
