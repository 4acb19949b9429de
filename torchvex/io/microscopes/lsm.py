"""Zeiss LSM, through tifffile."""

from pathlib import Path

import tifffile

from torchvex.io.microscopes.scans import Scan, even_step, pictures_of
from torchvex.io.picture import Picture, check_size
from torchvex.io.tiff import reading

_WORDS = {"P": "position", "M": "tile"}


def read(path: Path, limit: int) -> list[Picture]:
    with tifffile.TiffFile(path) as file:
        stated = file.lsm_metadata
        if not stated:
            raise ValueError("it has no LSM header: it is damaged, or a plain TIFF that should be named .tif")
        series = file.series[0]  # the other is its thumbnails
        check_size(series.shape, limit)
        reading.check_complete(file, series)
        reading.check_chain(file)
        data = series.asarray()
    steps = {letter: 1e6 * stated[f"VoxelSize{letter}"] for letter in "XYZ"}
    steps["T"] = even_step(stated.get("TimeStamps", ())) or stated.get("TimeIntervall")
    labels = [_WORDS.get(label, label) for label in series.axes]
    channels = stated.get("ChannelColors", {}).get("ColorNames", ())
    return pictures_of(Scan(path.stem, data, labels, steps, channels))
