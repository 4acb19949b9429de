"""From any format to any other, at strength 0: another program's reader sees the same picture, or nothing."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import mrcfile
import nibabel
import nrrd
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

SIZES = {"T": 2, "Z": 5, "Y": 12, "X": 14}
SAMPLES = {"grey": 1, "inverted": 1, "rgb": 3, "rgba": 4, "cmyk": 4, "ycbcr": 3, "lab": 3}
PHOTOMETRIC = {"grey": 1, "inverted": 0, "rgb": 2, "rgba": 2, "cmyk": 5, "ycbcr": 6, "lab": 8}
MILLIMETRES = {"Z": 0.004, "Y": 0.001, "X": 0.002}
AFFINE = np.array([[0, -0.001, 0, 5], [0.002, 0, 0, -7], [0, 0, 0.004, 9], [0, 0, 0, 1]])
LPS = np.diag([-1, -1, 1, 1])
TARGETS = [
    ".png",
    ".jpg",
    ".bmp",
    ".webp",
    ".tif",
    ".ome.tif",
    ".npy",
    ".nii.gz",
    ".zarr",
    ".nrrd",
    ".mrc",
    ".fits",
]


class Seen(NamedTuple):
    values: np.ndarray  # upright, as (T, Z, Y, X, samples) without axes of length 1
    colour: str | None = None  # None if the format does not say
    spacing: dict | None = None
    affine: np.ndarray | None = None


def upright(values, orientation, y):
    index = np.arange(values.shape[y] * values.shape[y + 1], dtype=np.int32).reshape(values.shape[y : y + 2])
    image = Image.fromarray(index)
    image.getexif()[274] = orientation
    flat = values.reshape(*values.shape[:y], -1, *values.shape[y + 2 :])
    return flat.take(np.asarray(ImageOps.exif_transpose(image)), y)


def see_photo(path):
    image = Image.open(path)
    values = imagecodecs.png_decode(path.read_bytes()) if path.suffix == ".png" else np.asarray(image)
    colour = {"RGB": "rgb", "RGBA": "rgba", "CMYK": "cmyk"}.get(image.mode, "grey")
    return Seen(upright(values, image.getexif().get(274, 1), 0), colour)


def see_tiff(path):
    with tifffile.TiffFile(path) as file:
        series, page, spacing = file.series[0], file.pages[0], None
        values = (
            np.moveaxis(series.asarray(), series.axes.index("S"), -1)
            if "S" in series.axes
            else series.asarray()
        )
        assert series.axes.replace("S", "").endswith("YX")
        colour = next(
            name
            for name, code in PHOTOMETRIC.items()
            if (code, SAMPLES[name]) == (page.photometric, page.samplesperpixel)
        )
        if file.is_ome and (pixels := ome_types.from_xml(file.ome_metadata).images[0].pixels).physical_size_x:
            sizes = vars(pixels)
            scale = {"µm": 1e-3, "mm": 1, "Å": 1e-7}[pixels.physical_size_x_unit.value]
            spacing = {a: sizes[f"physical_size_{a.lower()}"] * scale for a in "ZYX" if a in series.axes}
        elif file.is_imagej and "unit" in file.imagej_metadata:
            scale = {"um": 1e-3, "mm": 1, "\\u00C5": 1e-7}[file.imagej_metadata["unit"]]
            spacing = {"X": scale / page.resolution[0], "Y": scale / page.resolution[1]}
            spacing |= {"Z": scale * file.imagej_metadata["spacing"]} if "Z" in series.axes else {}
        y = values.ndim - 2 - ("S" in series.axes)
        return Seen(upright(values, page.tags.valueof(274, 1), y), colour, spacing)


def see_nifti(path):
    image = nibabel.load(path)
    values = np.asarray(image.dataobj).T
    colour = {None: "grey", 3: "rgb", 4: "rgba"}[values.dtype.names and len(values.dtype.names)]
    values = np.stack([values[name] for name in values.dtype.names], -1) if values.dtype.names else values
    affine = np.diag([1e-3 if image.header.get_xyzt_units()[0] == "micron" else 1] * 3 + [1]) @ image.affine
    return Seen(values, colour, dict(zip("XYZ", nibabel.affines.voxel_sizes(affine), strict=True)), affine)


def see_nrrd(path):
    values, header = nrrd.read(str(path), index_order="C")
    steps = header["space directions"][~np.isnan(header["space directions"]).any(1)][:3, :3]
    affine = np.eye(4)
    affine[: len(steps), : len(steps)], affine[: len(steps), 3] = steps.T, header["space origin"][:3]
    return Seen(values, None, dict(zip("XYZ", np.linalg.norm(steps, axis=1), strict=False)), LPS @ affine)


def see_mrc(path):
    with mrcfile.open(path, permissive=True) as file:
        return Seen(
            file.data.copy(),
            "grey",
            dict(zip("XYZ", np.multiply(file.voxel_size.tolist(), 1e-7), strict=True)),
        )


def see_fits(path):
    values, header = fits.getdata(path, header=True)
    scale = {"um": 1e-3, "mm": 1, "Angstrom": 1e-7}
    numbers = [n for n in (1, 2, 3) if header.get(f"CUNIT{n}") in scale]
    return Seen(
        values,
        "grey",
        {header[f"CTYPE{n}"]: header[f"CDELT{n}"] * scale[header[f"CUNIT{n}"]] for n in numbers},
    )


def see_zarr(path):
    array = zarr.open_array(path, mode="r")
    order = sorted(
        range(array.ndim), key=lambda i: "tzyxs".find((array.metadata.dimension_names or "yxs")[i])
    )
    scale = {"µm": 1e-3, "mm": 1, "Å": 1e-7, None: 1}[array.attrs.get("unit")]
    spacing = dict(zip("XYZ", np.multiply(array.attrs.get("spacing", []), scale)[::-1], strict=False))
    return Seen(array[:].transpose(order), None, spacing)


def see(path):
    readers = {
        ".tif": see_tiff,
        ".gz": see_nifti,
        ".nrrd": see_nrrd,
        ".mrc": see_mrc,
        ".fits": see_fits,
        ".zarr": see_zarr,
    }
    seen = Seen(np.load(path)) if path.suffix == ".npy" else readers.get(path.suffix, see_photo)(path)
    if seen.colour == "inverted" and seen.values.dtype.kind == "u":
        seen = seen._replace(values=~seen.values, colour="grey")
    return seen._replace(values=seen.values.squeeze())


def make(folder, kind, colour, dtype, axes, orientation):
    shape = [SIZES[axis] for axis in axes] + [SAMPLES[colour]] * (SAMPLES[colour] > 1)
    ramps = sum((2 + i) * index for i, index in enumerate(np.indices(shape)))  # smooth, so that JPEG keeps it
    x, letters = (20 + ramps).astype(dtype), axes + "S" * (SAMPLES[colour] > 1)
    path = folder / {
        "planar": "in.tif",
        "imagej": "in.tif",
        "ome": "in.ome.tif",
        "scaled": "in.nii.gz",
        "nii": "in.nii.gz",
    }.get(kind, f"in.{kind}")
    options = {
        "photometric": PHOTOMETRIC[colour],
        "extrasamples": ["unassalpha"] if colour == "rgba" else None,
    }
    if kind in ("png", "jpg", "webp", "bmp"):
        image = (
            Image.frombytes("CMYK", x.shape[1::-1], x.tobytes()) if colour == "cmyk" else Image.fromarray(x)
        )
        image.getexif()[274] = orientation
        image.save(path, exif=image.getexif(), lossless=True)
    elif kind == "tif":
        tifffile.imwrite(
            path, x, metadata={"axes": letters}, extratags=[(274, "H", 1, orientation)], **options
        )
    elif kind == "planar":
        tifffile.imwrite(
            path,
            np.moveaxis(x, -1, -3),
            planarconfig="separate",
            metadata={"axes": f"{axes[:-2]}SYX"},
            **options,
        )
    elif kind == "imagej":
        tifffile.imwrite(
            path, x, imagej=True, resolution=(0.5, 1), metadata={"axes": letters, "unit": "um", "spacing": 4}
        )
    elif kind == "ome":
        sizes = {f"PhysicalSize{axis}": 1e3 * size for axis, size in MILLIMETRES.items()}
        tifffile.imwrite(path, x, metadata={"axes": letters} | sizes, **options)
    elif kind in ("nii", "scaled"):
        image = nibabel.Nifti1Image(x.T, AFFINE if kind == "nii" else np.diag([0.002, 0.001, 0.004, 1]))
        image.header.set_slope_inter(*((0.5, -3) if kind == "scaled" else (1, 0)))
        nibabel.save(image, path)
    elif kind == "nrrd":
        place = LPS @ AFFINE
        nrrd.write(
            str(path),
            x.T,
            {"space": "LPS", "space directions": place[:3, :3].T, "space origin": place[:3, 3]},
        )
    elif kind == "mrc":
        mrcfile.write(path, x, voxel_size=(2e4, 1e4, 4e4))
    elif kind == "fits":
        fits.writeto(path, x)
    elif kind == "zarr":
        zarr.create_array(path, data=x, dimension_names=list(letters.lower()))
    else:
        np.save(path, x)
    return path


def cases(kinds, colours, dtypes, axes, orientations=(1,)):
    return st.tuples(
        *map(st.sampled_from, (kinds.split(), colours.split(), dtypes.split(), axes.split(), orientations))
    )


ANY_WAY_UP = range(1, 9)
SOURCES = st.one_of(
    cases("png webp", "rgb rgba", "uint8", "YX", ANY_WAY_UP),
    cases("png", "grey", "uint8 uint16", "YX", ANY_WAY_UP),
    cases("jpg", "grey rgb cmyk", "uint8", "YX", ANY_WAY_UP),
    cases("bmp npy", "grey rgb", "uint8", "YX"),
    cases("tif", " ".join(SAMPLES), "uint8 uint16", "YX", ANY_WAY_UP),
    cases("tif", "grey inverted rgb", "uint8 int16 float32 float64", "YX ZYX TYX TZYX", (1, 6)),
    cases("planar", "rgb rgba cmyk", "uint8 uint16", "YX ZYX"),
    cases("imagej", "grey", "uint8 uint16 float32", "YX ZYX TYX TZYX"),
    cases("ome", "grey rgb", "uint8 int16 float64", "YX ZYX TZYX"),
    cases("nii scaled", "grey", "uint8 int16 float32", "ZYX TZYX"),
    cases("nrrd mrc", "grey", "uint16 int16 float32", "ZYX"),
    cases("fits npy zarr", "grey", "uint8 uint16 float32 int64", "YX ZYX"),
)


def compare(before, after, source, target, warned):
    values = after.values
    if target.suffix == ".npy" and source.suffix == ".gz":
        values = values.T  # as NiBabel has it
    if target.suffix == ".npy" and values.shape != before.values.shape:
        values = np.moveaxis(values, -3, -1)  # as tifffile has planar colours
    if (before.colour, target.suffix) != ("rgb", ".webp") and values.ndim > before.values.ndim:
        after, values = after._replace(colour="grey"), values[..., 0]  # WebP has no grey
    np.testing.assert_allclose(values, before.values, atol=3 if target.suffix == ".jpg" else 0)
    assert after.colour == before.colour or (
        None in (before.colour, after.colour)
        and {after.colour, before.colour} <= {None, "grey", "rgb", "rgba"}
    )
    if before.spacing and "spacing" not in warned:
        turned = {axis: size for axis, size in before.spacing.items() if axis in after.spacing}
        assert {"X", "Y"} <= set(turned)
        assert {axis: after.spacing[axis] for axis in turned} == pytest.approx(turned, rel=1e-4)
    if before.affine is not None and before.affine[:3, 3].any() and "placement" not in warned:
        np.testing.assert_allclose(after.affine, before.affine, atol=1e-6)


@pytest.mark.slow
def test_the_same_picture_or_a_refusal(cli):
    outcomes = []

    @settings(max_examples=80, suppress_health_check=list(HealthCheck))
    @given(SOURCES)
    def to_every_format(case):
        folder = Path(tempfile.mkdtemp(dir="."))
        source = make(folder, *case)
        for suffix in TARGETS:
            target = folder / f"out{suffix}"
            status, _, error = cli("denoise", source, "-o", target, "--model", "heat", "--sigma", 0)
            outcomes.append(status)
            if status:
                assert ("cannot hold" in error, target.exists()) == (True, False), error
                assert not source.name.endswith(suffix)
            else:
                compare(see(source), see(target), source, target, error)

    to_every_format()
    assert outcomes.count(0) > 0.4 * len(outcomes)
