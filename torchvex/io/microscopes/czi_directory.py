"""A CZI's list of its blocks. pylibCZIrw takes zeros in it for blocks of no size, and returns black."""

import struct
from collections import defaultdict
from pathlib import Path
from typing import BinaryIO, NamedTuple

from torchvex.io import damage

_POSITIONS = struct.Struct("<84x q q 4x q")  # in the file's header: the directory, the metadata, attachments
_DIRECTORY = struct.Struct("<32x i 124x")  # the number of its entries
_ENTRY = struct.Struct("<2s 4x q 14x i")  # its schema, its block's position, the number of its dimensions
_DIMENSION = struct.Struct("<4s i i 8x")  # its letter, its start, its length


def _next(file: BinaryIO, layout: struct.Struct) -> tuple:
    return layout.unpack(file.read(layout.size))


def _block(file: BinaryIO) -> tuple[int, dict[str, int]]:
    """Return the next block's position in the file, and its index along each dimension."""
    schema, position, count = _next(file, _ENTRY)
    if schema != b"DV" or count < 2:
        raise damage.Truncated
    starts = {}
    for _ in range(count):
        letter, start, length = _next(file, _DIMENSION)
        if not any(letter) or (length < 1 and letter[:1] in b"XY"):
            raise damage.Truncated
        starts[chr(letter[0])] = start
    return position, starts


class Directory(NamedTuple):
    indices: dict[int | None, dict[str, set[int]]]  # that each scene has blocks for, along each dimension
    doubts: tuple[str, ...]


def read(path: Path) -> Directory:
    """Refuse a damaged directory. Zeros at the file's end matter only if a block of pixels comes last."""
    with path.open("rb") as file:
        directory, *others = _next(file, _POSITIONS)
        file.seek(directory)
        (count,) = _next(file, _DIRECTORY)
        if count < 1:
            raise damage.Truncated
        blocks = [_block(file) for _ in range(count)]
    indices: dict[int | None, dict[str, set[int]]] = defaultdict(lambda: defaultdict(set))
    for _, starts in blocks:
        for letter, start in starts.items():
            indices[starts.get("S")][letter].add(start)
    ends_in_pixels = max(position for position, _ in blocks) > max(directory, *others)
    return Directory(indices, damage.doubts_about([path]) if ends_in_pixels else ())
