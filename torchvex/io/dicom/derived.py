"""From pictures to a derived series. Each file is its source, with new pixels and a new identity."""

import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchvex.io.dicom import discovery, identity, values
from torchvex.io.dicom.frames import count_of
from torchvex.io.dicom.reading import Native, planes_of
from torchvex.io.format import CannotHold
from torchvex.io.picture import Picture

_SUFFIXES = (".dcm", ".dicom", ".ima")
_ALWAYS_LOSSY = ("1.2.840.10008.1.2.4.50", "1.2.840.10008.1.2.4.51")
_OF_OLD_PIXELS = (
    "IconImageSequence",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
)
_PALETTE = slice(0x00281101, 0x00281224)  # its tags


def arrange(picture: Picture, path: Path) -> Picture:
    if not isinstance(picture.native, Native):
        raise CannotHold("an image that has no patient and no study")
    if picture.data.dtype != picture.native.dtype:
        raise CannotHold("another dtype than its source's")
    return picture


def _stem(path: Path) -> str:
    return path.stem if path.suffix.lower() in _SUFFIXES else path.name


def files_of(path: Path, sources: Sequence[Path]) -> list[Path]:
    """Return the results of a series' files. `path` is the first one's, and the others keep their names."""
    found = [path, *(path.with_name(_stem(source) + path.suffix) for source in sources[1:])]
    if len(set(found)) < len(found):
        raise ValueError(f"two files of the series would get one name beside {path}; rename them")
    return found


def _describe_pixels(dataset: Any, stored: np.ndarray) -> None:
    """They are no longer compressed, and colours are RGB."""
    pydicom = discovery.library()
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in _ALWAYS_LOSSY:
        dataset.LossyImageCompression = "01"
    if values.has_palette(dataset):
        dataset.BitsAllocated = 8 * stored.itemsize
        del dataset[_PALETTE]
        dataset.BitsStored = dataset.BitsAllocated
        dataset.HighBit = dataset.BitsAllocated - 1
    if stored.ndim == 4:
        dataset.update({"PhotometricInterpretation": "RGB", "SamplesPerPixel": 3, "PlanarConfiguration": 0})
    for keyword in _OF_OLD_PIXELS:
        dataset.pop(keyword, None)
    for keyword, extreme in {"SmallestImagePixelValue": np.min, "LargestImagePixelValue": np.max}.items():
        if keyword in dataset:
            dataset.add_new(keyword, "SS" if stored.dtype.kind == "i" else "US", int(extreme(stored)))
    dataset.file_meta = pydicom.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = (
        pydicom.uid.ExplicitVRLittleEndian if syntax.is_compressed else syntax
    )
    dataset.preamble = None  # it may point a TIFF reader at the old pixels


def _encoded(dataset: Any, stored: np.ndarray) -> bytes:
    if dataset.BitsAllocated == 1:
        return discovery.library(".pixels").pack_bits(stored.ravel())
    is_little = dataset.file_meta.TransferSyntaxUID.is_little_endian
    encoded = stored.astype(stored.dtype.newbyteorder("<" if is_little else ">"), copy=False).tobytes()
    return encoded + bytes(len(encoded) % 2)


def _name_types(dataset: Any) -> None:
    """Some files say that their elements name their types, and they do not. A look-up finds each."""
    if not dataset.file_meta.TransferSyntaxUID.is_implicit_VR:
        for tag in [element.tag for element in dataset.elements() if element.VR is None]:
            dataset.get(tag)


def _write_file(dataset: Any, stored: np.ndarray, path: Path, run: str, record: str | None) -> bool:
    """Whether it reads back."""
    _describe_pixels(dataset, stored)
    _name_types(dataset)
    identity.derive(dataset, run, record)
    keyword = next((name for name in values.FLOATS if name in dataset), "PixelData")
    kind = {"FloatPixelData": "OF", "DoubleFloatPixelData": "OD"}.get(
        keyword, "OW" if stored.itemsize > 1 else "OB"
    )
    dataset.add_new(keyword, kind, _encoded(dataset, stored))
    dataset.save_as(path, enforce_file_format=True)
    return discovery.load(path, with_pixels=True).get(keyword) == dataset.get(keyword)


def write_series(paths: list[Path], pictures: list[Picture], run: str) -> bool:
    """One for each source. Returns whether all read back."""
    native = pictures[0].native
    assert isinstance(native, Native)
    planes = planes_of(pictures)
    run = run or uuid.uuid4().hex
    with warnings.catch_warnings(action="ignore"):  # about the source's values that break the standard
        for file, (source, path) in enumerate(zip(native.paths, paths, strict=True)):
            dataset = discovery.load(source, with_pixels=True)
            own = (planes[file, index] for index in range(count_of(dataset)))
            stored = np.stack([values.to_stored(dataset, plane, frame.scale) for frame, plane in own])
            stored = values.outside_padding(dataset, stored)
            if not _write_file(dataset, stored, path, run, pictures[0].record):
                return False
    return True
