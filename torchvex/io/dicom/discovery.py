"""Which files are DICOM, and which of them belong together."""

import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

from torchvex._files import require

_MAGIC = slice(128, 132)


def library(part: str = "") -> Any:
    return require(f"pydicom{part}", "formats")


def is_dicom(path: Path) -> bool:
    """Scanners often give their files no suffix."""
    if not path.is_file() or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        return file.read(_MAGIC.stop)[_MAGIC] == b"DICM"


def load(path: Path, with_pixels: bool) -> Any:
    """Old files have no preamble, and do not name their encoding."""
    pydicom = library()
    dataset = pydicom.dcmread(path, stop_before_pixels=not with_pixels, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        is_implicit, is_little = dataset.original_encoding
        explicit = pydicom.uid.ExplicitVRLittleEndian if is_little else pydicom.uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian if is_implicit else explicit
    return dataset


def _series_of(path: Path) -> str | None:
    """None for a file that stands alone: a view with no place in space, or one that cannot be read."""
    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = load(path, with_pixels=False)
            is_placed = "ImagePositionPatient" in dataset or "PerFrameFunctionalGroupsSequence" in dataset
            return str(dataset.get("SeriesInstanceUID")) if is_placed and dataset.get("Rows") else None
    except Exception:  # it gets its message when it is read
        return None


def series_among(paths: list[Path]) -> list[list[Path]]:
    """The files of each series, in the order of their names."""
    library()
    found = defaultdict(list)
    for path in sorted(paths):
        found[_series_of(path)].append(path)
    return [files for series, files in found.items() if series is not None]
