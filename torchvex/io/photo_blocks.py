"""The chunks of a PNG and the segments of a JPEG, so that a result keeps all that does not hold pixels."""

import html
import re
import struct
import zlib
from xml.sax.saxutils import escape

from torchvex.io.picture import RECORD_KEY

_KEY = RECORD_KEY.encode()
_PNG_SIGNATURE = 8  # bytes
_OF_PIXELS = (b"IHDR", b"IDAT", b"IEND", b"iDOT", b"caBX", b"dSIG")  # the last two sign the old ones
_OF_COLOUR_TYPE = (b"PLTE", b"tRNS", b"bKGD", b"hIST", b"sBIT")
_COLOUR_TYPE = slice(16, 18)  # in the IHDR chunk, with the depth
_START_OF_SCAN, _COMMENT, _ADOBE = 0xDA, 0xFE, 0xEE
_APPLICATIONS = range(0xE0, 0xF0)
JPEG_END = b"\xff\xd9"
_XMP_RECORD = re.compile(
    rb"<rdf:Description [^>]*><torchvex:record>([^<]*)</torchvex:record></rdf:Description>"
)
_EMPTY_XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    b"</rdf:RDF></x:xmpmeta>"
)


def _chunks(png: bytes) -> list[bytes]:
    found: list[bytes] = []
    start = _PNG_SIGNATURE
    while start < len(png) and (not found or _kind(found[-1]) != b"IEND"):
        end = start + 12 + int.from_bytes(png[start : start + 4], "big")
        found.append(png[start:end])
        start = end
    return found


def _kind(chunk: bytes) -> bytes:
    return chunk[4:8]


def _is_png_record(chunk: bytes) -> bool:
    return chunk[4:].startswith(b"tEXt" + _KEY + b"\0")


def png_like(source: bytes, encoded: bytes, record: str | None) -> bytes:
    """Return a PNG with the pixels of `encoded`, and all other chunks of `source` in their order."""
    header, *pixels, end = _chunks(encoded)
    old = _chunks(source)
    left_out = _OF_PIXELS + (() if header[_COLOUR_TYPE] == old[0][_COLOUR_TYPE] else _OF_COLOUR_TYPE)
    split = list(map(_kind, old)).index(b"IDAT")
    before, after = (
        [chunk for chunk in part if _kind(chunk) not in left_out and not _is_png_record(chunk)]
        for part in (old[:split], old[split:])
    )
    if record:
        text = b"tEXt" + _KEY + b"\0" + record.encode()
        before.append(struct.pack(">I", len(text) - 4) + text + struct.pack(">I", zlib.crc32(text)))
    return b"".join([encoded[:_PNG_SIGNATURE], header, *before, *pixels, *after, end])


def _segments(jpeg: bytes) -> tuple[list[bytes], bytes]:
    """Return the segments before the first scan, and all the rest."""
    found: list[bytes] = []
    start = 2
    while True:
        start = jpeg.index(b"\xff", start)
        if jpeg[start + 1] == _START_OF_SCAN:
            return found, jpeg[start:]
        if jpeg[start + 1] in (0, 0xFF):  # filling
            start += 1
            continue
        end = start + 2 + int.from_bytes(jpeg[start + 2 : start + 4], "big")
        found.append(jpeg[start:end])
        start = end


def _is_note(segment: bytes) -> bool:
    """Return whether it is about the picture. Adobe's segment says how the colours are encoded."""
    return segment[1] == _COMMENT or (segment[1] in _APPLICATIONS and segment[1] != _ADOBE)


def _is_jpeg_record(segment: bytes) -> bool:
    return segment[1] == _COMMENT and segment[4:].startswith(_KEY + b" ")


def jpeg_like(source: bytes, encoded: bytes, record: str | None) -> bytes:
    """Return a JPEG with the pixels of `encoded`, and the notes of `source` with what follows its end."""
    old, old_scans = _segments(source)
    new, scans = _segments(encoded)
    index = [one for one in old if one[4:].startswith(b"MPF\0")]  # of further pictures, by their offsets
    notes = [one for one in old if _is_note(one) and one not in index and not _is_jpeg_record(one)]
    if record:
        text = _KEY + b" " + record.encode()
        notes.append(struct.pack(">BBH", 0xFF, _COMMENT, len(text) + 2) + text)
    trailer = b"" if index else old_scans.partition(JPEG_END)[2]
    tables = [one for one in new if not _is_note(one)]
    return b"".join([encoded[:2], *notes, *tables, scans.partition(JPEG_END)[0], JPEG_END, trailer])


def xmp_with(xmp: bytes | None, record: str) -> bytes:
    """Return an XMP packet with the record as a description of its own."""
    packet = _XMP_RECORD.sub(b"", xmp) if xmp and b"</rdf:RDF>" in xmp else _EMPTY_XMP
    description = (
        '<rdf:Description rdf:about="" xmlns:torchvex="urn:torchvex:">'
        f"<torchvex:record>{escape(record)}</torchvex:record></rdf:Description></rdf:RDF>"
    )
    return packet.replace(b"</rdf:RDF>", description.encode(), 1)


def record_in(content: bytes) -> str | None:
    """Return the record in a PNG, a JPEG, or a file with an XMP packet."""
    if content.startswith(b"\x89PNG"):
        texts = [one[9 + len(_KEY) : -4] for one in _chunks(content) if _is_png_record(one)]
    elif content.startswith(b"\xff\xd8"):
        texts = [one[5 + len(_KEY) :] for one in _segments(content)[0] if _is_jpeg_record(one)]
    else:
        texts = [html.unescape(one.decode()).encode() for one in _XMP_RECORD.findall(content)]
    return texts[-1].decode() if texts else None
