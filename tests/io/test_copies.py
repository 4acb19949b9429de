"""With a strength of 0, each format's own library finds the same file, but for the record."""

import struct
import zlib
from pathlib import Path

import mrcfile
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
import zarr
from astropy.io import fits
from files import QUICK, SAME, new_folder, noisy, with_fixtures
from helpers import ok
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from test_dicom import dicom_slice, kept

import torchvex as vx

few = settings(with_fixtures, max_examples=6)
texts = st.text("abc <&>\"'=%", min_size=1, max_size=30).map(lambda text: f"x{text}x")
dtypes = st.sampled_from(["uint8", "uint16", "int16", "float32"])
STORAGE = {273, 279, 324, 325, 65321}  # where the strips or tiles lie, and the record


def tiff_contents(path):
    with tifffile.TiffFile(path) as file:
        tags = [
            {tag.code: str(tag.value) for tag in page.tags if tag.code not in STORAGE} for page in file.pages
        ]
        return file.byteorder, file.is_bigtiff, tags, [page.asarray().tobytes() for page in file.pages]


@with_fixtures
@given(
    dtype=dtypes,
    notes=st.lists(texts, min_size=1, max_size=3),
    code=st.integers(40000, 42000),
    file=st.fixed_dictionaries({"bigtiff": st.booleans(), "byteorder": st.sampled_from("<>")}),
    layout=st.sampled_from([{}, {"rowsperstrip": 5}, {"tile": (16, 16)}]),
    packing=st.sampled_from([{}, {"compression": "lzw"}, {"compression": "zlib", "predictor": True}]),
)
def test_tiff(cli, dtype, notes, code, file, layout, packing):
    source, same, denoised = (new_folder() / name for name in ("a.tif", "b.tif", "c.tif"))
    x = noisy(len(notes), 24, 28, dtype=dtype)
    with tifffile.TiffWriter(source, **file) as writer:
        for page, note in zip(x, notes, strict=True):
            own = {"description": note, "software": note, "extratags": [(code, "s", 0, note, True)]}
            writer.write(page, metadata=None, **own, **layout, **packing)
    ok(cli, source, "-o", same, *SAME)
    assert tiff_contents(same) == tiff_contents(source)
    ok(cli, source, "-o", denoised, *QUICK, "--sigma", 8, "--axes", "TYX"[-tifffile.imread(source).ndim :])
    assert tiff_contents(denoised)[:3] == tiff_contents(source)[:3]
    np.testing.assert_allclose(
        tifffile.imread(denoised).reshape(x.shape), vx.denoise(x, 8, "tv", batch_axis=0), atol=1
    )
    ok(cli, source, "-o", same, *SAME, "--dtype", "float64", "--overwrite")
    assert [[page[key] for key in (270, 305, code)] for page in tiff_contents(same)[2]] == [
        [note] * 3 for note in notes
    ]


@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_a_pyramids_levels_get_the_new_pixels(cli, planar):
    x = noisy(3, 48, 64) if planar == "separate" else noisy(3, 48, 64).transpose(1, 2, 0)
    half = x[:, ::2, ::2] if planar == "separate" else x[::2, ::2]
    options = {"photometric": "rgb", "planarconfig": planar, "tile": (16, 16), "compression": "zlib"}
    with tifffile.TiffWriter("a.ome.tif") as writer:
        writer.write(x, subifds=1, **options)
        writer.write(half, subfiletype=1, **options)
    ok(cli, "a.ome.tif", "-o", "b.ome.tif", *QUICK)
    finest, coarser = (tifffile.imread("b.ome.tif", level=level) for level in (0, 1))
    assert (finest != x).any()
    np.testing.assert_array_equal(coarser, finest[:, ::2, ::2] if planar == "separate" else finest[::2, ::2])


def without(content, start):
    """The bytes without the chunk or segment that holds the record, whose length lies before it."""
    at = content.index(start)
    if start.startswith(b"tEXt"):
        return content[: at - 4] + content[at + 8 + int.from_bytes(content[at - 4 : at]) :]
    return content[: at - 4] + content[at - 2 + int.from_bytes(content[at - 2 : at]) :]


@few
@given(payload=st.binary(max_size=20), mode=st.sampled_from(["L", "RGB", "RGBA"]))
def test_png(cli, payload, mode):
    source, target = (new_folder() / name for name in ("a.png", "b.png"))
    Image.fromarray(noisy(24, 28)).convert(mode).save(source, dpi=(300, 300))
    chunks = [
        struct.pack(">I", len(payload)) + kind + payload + struct.pack(">I", zlib.crc32(kind + payload))
        for kind in (b"prVt", b"laTe")
    ]
    content = source.read_bytes()
    source.write_bytes(content[:33] + chunks[0] + content[33:-12] + chunks[1] + content[-12:])
    ok(cli, source, "-o", target, *SAME)
    before, after = map(Image.open, (source, target))
    np.testing.assert_array_equal(after, before)
    assert after.info.pop("torchvex")
    assert (after.info, after.private_chunks) == (before.info, before.private_chunks)


@few
@given(comment=texts, trailer=st.binary(max_size=20), progressive=st.booleans())
def test_jpeg(cli, comment, trailer, progressive):
    source, same, denoised = (new_folder() / name for name in ("a.jpg", "b.jpg", "c.jpg"))
    maker = b"\xff\xe5\x00\x07maker"
    Image.fromarray(noisy(24, 28)).save(source, comment=comment, extra=maker, progressive=progressive)
    source.write_bytes(source.read_bytes() + trailer + b"end")
    ok(cli, source, "-o", same, *SAME)
    assert without(same.read_bytes(), b"torchvex {") == source.read_bytes()
    ok(cli, source, "-o", denoised, *QUICK, "--sigma", 8)
    assert Image.open(denoised).applist[:-1] == Image.open(source).applist
    assert denoised.read_bytes().endswith(trailer + b"end")


@few
@given(artist=texts, suffix=st.sampled_from([".webp", ".bmp"]))
def test_webp_and_bmp(cli, artist, suffix):
    source, target = (new_folder() / f"{name}{suffix}" for name in "ab")
    exif = Image.Exif()
    exif[315] = artist
    Image.fromarray(noisy(3, 24, 28).transpose(1, 2, 0)).save(
        source, exif=exif, lossless=True, dpi=(100, 100)
    )
    ok(cli, source, "-o", target, *SAME)
    before, after = map(Image.open, (source, target))
    np.testing.assert_array_equal(after, before)
    assert after.info | {"xmp": None} == before.info | {"xmp": None}


def write_nifti(path, x, note):
    image = nibabel.Nifti1Image(x, np.diag([2.0, 1, 1, 1]))
    image.header["descrip"] = note
    nibabel.save(image, path)


def write_metaimage(path, x, note):
    image = SimpleITK.GetImageFromArray(x)
    image.SetMetaData("Note", note)
    image.SetOrigin((1, 2, 3))
    SimpleITK.WriteImage(image, path)


def read_metaimage(path):
    image = SimpleITK.ReadImage(path)
    keys = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys() if key != "torchvex"}
    return SimpleITK.GetArrayFromImage(image), keys, image.GetOrigin()


def write_mrc(path, x, note):
    with mrcfile.new(path, x.astype("i2") if x.itemsize == 1 else x) as file:
        file.add_label(note)


def read_mrc(path):
    with mrcfile.open(path) as file:
        return file.data.copy(), file.get_labels()[:2], file.voxel_size.item()


def read_zarr(path):
    array = zarr.open(path, mode="r")
    return array[:], {**array.metadata.to_dict(), "attributes": dict(array.attrs) | {"torchvex": None}}


def write_dicom(path, x, note):
    dicom_slice(path, x[0].astype("u2"), [0, 0, 1])
    file = pydicom.dcmread(path)
    file.ImageComments = note
    file.save_as(path)


FORMATS = {
    ".npy": (lambda path, x, _: np.save(path, x), np.load),
    ".nii": (
        write_nifti,
        lambda path: (np.asarray(nibabel.load(path).dataobj), nibabel.load(path).header.binaryblock),
    ),
    ".nrrd": (
        lambda path, x, note: nrrd.write(path, x, {"note": note}),
        lambda path: (nrrd.read(path)[0], dict(nrrd.read_header(path)) | {"torchvex": None}),
    ),
    ".mha": (write_metaimage, read_metaimage),
    ".mrc": (write_mrc, read_mrc),
    ".fits": (
        lambda path, x, note: fits.writeto(path, x, fits.Header({"NOTE": note})),
        lambda path: (fits.getdata(path), dict(fits.getheader(path)) | {"HISTORY": None}),
    ),
    ".zarr": (
        lambda path, x, note: zarr.create_array(
            path,
            data=x,
            chunks=(2, 8, 8),
            attributes={"note": note, "scale_factor": 0.5} if x.dtype.kind != "f" else {"note": note},
        ),
        read_zarr,
    ),
    ".dcm": (write_dicom, lambda path: (pydicom.dcmread(path).pixel_array, kept(pydicom.dcmread(path)))),
}


@pytest.mark.parametrize("suffix", FORMATS)
@few
@given(dtype=dtypes, note=texts)
def test_the_formats_of_volumes(cli, suffix, dtype, note):
    source, target = (str(new_folder() / f"{name}{suffix}") for name in "ab")
    write, read = FORMATS[suffix]
    write(source, noisy(5, 24, 28, dtype=dtype), note)
    ok(cli, source, "-o", target, *SAME)
    assert Path(target).exists()
    np.testing.assert_equal(read(target), read(source))
