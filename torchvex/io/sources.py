"""What is read as one image: a file, or the files of a DICOM series."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from torchvex import io
from torchvex.io import dicom


class Source(NamedTuple):
    path: Path
    slices: tuple[Path, ...] = ()  # of a DICOM series, whose first file `path` is


def only_source(path: Path) -> Source:
    """Return a file, or the one DICOM series in a folder."""
    if not path.is_dir() or io.format_of(path):
        return Source(path)
    first, *others = with_series(io.find(path))
    if others:
        raise ValueError(
            f"{path} holds {1 + len(others)} images; name one file, or a folder of one DICOM series"
        )
    return first


def with_series(paths: list[Path]) -> list[Source]:
    """Return a source for each file, and one for all the DICOM files of a series."""
    by_folder = defaultdict(list)
    sources = []
    for path in paths:
        if io.format_of(path) is dicom.DICOM:
            by_folder[path.parent].append(path)
        else:
            sources.append(Source(path))
    for files in by_folder.values():
        try:
            series = dicom.series_among(files)
        except ImportError:  # each file will say so, and the others are still done
            series = []
        in_series = {path for slices in series for path in slices}
        sources += [Source(min(slices), tuple(slices)) for slices in series]
        sources += [Source(path) for path in files if path not in in_series]
    return sources
