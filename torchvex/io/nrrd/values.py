"""A file's values, as a stream. pynrrd would inflate any amount, and never reach the checksum."""

import bz2
import gzip
import io
import math
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchvex.io import damage
from torchvex.io.nrrd.header import Header, library

_ENCODINGS = {"gz": "gzip", "bz2": "bzip2", "txt": "ascii", "text": "ascii"}
_AT_THE_END = -1  # as a byte skip
_AT_ONCE = 2**24  # bytes
_QUICK = 1  # gzip's level; noise hardly shrinks at any


def encoding_of(header: Header) -> str:
    stated = header.fields["encoding"].lower()
    return _ENCODINGS.get(stated, stated)


def _dtype(header: Header) -> np.dtype:
    """pynrrd knows every spelling of a type, and shows it on one value."""
    kind = {"type": header.fields["type"].lower(), "endian": header.fields.get("endian", "little").lower()}
    one_value = kind | {"encoding": "raw", "dimension": 1, "sizes": np.array([1])}
    return library().read_data(one_value, io.BytesIO(bytes(8))).dtype


def data_files(header: Header, path: Path) -> list[Path]:
    """Of a detached header: one name, a list, or a pattern with its first number, its last and its step."""
    stated = header.fields.get("data file")
    if stated is None:
        return []
    pattern, *numbers = stated.split()
    if "%" in pattern and len(numbers) >= 3:
        first, last, step = map(int, numbers[:3])
        counted = range(first, last + (1 if step > 0 else -1), step)
        if not (path.parent / (pattern % counted[-1])).exists():  # before a list of any length is made
            raise FileNotFoundError(f"its data file {pattern % counted[-1]} is missing")
        return [path.parent / (pattern % number) for number in counted]
    return [path.parent / name for name in header.listed or [stated]]


def _decompressed(file: BinaryIO, encoding: str) -> Any:
    if encoding == "hex":
        return io.BytesIO(bytes.fromhex("".join(file.read().decode("ascii").split())))
    streams: dict[str, Any] = {"raw": nullcontext, "gzip": gzip.open, "bzip2": bz2.open}
    if encoding not in streams:
        raise ValueError(f"its encoding {encoding} is unknown")
    return streams[encoding](file)


def _fill(out: np.ndarray, file: BinaryIO, header: Header) -> None:
    encoding = encoding_of(header)
    skipped = header.fields.get("byte skip", 0)
    if not all(file.readline() for _ in range(header.fields.get("line skip", 0))):
        raise damage.Truncated
    if encoding == "ascii":
        words = file.read()[max(skipped, 0) :].replace(b",", b" ").split()
        if len(words) < out.size:
            raise damage.Truncated
        out[:] = np.array(words[: out.size]).astype(np.float64 if out.dtype.kind == "f" else out.dtype)
        return
    with _decompressed(file, encoding) as stream:
        start = stream.tell()
        is_at_the_end = skipped == _AT_THE_END
        stream.seek(
            max(start, stream.seek(0, io.SEEK_END) - out.nbytes) if is_at_the_end else start + skipped
        )
        for part in np.array_split(out.view(np.uint8), math.ceil(out.nbytes / _AT_ONCE)):
            if stream.readinto(part) < part.size:
                raise damage.Truncated
        if encoding != "raw":
            damage.read_to_end(stream)


def read(file: BinaryIO, header: Header, detached: list[Path]) -> np.ndarray:
    """With the slowest axis first. `file` stands at the end of the header."""
    data = np.empty(header.fields["sizes"][::-1], _dtype(header))
    if not detached:
        _fill(data.reshape(-1), file, header)
        return data
    for part, path in zip(data.reshape(len(detached), -1), detached, strict=True):
        with path.open("rb") as own:
            _fill(part, own, header)
    return data


def write(file: BinaryIO, data: np.ndarray, encoding: str) -> None:
    """Little-endian, and raw or compressed."""
    streams: dict[str, Any] = {
        "raw": nullcontext,
        "gzip": lambda file: gzip.GzipFile("", "wb", _QUICK, file, mtime=0),
        "bzip2": partial(bz2.open, mode="wb"),
    }
    with streams[encoding](file) as stream:
        for part in np.array_split(data, math.ceil(data.nbytes / _AT_ONCE)):
            stream.write(part.astype(data.dtype.newbyteorder("<")).tobytes())
