"""Plain, multi-page, ImageJ and OME TIFF."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchvex.io.picture import Picture, check_size

SUFFIXES = (".tif", ".tiff")
logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # damage is reported once, as our own error
_LOSSLESS = ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "ZSTD", "LZMA")
_TAGS = (271, 272, 274, 306, 315, 33432)  # make, model, orientation, date, artist, copyright


def read(path: Path, limit: int) -> Picture:
    with tifffile.TiffFile(path) as file:
        if len(file.series) != 1:
            raise ValueError(f"it holds {len(file.series)} separate series; save one series per file")
        series = file.series[0]
        page: Any = series.keyframe
        check_size(tuple(n for n, axis in zip(series.shape, series.axes, strict=True) if axis != "S"), limit)
        ends = (
            o + n for p in series.pages if p for o, n in zip(p.dataoffsets, p.databytecounts, strict=True)
        )
        claimed = (file.imagej_metadata or {}).get("images", 0) * page.size
        if None in series.pages or max(ends) > file.filehandle.size or claimed > series.size:
            raise ValueError("it is truncated")
        data = series.asarray()
        axes = series.axes
        options = _options(page)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
            data = (np.moveaxis(page.colormap[:, data], 0, -1) >> 8).astype(np.uint8)
            axes = axes + "S"
            options.update(photometric="rgb", colormap=None)
        elif page.bitspersample < 8:
            data = data.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
        spacing = {axis: 1 / float(r) for axis, r in zip("XY", page.resolution, strict=True) if r}
        if file.is_ome:
            options.update(description=str(file.ome_metadata).encode(), metadata=None)
            spacing = _ome_spacing(str(file.ome_metadata))
        elif file.is_imagej:
            metadata = {k: v for k, v in (file.imagej_metadata or {}).items() if k != "ImageJ"}
            options.update(imagej=True, metadata=metadata | {"axes": axes})
            spacing["Z"] = abs(metadata.get("spacing", 1.0))
        elif file.shaped_metadata:
            options["metadata"] = {k: v for k, v in file.shaped_metadata[0].items() if k != "shape"}
        else:
            options.update(description=page.description.encode() or None, metadata=None)
        unnamed = [axis for axis in axes if axis in "QI"]
        if len(unnamed) == 1 and "Z" not in axes and not file.is_ome:
            axes = axes.replace(unnamed[0], "Z")  # plain pages are slices, unless --axes says otherwise
        extra = (
            len(page.extrasamples)
            if page.photometric == tifffile.PHOTOMETRIC.RGB or any(page.extrasamples)
            else 0
        )
        meta = {"tiff": options} | ({"icc_profile": page.iccprofile} if page.iccprofile else {})
        return Picture(data, axes, spacing, extra, meta)


def _options(page: Any) -> dict[str, Any]:
    lossless = page.compression.name in _LOSSLESS
    return {
        "photometric": "rgb" if page.photometric.name == "YCBCR" else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap,
        "compression": page.compression if lossless else "zlib",
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
        "extratags": [(t.code, t.dtype, t.count, t.value, True) for t in page.tags if t.code in _TAGS],
    }


def _ome_spacing(xml: str) -> dict[str, float]:
    image = tifffile.xml2dict(xml)["OME"]["Image"]
    pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
    microns = {"nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "Å": 1e-4}
    return {
        axis: pixels[f"PhysicalSize{axis}"] * microns.get(pixels.get(f"PhysicalSize{axis}Unit"), 1.0)
        for axis in "XYZ"
        if f"PhysicalSize{axis}" in pixels
    }


def write(path: Path, picture: Picture) -> None:
    options = picture.meta.get("tiff") or _fresh_options(picture)
    tifffile.imwrite(
        path, np.asarray(picture.data), iccprofile=picture.meta.get("icc_profile"), ome=False, **options
    )


def _fresh_options(picture: Picture) -> dict[str, Any]:
    from PIL import Image

    samples = picture.data.shape[-1] if picture.axes.endswith("S") else 1
    exif = Image.Exif()
    exif.load(picture.meta.get("exif", b""))
    colour = "separated" if picture.meta.get("mode") == "CMYK" else "rgb"
    return {
        "photometric": colour if samples >= 3 else "minisblack",
        "planarconfig": "contig" if samples > 1 else None,
        "extrasamples": ["unassalpha"] * picture.alpha or None,
        "metadata": {"axes": picture.axes, "spacing": picture.spacing},
        "extratags": [
            (code, "H" if code == 274 else "s", 1, exif[code], True) for code in _TAGS if code in exif
        ],
    }
