"""A CZI's list of its blocks. pylibCZIrw takes zeros in it for blocks of no size, and returns black."""

import struct
from pathlib import Path
from typing import BinaryIO

from torchvex.io import damage

_POSITIONS = struct.Struct("<84x q q 4x q")  # in the file's header: the directory, the metadata, attachments
_DIRECTORY = struct.Struct("<32x i 124x")  # the number of its entries
_ENTRY = struct.Struct("<2s 4x q 14x i")  # its schema, its block's position, the number of its dimensions
_DIMENSION = struct.Struct("<4s 4x i 8x")  # its letter, its length


def _next(file: BinaryIO, layout: struct.Struct) -> tuple:
    return layout.unpack(file.read(layout.size))


def _block_position(file: BinaryIO) -> int:
    schema, position, count = _next(file, _ENTRY)
    if schema != b"DV" or count < 2:
        raise damage.Truncated
    for _ in range(count):
        letter, length = _next(file, _DIMENSION)
        if not any(letter) or (length < 1 and letter[:1] in b"XY"):
            raise damage.Truncated
    return position


def checked_doubts(path: Path) -> tuple[str, ...]:
    """Refuses a damaged directory. Zeros at the file's end matter only if a block of pixels comes last."""
    with path.open("rb") as file:
        directory, *others = _next(file, _POSITIONS)
        file.seek(directory)
        (count,) = _next(file, _DIRECTORY)
        if count < 1:
            raise damage.Truncated
        last_block = max(_block_position(file) for _ in range(count))
    return damage.doubts_about([path]) if last_block > max(directory, *others) else ()
