"""Signs that a copy stopped early. Some programs leave a short file, and some pad it with zeros."""

import gzip
import struct
import zlib
from collections.abc import Sequence
from io import BufferedIOBase
from pathlib import Path

import numpy as np

_BLOCK = 512  # bytes; a shorter run of zeros is no sign
_BLOCKS_AT_ONCE = 32768
_PADDING = 2880  # the most zeros with which FITS fills its last record
_READ_AT_ONCE = 2**24  # bytes
# What a parser raises when it runs off the end, or into nonsense. Their texts tell a user nothing.
_OF_PARSERS = (LookupError, AttributeError, TypeError, ArithmeticError, AssertionError, StopIteration)
_OF_STREAMS = (EOFError, struct.error, zlib.error, gzip.BadGzipFile)


class Truncated(ValueError):
    def __str__(self) -> str:
        return "it is truncated; copy it again"


def in_words(error: Exception) -> str:
    if isinstance(error, _OF_STREAMS):
        return f"it is damaged or truncated ({error}); copy it again"
    if isinstance(error, _OF_PARSERS) or not str(error):
        return f"it is damaged, or of another format ({type(error).__name__}: {error}); copy it again"
    return str(error)


def check_length(path: Path, needed: int) -> None:
    if path.stat().st_size < needed:
        raise Truncated


def read_to_end(stream: BufferedIOBase) -> None:
    """A compressed stream compares its checksum only there."""
    while stream.read(_READ_AT_ONCE):
        pass


def check_if_gzipped(path: Path) -> None:
    if path.suffix.lower() == ".gz":
        with gzip.open(path) as stream:
            read_to_end(stream)


def _blank_blocks(path: Path) -> np.ndarray:
    """Whether each block is all zeros. They are counted so that the last one ends with the file."""
    found = []
    with path.open("rb") as file:
        file.seek(path.stat().st_size % _BLOCK)
        while part := file.read(_BLOCK * _BLOCKS_AT_ONCE):
            found.append(~np.frombuffer(part, np.uint64).reshape(-1, _BLOCK // 8).any(1))
    return np.concatenate(found)


def _last_bytes_are_zeros(path: Path, count: int) -> bool:
    if not path.is_file() or path.stat().st_size < count:
        return False
    with path.open("rb") as file:
        file.seek(-count, 2)
        return not any(file.read())


def _padded_share(path: Path) -> float:
    """Of the file, or 0. A masked image ends in zeros too, but has runs as long elsewhere."""
    is_fits = path.suffix.lower() in (".fits", ".fit", ".fts")
    if not _last_bytes_are_zeros(path, _BLOCK + _PADDING * is_fits):
        return 0
    is_blank = _blank_blocks(path)
    ends = np.flatnonzero(np.concatenate([[True], ~is_blank, [True]]))
    *earlier, last = np.diff(ends) - 1
    return last / len(is_blank) if last > 2 * max(earlier, default=0) else 0


def doubts_about(files: Sequence[Path]) -> tuple[str, ...]:
    """Of files whose formats cannot show whether they are whole. In a series, some slices may be blank."""
    shares = {path: share for path in files if (share := _padded_share(path))}
    if not shares:
        return ()
    first, *others = shares
    more = f" (as do {len(others)} more of its series)" if others else ""
    return (
        f"{first} ends in zeros{more}, for {shares[first]:.0%} of its length; "
        "unless the image is blank there, its copy stopped early",
    )
