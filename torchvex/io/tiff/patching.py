"""A result that is a copy of its source TIFF, with other pixels. All that we do not understand stays."""

import io
import shutil
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchvex.io import gdal, streaming
from torchvex.io.picture import Color, Picture
from torchvex.io.tiff import ome, reading
from torchvex.io.tiff.native import EXTREMES, GDAL_NOTES, RECORD, toggled_signs

_ASCII = 2  # TIFF's number for that type


def pages_of(picture: Picture) -> Iterator[np.ndarray]:
    """Yield the values of each page, as a TIFF stores them."""
    in_page = sum(letter in picture.letters for letter in "YXS")
    is_signed_lab = picture.color is Color.LAB and picture.data.dtype.kind == "u" and "S" in picture.letters
    for part in streaming.in_order(picture.data, in_page):
        if is_signed_lab:
            part = toggled_signs(part, picture.letters.index("S") - len(picture.letters))
        yield from part.reshape(-1, *picture.data.shape[-in_page:])


def _encoded(values: np.ndarray, like: Any) -> list[bytes]:
    """Return a page's strips or tiles, cut and compressed like those of another page."""
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        values.reshape(like.shape),
        byteorder=like.parent.byteorder,
        photometric="minisblack",
        planarconfig=like.planarconfig if like.samplesperpixel > 1 else None,
        compression=like.compression,
        predictor=like.predictor,
        rowsperstrip=like.rowsperstrip or None,
        tile=like.tile,
        metadata=None,
    )
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as file:
        places = zip(file.pages.first.dataoffsets, file.pages.first.databytecounts, strict=True)
        return [bytes(buffer.getbuffer()[start : start + length]) for start, length in places]


def _append(handle: Any, content: bytes) -> int:
    """Write at the file's end, on an even offset, and return that."""
    handle.seek(0, io.SEEK_END)
    handle.write(bytes(handle.tell() % 2))
    offset = handle.tell()
    handle.write(content)
    return offset


def _replace_pixels(page: Any, values: np.ndarray) -> None:
    """Write each strip or tile where the old one was, or else at the end. Nothing of the old one remains."""
    handle = page.parent.filehandle
    segments = _encoded(values, page.keyframe)
    old_places = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    are_shared = len(set(page.dataoffsets)) < len(old_places)  # as equal tiles may be
    places = []
    for segment, (offset, room) in zip(segments, old_places, strict=True):
        fits = len(segment) <= room and not are_shared
        handle.seek(offset)
        handle.write((segment if fits else b"").ljust(room, b"\0"))
        places.append((offset if fits else _append(handle, segment), len(segment)))
    if places != old_places:
        tags = page.aspage().tags
        names = (
            ("TileOffsets", "TileByteCounts")
            if page.keyframe.is_tiled
            else ("StripOffsets", "StripByteCounts")
        )
        for name, numbers in zip(names, zip(*places, strict=True), strict=True):
            tags[name].overwrite(numbers, dtype="Q" if page.parent.is_bigtiff else "I")


def _renew_statistics(page: Any, values: np.ndarray) -> None:
    for code, extreme in EXTREMES.items():
        if tag := page.tags.get(code):
            tag.overwrite((extreme(values).item(),) * tag.count)
    if tag := page.tags.get(GDAL_NOTES):
        notes = tag.astuple()[3].rstrip(b"\0")
        kept = gdal.without_statistics(notes)
        if kept != notes:
            tag.overwrite(kept)


def _subsampled(values: np.ndarray, page: Any, smaller: Any) -> np.ndarray:
    values = values.reshape(page.shape)
    for axis, (have, want) in enumerate(zip(page.shape, smaller.shape, strict=True)):
        values = values.take(np.arange(want) * have // want, axis)
    return values


def _replace_series(file: Any, series: Any, pages: Iterator[np.ndarray]) -> None:
    if series.is_truncated:  # its further planes have no pages of their own
        file.filehandle.seek(series.dataoffset)
        for values in pages:
            file.filehandle.write(values.astype(values.dtype.newbyteorder(file.byteorder)).tobytes())
        return
    levels: Iterable[Any] = zip(*(level.pages for level in series.levels), strict=True)
    for (page, *smaller), values in zip(list(levels), pages, strict=False):
        _replace_pixels(page, values)
        for one in smaller:
            _replace_pixels(one, _subsampled(values, page, one))
        if not page.is_frame:
            _renew_statistics(page, values)


def _add_record_tag(file: Any, record: str) -> None:
    """Give the first page one more tag. Its list of tags moves to the file's end, and all else stays."""
    handle, layout = file.filehandle, file.tiff
    handle.seek(file.pages.first.offset)
    (count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    entries = [handle.read(layout.tagsize) for _ in range(count)]
    next_page = handle.read(layout.offsetsize)

    def code_of(entry: bytes) -> int:
        return struct.unpack(f"{file.byteorder}H", entry[:2])[0]

    text = record.encode() + b"\0"
    offset = struct.pack(layout.offsetformat, _append(handle, text))
    own = struct.pack(layout.tagformat1, RECORD, _ASCII) + struct.pack(layout.tagformat2, len(text), offset)
    entries = sorted([*(one for one in entries if code_of(one) != RECORD), own], key=code_of)
    moved = _append(handle, struct.pack(layout.tagnoformat, len(entries)) + b"".join(entries) + next_page)
    handle.seek(layout.offsetsize)  # the header's pointer to the first page
    handle.write(struct.pack(layout.offsetformat, moved))


def write(path: Path, pictures: list[Picture], source: Path) -> None:
    shutil.copyfile(source, path)
    with path.open("ab") as raw:  # tifffile would grow a tag that ends the file, over what is appended here
        raw.write(bytes(2))
    with tifffile.TiffFile(path, mode="r+") as file:
        all_series = reading.image_series(file)
        pages = (values for picture in pictures for values in pages_of(picture))
        for series in all_series:
            _replace_series(file, series, pages)
        record = pictures[0].record
        if all_series[0].kind == "ome":
            xml = ome.with_record(ome.renamed(str(file.ome_metadata), path.name), record)
            file.pages.first.tags["ImageDescription"].overwrite(xml.encode())
        elif record:
            _add_record_tag(file, record)
