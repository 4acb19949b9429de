"""DICOM, through SimpleITK: read only, and in its rescaled units."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchvex.io import axes, itk
from torchvex.io.format import Format
from torchvex.io.picture import Picture, check_size

_MAGIC = slice(128, 132)
_UNEVEN = 0.02  # of a step, by which a slice may lie off its place


def is_dicom(path: Path) -> bool:
    """Scanners often give their files no suffix."""
    if not path.is_file() or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        return file.read(_MAGIC.stop)[_MAGIC] == b"DICM"


def series_in(folder: Path) -> list[list[Path]]:
    """The files of each series, in the order of their slices."""
    reader = itk.library().ImageSeriesReader
    names = (reader.GetGDCMSeriesFileNames(str(folder), one) for one in reader.GetGDCMSeriesIDs(str(folder)))
    return [[folder / Path(name).name for name in series] for series in names]


def _slice(path: Path, limit: int) -> Picture:
    return itk.picture_of(itk.load(path, "GDCMImageIO", limit), "mm")


def _stacked_placement(slices: list[Picture]) -> np.ndarray:
    """From the slices' own places, so that a tilted gantry gives a sheared matrix."""
    placements = np.array([one.placement for one in slices])
    origins = placements[:, :3, 3]
    step = (origins[-1] - origins[0]) / (len(slices) - 1)
    expected = origins[0] + np.arange(len(slices))[:, None] * step
    is_even = np.linalg.norm(origins - expected, axis=1).max() < _UNEVEN * np.linalg.norm(step)
    if not is_even or not np.allclose(placements[:, :3, :2], placements[0, :3, :2], atol=1e-3):
        raise ValueError(
            "its slices are not evenly spaced and parallel, as when one is missing or there are several "
            "volumes; name its files one by one, or convert it with dcm2niix"
        )
    placement = placements[0]
    placement[:3, 2] = step
    return placement


def read_series(paths: list[Path], limit: int) -> list[Picture]:
    first = _slice(paths[0], limit)
    if len(paths) == 1:
        return [first]
    check_size((len(paths), *first.data.shape), limit)
    slices = [first, *(_slice(path, limit) for path in paths[1:])]
    if any(one.data.shape != (1, *first.data.shape[1:]) for one in slices):
        raise ValueError("its files are not slices of one size; name them one by one")
    placement = _stacked_placement(slices)
    depth = axes.axis("Z", float(np.linalg.norm(placement[:3, 2])), "mm")
    data = np.concatenate([one.data for one in slices])  # in the widest of their types
    return [
        replace(first, data=data, axes=(depth, *first.axes[1:]), placement=placement, members=tuple(paths))
    ]


def _read(path: Path, limit: int) -> list[Picture]:
    return read_series([path], limit)


DICOM = Format("DICOM", (".dcm", ".dicom", ".ima"), _read, None, written_as=".nrrd")
