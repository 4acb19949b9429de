"""``torchvex denoise``: what goes in comes out."""

import struct
import zlib
from pathlib import Path
from unittest import mock

import imagecodecs
import nibabel
import numpy as np
import ome_types
import pytest
import tifffile
import torch
import zarr
from helpers import ok, rmse, scene
from PIL import Image, ImageCms, ImageOps

import torchvex as vx
from torchvex import io

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
QUICK = "--model", "dmttv"


def pixels(dtype="uint8", channels=1, shape=(40, 48)):
    x = scene(*shape, channels=channels) * 0.7 + 0.15
    x = (x + 0.04 * torch.randn_like(x)).clamp(0, 1).movedim(0, -1).squeeze(-1).numpy()
    return (x * (1 if "float" in dtype else np.iinfo(dtype).max)).astype(dtype)


def expected(x, **options):
    return vx.denoise(x, model="dmttv", **options)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_bit_depth_and_alpha(cli, dtype, channels, suffix):
    x, colours = pixels(dtype, channels), 3 if channels > 2 else 1
    if suffix == "png":
        Path("in.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(x)))
    else:
        tifffile.imwrite(
            "in.tif",
            x,
            photometric="rgb" if colours == 3 else "minisblack",
            extrasamples=["unassalpha"] * (channels - colours),
            compression="lzw",
        )
    ok(cli, f"in.{suffix}", "-o", f"out.{suffix}", *QUICK)
    x, y = np.atleast_3d(x, imagecodecs.imread(f"out.{suffix}"))
    assert y.dtype == x.dtype
    np.testing.assert_array_equal(y[..., colours:], x[..., colours:])
    np.testing.assert_array_equal(y[..., :colours], expected(x[..., :colours], channel_axis=2))


@pytest.mark.parametrize(("mode", "bits"), [("1", 1), ("P", 2), ("P", 4), ("P", 8)])
@pytest.mark.parametrize("suffix", ["png", "bmp", "tif"])
def test_palette_and_few_bits(cli, mode, bits, suffix):
    image = Image.fromarray(pixels(channels=3))
    image = image.convert("1") if mode == "1" else image.quantize(2**bits)
    image.save(f"in.{suffix}", bits=bits)
    ok(cli, f"in.{suffix}", "-o", f"out.{suffix}", "--strength", 0, *QUICK)
    np.testing.assert_array_equal(Image.open(f"out.{suffix}").convert("RGB"), image.convert("RGB"))


def test_interlaced_png(tmp_path):
    x, passes = (
        pixels(),
        [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1)],
    )
    rows = b"".join(b"\0" + row.tobytes() for y, c, dy, dc in passes for row in x[y::dy, c::dc])
    (tmp_path / "in.png").write_bytes(png(48, 40, rows, interlace=1))
    np.testing.assert_array_equal(io.read(tmp_path / "in.png").data, x)


def png(width, height, rows, interlace=0):
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, interlace),
        b"IDAT" + zlib.compress(rows),
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks
    )


@pytest.mark.parametrize(
    ("source", "target"), [("JPG", "JPG"), ("png", "png"), ("webp", "webp"), ("jpg", "png"), ("jpg", "tif")]
)
def test_orientation_exif_and_profile(cli, source, target):
    exif = Image.Exif()
    exif[274], exif[271] = 6, "A maker"
    Image.fromarray(pixels(channels=3)).save(f"in.{source}", exif=exif, icc_profile=ICC, quality=98)
    ok(cli, f"in.{source}", "-o", f"out.{target}", *QUICK)
    before, after = Image.open(f"in.{source}"), Image.open(f"out.{target}")
    assert (after.getexif()[271], after.info["icc_profile"]) == ("A maker", ICC)
    assert rmse(ImageOps.exif_transpose(after), ImageOps.exif_transpose(before)) < 15


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_hyperstacks(cli, kind):
    frame = pixels("uint16", 2, (6, 20, 24)).transpose(0, 3, 1, 2)
    x = np.stack([frame, np.full_like(frame, 900)])
    sizes = (
        {"spacing": 2.0, "unit": "um", "finterval": 3.0}
        if kind == "imagej"
        else {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0}
    )
    tifffile.imwrite("in.tif", x, resolution=(2, 2), metadata={"axes": "TZCYX"} | sizes, **{kind: True})
    assert "spacing 4 1 1" in ok(cli, "in.tif", "-o", "out.tif", *QUICK)
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert (after.series[0].axes, after.pages[0].resolution) == ("TZCYX", (2, 2))
        assert after.imagej_metadata == before.imagej_metadata
        if kind == "ome":
            (image,) = ome_types.from_xml(after.ome_metadata, validate=True).images
            assert image.annotation_refs.pop().id == "Annotation:torchvex"
            assert [image] == ome_types.from_xml(before.ome_metadata).images
        y = after.asarray()
    np.testing.assert_array_equal(y[1], x[1])
    np.testing.assert_array_equal(y[0], expected(frame, channel_axis=1, spacing=(4, 1, 1)))


@pytest.mark.parametrize("suffix", ["tif", "npy"])
def test_plain_stacks_are_volumes_unless_told(cli, suffix):
    x = pixels("float32", shape=(6, 20, 24))
    np.save("in.npy", x)
    tifffile.imwrite("in.tif", x, metadata=None, compression="zlib")
    for flags, options in (((), {}), (("--axes", "TYX", "--sigma", 0.04), {"batch_axis": 0, "sigma": 0.04})):
        ok(cli, f"in.{suffix}", "-o", f"out.{suffix}", "--overwrite", *QUICK, *flags)
        np.testing.assert_array_equal(
            (np.load if suffix == "npy" else tifffile.imread)(f"out.{suffix}"), expected(x, **options)
        )


def test_nifti(cli):
    x = pixels("int16", shape=(6, 20, 24))
    image = nibabel.Nifti1Image(x.T, np.diag([-0.5, 0.5, 1.5, 1]))
    image.header.set_slope_inter(2, -7)
    nibabel.save(image, "in.nii.gz")
    ok(cli, "in.nii.gz", "-o", "out.nii.gz", *QUICK)
    after = nibabel.load("out.nii.gz")
    assert after.get_data_dtype() == np.int16
    np.testing.assert_array_equal(after.affine, image.affine)
    np.testing.assert_array_equal(after.get_fdata().T, 2.0 * expected(x, spacing=(3, 1, 1)) - 7)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("ome", [False, True])
def test_zarr(cli, version, ome):
    x, inner = pixels("uint16", shape=(6, 20, 24)), "/0" if ome else ""
    if ome:
        levels = [
            {"path": str(i), "coordinateTransformations": [{"type": "scale", "scale": [3, 1 + i, 1 + i]}]}
            for i in (0, 1)
        ]
        group = zarr.create_group(
            "in.zarr",
            zarr_format=version,
            attributes={"multiscales": [{"axes": [{"name": a} for a in "zyx"], "datasets": levels}]},
        )
        group.create_array("1", data=x[:, ::2, ::2])
    zarr.create_array(
        f"in.zarr{inner}", data=x, chunks=(3, 10, 12), zarr_format=version, attributes={"spacing": [3, 1, 1]}
    )
    for flags in ((), ("--overwrite",)):
        ok(cli, "in.zarr", "-o", "out.zarr", *QUICK, *flags)
    after = zarr.open(f"out.zarr{inner}")
    assert (after.chunks, dict(zarr.open("out.zarr").attrs)) == (
        (3, 10, 12),
        dict(zarr.open("in.zarr").attrs) | {"torchvex": mock.ANY},
    )
    np.testing.assert_array_equal(after[:], expected(x, spacing=(3, 1, 1)))
    if ome:
        np.testing.assert_array_equal(zarr.open("out.zarr/1")[:], after[:, ::2, ::2])


def test_a_folder_with_strays_and_damage(cli):
    Path("in/más").mkdir(parents=True)
    good = ["a b.JPG", "c.bmp", "más/été.png"]
    for name in [*good, "cut.png", "cut.jpg", "cut.tif"]:
        Image.fromarray(pixels(channels=3)).save(f"in/{name}")
    for path in Path("in").glob("cut.*"):
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    for name in ("Thumbs.db", ".DS_Store", "._c.bmp", "text.png"):
        Path("in", name).write_text("not an image")
    status, out, error = cli("denoise", "in", "-o", "out", "--batch-size", 2)
    assert status == 1
    assert [line.split()[3] for line in error.splitlines()] == [
        f"in/{n}:" for n in ("cut.jpg", "cut.png", "cut.tif", "text.png")
    ]
    assert sorted(p.relative_to("out").as_posix() for p in Path("out").rglob("*.*")) == sorted(
        [*good, "c.bmp.torchvex.json"]
    )
    assert "white noise, σ" in out
    assert "model vexnet2-color" in out


def test_nothing_is_overwritten_or_half_written(cli, monkeypatch):
    Image.fromarray(pixels()).save("in.bmp")
    original = Path("in.bmp").read_bytes()
    assert cli("denoise", "in.bmp", "-o", "in.bmp") == (
        1,
        "",
        "error: in.bmp exists; pass --overwrite, or another output\n",
    )

    def interrupted(path, content):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "write_bytes", interrupted)
    assert cli("denoise", "in.bmp", "-o", "in.bmp", "--overwrite")[0] == 130
    assert [p.read_bytes() for p in Path().iterdir()] == [original]


def test_a_format_that_would_lose_data_is_refused(cli):
    tifffile.imwrite("in.tif", pixels("uint16"))
    status, _, error = cli("denoise", "in.tif", "-o", "out.jpg")
    assert (status, Path("out.jpg").exists()) == (1, False)
    assert "write a .tif" in error


def test_the_pixel_limit(cli):
    Path("huge.png").write_bytes(png(100_000, 100_000, b""))
    assert "10,000,000,000 pixels, over the limit" in cli("denoise", "huge.png", "-o", "out.png")[2]
    tifffile.imwrite("in.tif", pixels())
    assert "raise --max-pixels" in cli("denoise", "in.tif", "-o", "out.tif", "--max-pixels", 100)[2]


@pytest.mark.parametrize("shape", [(40, 48), (6, 20, 24)])
def test_flags_and_compare(cli, shape):
    np.save("in.npy", x := pixels(shape=shape))
    out = ok(cli, "in.npy", "-o", "out.npy", "--sigma", 9, "--strength", 2, "--compare")
    assert "σ 9;" in out
    assert "strength 2" in out
    np.testing.assert_array_equal(np.load("out.npy"), vx.denoise(x, 18))
    assert Image.open("out.npy.compare.png").width > 900


def test_public_sample_files(cli, data):
    ok(cli, data / "files/png", "-o", "png", "--strength", 0, *QUICK)
    for path in Path("png").iterdir():
        source = Image.open(data / "files/png" / path.name)
        assert ("16" in path.name) == (io.read(path).data.dtype == np.uint16)
        np.testing.assert_array_equal(Image.open(path).convert("RGBA"), source.convert("RGBA"))
    ok(cli, data / "files/exif/Portrait_6.jpg", "-o", "6.jpg", *QUICK)
    assert (
        rmse(*(ImageOps.exif_transpose(Image.open(p)) for p in ("6.jpg", data / "files/exif/Portrait_6.jpg")))
        < 5
    )
