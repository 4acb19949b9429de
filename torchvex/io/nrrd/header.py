"""A header's lines. pynrrd alone would drop comments and all text that is not ASCII, such as the µ of µm."""

import re
from typing import Any, BinaryIO, NamedTuple

from torchvex._files import require
from torchvex.io import damage
from torchvex.io.picture import RECORD_KEY

_PAIR = re.compile(r"((?:(?!: ).)*?):=(.*)")  # a field has ": " first
_SPELLINGS = {
    "datafile": "data file",
    "lineskip": "line skip",
    "byteskip": "byte skip",
    "axismins": "axis mins",
}
_LONGEST_MAGIC = 16


class Header(NamedTuple):
    lines: list[str]  # between the magic and the values
    fields: dict[str, Any]  # as pynrrd parses them
    listed: list[str]  # the files that follow "data file: LIST"


def library() -> Any:
    return require("nrrd", "formats")


def text_of(line: bytes) -> str:
    return line.decode(errors="surrogateescape").rstrip("\r\n")


def field_of(line: str) -> str | None:
    """Its name; None for a comment, and for a key with its value."""
    if line.startswith("#") or _PAIR.match(line):
        return None
    name = line.partition(":")[0].strip().lower()
    return _SPELLINGS.get(name, name)


def keys_of(header: Header) -> tuple[tuple[str, str], ...]:
    pairs = (_PAIR.match(line) for line in header.lines if not line.startswith("#"))
    return tuple((pair[1], pair[2]) for pair in pairs if pair and pair[1] != RECORD_KEY)


def record_in(header: Header) -> str | None:
    start = f"{RECORD_KEY}:="
    return next((line.removeprefix(start) for line in header.lines if line.startswith(start)), None)


def _lines(file: BinaryIO) -> list[str]:
    """A detached header may end without an empty line."""
    lines = []
    for line in map(text_of, file):
        if not line:
            break
        if "\0" in line:
            raise damage.Truncated
        lines.append(line)
    return lines


def read(file: BinaryIO) -> Header:
    """Leaves the file at its values."""
    nrrd = library()
    magic = text_of(file.readline(_LONGEST_MAGIC))
    if not magic.startswith("NRRD"):
        raise ValueError("it is damaged, or of another format; copy it again")
    lines = _lines(file)
    lists = (n for n, line in enumerate(lines, 1) if field_of(line) == "data file" and ": LIST" in line)
    end = next(lists, len(lines))
    named = [f"{name}:{line.partition(':')[2]}" for line in lines[:end] if (name := field_of(line))]
    fields = nrrd.read_header([magic, *named])
    if missing := [name for name in ("type", "dimension", "sizes", "encoding") if name not in fields]:
        raise ValueError(f"its header has no {missing[0]}; if it was cut off, copy it again")
    return Header(lines[:end], fields, lines[end:])
