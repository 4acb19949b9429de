"""Files as other programs write them, checked with other programs' readers."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import ngff_zarr
import nibabel
import numpy as np
import ome_types
import pydicom
import pytest
import tifffile
import zarr
from files import QUICK, SAME, new_folder, noisy, refused, with_fixtures
from helpers import ok, rmse, scene
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from tqdm import tqdm

import torchvex as vx
from torchvex import _progress, io
from torchvex.io.zarr import reading
from torchvex.models import loading
from torchvex.pipeline import forward, overlap


def without_tag(path, code):
    """Turns the tag into a harmless one, in every page."""
    with tifffile.TiffFile(path) as file:
        offsets = [page.tags[code].offset for page in file.pages]
    with open(path, "r+b") as file:
        for offset in offsets:
            file.seek(offset)
            file.write((263).to_bytes(2, "little"))


@pytest.mark.parametrize("named", [True, False])
def test_a_tiff_as_imagej_writes_it(cli, named):
    x, lut = noisy(5, 24, 28), np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
    description = "ImageJ=1.53f\nimages=5\n" + "slices=5\n" * named + "unit=\\u00B5m\nspacing=0.5\n"
    tifffile.imwrite("in.tif", x, description=description, metadata=None, colormap=lut, resolution=(8, 8))
    without_tag("in.tif", 259)
    assert "spacing 4 1 1" in ok(cli, "in.tif", "-o", "out.tif", *QUICK)
    with tifffile.TiffFile("out.tif") as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.5, "\\u00B5m")
        np.testing.assert_array_equal(file.pages[0].colormap, lut)
        np.testing.assert_array_equal(file.asarray(), vx.denoise(x, model="tv", spacing=(4, 1, 1)))


def ome_xml(sizes, planes, uuid="", more=""):
    return (
        f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" {uuid}>'
        '<Image ID="Image:0" Name="été"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="28" '
        f'SizeY="24" SizeC="1" {sizes} {more}>'
        f'<Channel ID="Channel:0:0" Name="GFP" SamplesPerPixel="1"/>{planes}'
        "</Pixels></Image></OME>"
    ).encode()


def uuid(index):
    return f"urn:uuid:00000000-0000-4000-8000-00000000000{index}"


def test_an_ome_tiff_with_reordered_planes(cli):
    x = noisy(3, 24, 28) // 4 + np.uint8([0, 60, 120])[:, None, None]
    planes = "".join(f'<TiffData FirstT="{t}" IFD="{2 - t}" PlaneCount="1"/>' for t in range(3))
    xml = ome_xml('SizeZ="1" SizeT="3"', planes)
    tifffile.imwrite(
        "in.ome.tif", x[::-1], description=xml, metadata=None, photometric="minisblack", ome=False
    )
    ok(cli, "in.ome.tif", "-o", "out.ome.tif", *SAME, "--dtype", "float32")
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif"), x)
    (image,) = ome_types.from_tiff("out.ome.tif", validate=True).images
    assert (image.name, image.pixels.channels[0].name, image.pixels.type.value) == ("été", "GFP", "float")


def test_an_ome_tiff_under_a_new_name(cli):
    planes = f'<TiffData IFD="0" PlaneCount="1"><UUID FileName="in.ome.tif">{uuid(1)}</UUID></TiffData>'
    x = noisy(24, 28)
    tifffile.imwrite(
        "in.ome.tif", x, description=ome_xml('SizeZ="1" SizeT="1"', planes), metadata=None, ome=False
    )
    ok(cli, "in.ome.tif", "-o", "out.ome.tif", *QUICK)
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif"), vx.denoise(x, model="tv"))


def test_an_ome_tiff_in_several_files(cli):
    x = noisy(3, 24, 28)
    entry = (
        '<TiffData FirstZ="{0}" IFD="0" PlaneCount="1"><UUID FileName="z{0}.ome.tif">{1}</UUID></TiffData>'
    )
    planes = "".join(entry.format(z, uuid(z)) for z in range(3))
    Path("in").mkdir()
    for z in range(3):
        xml = ome_xml('SizeZ="3" SizeT="1"', planes, f'UUID="{uuid(z)}"')
        tifffile.imwrite(f"in/z{z}.ome.tif", x[z], description=xml, metadata=None, ome=False)
    assert "a part of" in ok(cli, "in", "-o", "out", *SAME)
    assert [path.name for path in Path("out").iterdir()] == ["z0.ome.tif"]
    np.testing.assert_array_equal(tifffile.imread("out/z0.ome.tif"), x)
    assert "belong together" in cli("denoise", "in", "-o", "in", "--overwrite", *QUICK)[2]
    Path("in/z2.ome.tif").unlink()
    assert "missing" in refused(cli, "in/z0.ome.tif", "z.tif")


def test_invalid_ome_xml_is_not_lost(cli):
    xml = ome_xml(
        'SizeZ="1" SizeT="1"', "<TiffData/>", more='PhysicalSizeX="0.5" Vendor="kept" BigEndian="perhaps"'
    )
    tifffile.imwrite("in.tif", x := noisy(24, 28), description=xml, metadata=None)
    ok(cli, "in.tif", "-o", "copy.tif", *SAME)
    assert 'Vendor="kept" BigEndian="perhaps"' in tifffile.tiffcomment("copy.tif")
    ok(cli, "in.tif", "-o", "out.tif", *SAME, "--dtype", "float32")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), x)
    (image,) = ome_types.from_tiff("out.tif").images
    assert image.pixels.physical_size_x == 0.5
    assert 'Vendor="kept"' in image.description


def test_each_axis_has_its_own_unit(cli):
    units = {"PhysicalSizeXUnit": "nm", "PhysicalSizeYUnit": "nm", "PhysicalSizeZUnit": "µm"}
    sizes = {"PhysicalSizeX": 250, "PhysicalSizeY": 250, "PhysicalSizeZ": 1, "axes": "ZYX"}
    tifffile.imwrite("a.ome.tif", x := noisy(5, 24, 28), metadata=sizes | units)
    tifffile.imwrite(
        "b.tif",
        x,
        imagej=True,
        resolution=(1 / 250, 1 / 250),
        metadata={"axes": "ZYX", "unit": "nm", "zunit": "micron", "spacing": 1},
    )
    stated = [
        {"name": name, "type": "space", "unit": unit}
        for name, unit in zip("zyx", ["micrometer", "nanometer", "nanometer"], strict=True)
    ]
    ome_zarr("c.zarr", x, stated, [1, 250, 250])
    for source in ("a.ome.tif", "b.tif", "c.zarr"):
        assert "spacing 4 1 1" in ok(cli, source, "-o", f"out-{source}", *QUICK)


@pytest.mark.parametrize("ome", [False, True])
def test_each_series_is_denoised_and_pyramids_follow(cli, ome):
    first, second = noisy(32, 40), noisy(5, 24, 28, dtype="uint16")
    with tifffile.TiffWriter("in.tif", ome=ome) as file:
        file.write(first, subifds=1 if ome else None)
        if ome:
            file.write(first[::2, ::2], subfiletype=1)
        file.write(second, metadata={"axes": "ZYX"})
    ok(cli, "in.tif", "-o", "out.tif", *QUICK)
    with tifffile.TiffFile("out.tif") as file:
        for series, x in zip(file.series, (first, second), strict=True):
            np.testing.assert_array_equal(series.asarray(), vx.denoise(x, model="tv"))
        if ome:
            np.testing.assert_array_equal(
                file.series[0].levels[1].asarray(), file.series[0].asarray()[::2, ::2]
            )
    assert "2 series" in refused(cli, "in.tif", "out.npy")


def test_a_stack_appended_page_by_page(cli):
    for page in (x := noisy(6, 24, 28)):
        tifffile.imwrite("in.tif", page, append=True)
    ok(cli, "in.tif", "-o", "apart.tif", *QUICK)
    ok(cli, "in.tif", "-o", "volume.tif", *QUICK, "--axes", "ZYX")
    np.testing.assert_array_equal(
        tifffile.imread("apart.tif", key=range(6)), vx.denoise(x, model="tv", batch_axis=0)
    )
    np.testing.assert_array_equal(tifffile.imread("volume.tif"), vx.denoise(x, model="tv"))


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("first", [False, True])
def test_a_tiff_with_a_thumbnail(cli, metadata, first):
    x, thumbnail = noisy(48, 56), np.dstack([noisy(9, 10)] * 3)
    with tifffile.TiffWriter("in.tif") as file:
        for data in (thumbnail, x) if first else (x, thumbnail):
            file.write(data, subfiletype=int(data is thumbnail), metadata=metadata)
    for target in ("out.tif", "out.png"):
        ok(cli, "in.tif", "-o", target, *QUICK)
    for found in (Image.open("out.png"), tifffile.imread("out.tif", key=int(first))):
        np.testing.assert_array_equal(found, vx.denoise(x, model="tv"))
    np.testing.assert_array_equal(tifffile.imread("out.tif", key=int(not first)), thumbnail)


@pytest.mark.parametrize("samples", [1, 3])
def test_a_tiff_with_no_photometric_tag(cli, samples):
    tifffile.imwrite("in.tif", x := np.dstack([noisy(24, 28, seed=i) for i in range(samples)]).squeeze())
    without_tag("in.tif", 262)
    for target in ("out.tif", "out.png"):
        ok(cli, "in.tif", "-o", target, *SAME)
        np.testing.assert_array_equal(tifffile.imread(target) if "tif" in target else Image.open(target), x)


def test_a_palette_with_alpha(cli):
    image = Image.fromarray(np.dstack([noisy(24, 28, seed=i) for i in range(3)])).quantize(50).convert("PA")
    image.putalpha(Image.fromarray(noisy(24, 28)))
    image.save("in.tif")
    ok(cli, "in.tif", "-o", "out.tif", *SAME)
    np.testing.assert_array_equal(Image.open("out.tif"), image.convert("RGBA"))


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_tag_that_is_not_ascii(cli, encoding):
    text = "© Musée".encode(encoding)
    tifffile.imwrite(
        "in.tif", noisy(24, 28), description=text, metadata=None, extratags=[(33432, "s", 0, text, True)]
    )
    ok(cli, "in.tif", "-o", "out.tif", *QUICK)
    ok(cli, "in.tif", "-o", "out.jpg", *QUICK)
    assert text in Path("out.tif").read_bytes()
    assert tifffile.TiffFile("out.tif").pages[0].description == "© Musée"


def test_lab_is_denoised_across_zero(cli):
    signed = np.dstack(
        [noisy(32, 40) // 2, *(np.random.default_rng(i).normal(0, 6, (32, 40)) for i in (0, 1))]
    )
    tifffile.imwrite("in.tif", signed.astype(np.int8).view(np.uint8), photometric="cielab")
    ok(cli, "in.tif", "-o", "out.tif", *QUICK)
    assert tifffile.imread("out.tif").view(np.int8)[..., 1:].std() < 3


GEO = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (34737, "s", 0, "UTM 33N|")]


@pytest.mark.parametrize(
    ("dtype", "marker"), [("float32", "-9999"), ("float64", "-3.4e38"), ("uint8", "0"), ("float32", "nan")]
)
def test_a_geotiff(cli, dtype, marker):
    x, hole = noisy(48, 56, dtype=dtype), np.random.default_rng(0).random((48, 56)) < 0.1
    x[hole] = float(marker)
    tifffile.imwrite("in.tif", x, metadata=None, extratags=[*GEO, (42113, "s", 0, marker)], tile=(16, 16))
    ok(cli, "in.tif", "-o", "out.tif", *QUICK)
    before, after = (tifffile.TiffFile(name).pages[0] for name in ("in.tif", "out.tif"))
    assert all(after.tags[code].value == before.tags[code].value for code, *_ in GEO)
    np.testing.assert_equal(float(after.tags[42113].value), float(marker))
    np.testing.assert_array_equal(after.asarray()[hole], x[hole])
    assert rmse(after.asarray()[~hole], 40 + 160 * scene(48, 56)[0].numpy()[~hole]) < 6.5
    assert "place on the map" in refused(cli, "in.tif", "out.nrrd")
    assert "place on the map" in refused(cli, "in.tif", "out.npy")


def ome_zarr(path, x, axes, scale=None, version="0.4", level="0", **more):
    dataset = {"path": level} | (
        {"coordinateTransformations": [{"type": "scale", "scale": scale}]} if scale else {}
    )
    pyramids = [
        {"axes": axes, "datasets": [dataset], **more} | ({} if version == "0.5" else {"version": version})
    ]
    attributes = (
        {"ome": {"version": version, "multiscales": pyramids}}
        if version == "0.5"
        else {"multiscales": pyramids}
    )
    group = zarr.create_group(path, zarr_format=3 if version == "0.5" else 2, attributes=attributes)
    group.create_array(level, data=x, chunks=(*[1] * (x.ndim - 2), 16, 16))
    return group


SPACE = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]


@pytest.fixture(params=["at once", "lazily"])
def either_way(request, monkeypatch):
    if request.param == "lazily":
        monkeypatch.setattr(reading, "_SMALL", 0)


@pytest.mark.parametrize("case", ["group scale", "channel", "0.3", "0.5", "nested level", "nested image"])
def test_ome_zarr_in_its_many_forms(cli, case, either_way):
    x, inner, spacing = noisy(2, 5, 24, 28), "0", (4, 1, 1)
    axes = [{"name": "c", "type": "channel"}, *SPACE]
    if case == "group scale":
        ome_zarr(
            "in.zarr",
            x,
            axes,
            [1, 2, 1, 1],
            coordinateTransformations=[{"type": "scale", "scale": [1, 1, 0.5, 0.5]}],
        )
    elif case == "channel":
        ome_zarr("in.zarr", x, [{"name": "channel", "type": "channel"}, *SPACE], [1, 4, 1, 1])
    elif case == "0.3":
        ome_zarr("in.zarr", x, list("czyx"), version="0.3")
        spacing = None
    elif case == "0.5":
        ome_zarr("in.zarr", x, axes, [1, 4, 1, 1], version="0.5")
    elif case == "nested level":
        ome_zarr("in.zarr", x, axes, [1, 4, 1, 1], level=(inner := "scale0/image"))
    else:
        zarr.create_group("in.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
        for name in "01":
            ome_zarr(f"in.zarr/{name}", x, axes, [1, 4, 1, 1])
        inner = "1/0"
    assert "axes CZYX" in ok(cli, "in.zarr", "-o", "out.zarr", *QUICK)
    after = zarr.open_group("out.zarr", mode="r")
    assert dict(after.attrs) == dict(zarr.open_group("in.zarr", mode="r").attrs) | {"torchvex": mock.ANY}
    np.testing.assert_array_equal(after[inner][:], vx.denoise(x, model="tv", channel_axis=0, spacing=spacing))


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("target", ["in.zarr", "other.zarr"])
def test_overwriting_a_store_keeps_what_else_it_held(cli, version, target, either_way):
    x = noisy(5, 24, 28)
    ome_zarr("in.zarr", x, SPACE, [1, 1, 1], version)
    old = (
        zarr.open_group(target)
        if target == "in.zarr"
        else ome_zarr(target, x[:2] * 0 + 7, SPACE, [1, 1, 1], version)
    )
    old.create_group("labels").create_array("cells/0", data=x > 100)
    old.create_group("tables", attributes={"tables": ["areas"]})
    old.attrs["note"] = "mine"
    Path(target, "README").write_text("kept")
    zarr.consolidate_metadata(target)
    ok(cli, "in.zarr", "-o", target, "--overwrite", *QUICK, "--dtype", "float32")
    after = zarr.open_group(target, mode="r")
    np.testing.assert_array_equal(after["labels/cells/0"][:], x > 100)
    np.testing.assert_array_equal(after["0"][:], vx.denoise(x, model="tv", dtype="float32"))
    assert (after["tables"].attrs["tables"], after.attrs["note"]) == (["areas"], "mine")
    assert Path(target, "README").read_text() == "kept"
    np.save("in.npy", x)
    assert "also holds labels, tables" in cli("denoise", "in.npy", "-o", target, "--overwrite", *QUICK)[2]


def test_a_new_ome_zarr(cli):
    x = noisy(2, 5, 24, 28)
    sizes = {
        "axes": "TZYX",
        "PhysicalSizeX": 0.5,
        "PhysicalSizeY": 0.5,
        "PhysicalSizeZ": 2,
        "TimeIncrement": 3,
    }
    tifffile.imwrite("in.ome.tif", x, metadata=sizes)
    ok(cli, "in.ome.tif", "-o", "out.ome.zarr", *SAME)
    (image,) = ngff_zarr.from_ngff_zarr("out.ome.zarr").images
    np.testing.assert_array_equal(image.data, x)
    assert (image.scale, image.axes_units["z"]) == ({"t": 3, "z": 2, "y": 0.5, "x": 0.5}, "micrometer")


@pytest.mark.skipif(sys.platform == "win32", reason="no modes, and no links")
@pytest.mark.parametrize("suffix", ["png", "zarr"])
def test_overwriting_keeps_the_mode_and_the_link(cli, suffix):
    x, real, link = noisy(24, 28), Path(f"real.{suffix}"), Path(f"link.{suffix}")
    Image.fromarray(x).save(real) if suffix == "png" else zarr.create_array(real, data=x)
    real.chmod(mode := 0o600 if suffix == "png" else 0o700)
    link.symlink_to(real)
    ok(cli, link, "-o", link, "--overwrite", *QUICK)
    assert (link.is_symlink(), real.stat().st_mode & 0o777) == (True, mode)
    np.testing.assert_array_equal(io.read(real).data, vx.denoise(x, model="tv"))


def test_faults_in_a_folder_get_a_line_each(cli, either_way):
    Path("in").mkdir()
    np.save("in/complex.npy", noisy(24, 28) * 1j)
    zarr.create_array("in/damaged.zarr", data=noisy(24, 28), chunks=(12, 14))
    Path("in/damaged.zarr/c/1/1").write_bytes(b"not a chunk")
    np.save("in/good.npy", noisy(24, 28))
    Path("in/self").symlink_to(".")
    status, _, error = cli("denoise", "in", "-o", "out", *QUICK)
    complex_line, damaged_line = error.splitlines()
    assert (status, sorted(os.listdir("out"))) == (1, ["good.npy", "good.npy.torchvex.json"])
    assert "complex.npy: it must hold real numbers" in complex_line
    assert "damaged.zarr: a chunk is damaged" in damaged_line


def test_output_redirected_under_cp1252(cli):
    np.save("in.npy", noisy(24, 28))
    command = [sys.executable, "-m", "torchvex", "denoise", "in.npy", "-o", "out.npy", *QUICK]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert done.returncode == 0
    assert all(b"compiling" in line for line in done.stderr.splitlines())
    assert b"out.npy" in done.stdout


def test_many_small_frames_share_a_model_and_a_pass(cli, monkeypatch, either_way):
    x, calls = noisy(60, 24, 28), []
    zarr.create_array("in.zarr", data=x, chunks=(1, 24, 28), dimension_names=["time", "y", "x"])
    vx.save(vx.create_model("tv", pretrained=True), "tv.safetensors")
    for module, name in ((forward, "denoise"), (loading, "resolve"), (overlap, "measure")):
        real = vars(module)[name]
        monkeypatch.setattr(module, name, lambda *a, f=real, n=name: calls.append(n) or f(*a))
    out = ok(cli, "in.zarr", "-o", "out.zarr", "--model", "tv.safetensors", "--no-joint")
    assert calls[:2] == ["resolve", "denoise"]
    assert calls[2:] in ([], ["denoise"])  # a lazy series is first checked on one frame
    assert "first of" not in out  # one estimate


def test_a_series_gets_one_estimate_and_goes_together(cli):
    random, clean = np.random.default_rng(0), 0.4 * scene(64, 64)[0].numpy()
    tifffile.imwrite(
        "in.tif", x := random.poisson(clean, (12, 64, 64)).astype("u2"), imagej=True, metadata={"axes": "TYX"}
    )
    status, out, error = cli("denoise", "in.tif", "-o", "rounded.tif")
    assert (status, error, "frames together" in out, "first of" in out) == (0, "", True, False)
    assert tifffile.imread("rounded.tif").mean() == pytest.approx(x.mean(), rel=0.05)
    ok(cli, "in.tif", "-o", "apart.tif", "--dtype", "float32", "--no-joint")
    assert "frames together" in ok(cli, "in.tif", "-o", "together.tif", "--dtype", "float32", "--temporal")
    errors = [
        rmse(found, clean) for found in (tifffile.imread("together.tif"), tifffile.imread("apart.tif"), x)
    ]
    assert errors[0] < errors[1] < errors[2] / 4
    tifffile.imwrite(
        "cuts.tif",
        np.stack([scene(64, 64, seed=i)[0] for i in range(6)]),
        imagej=True,
        metadata={"axes": "TYX"},
    )
    assert "frames apart" in ok(cli, "cuts.tif", "-o", "out.tif", *QUICK)
    np.save("plane.npy", x[0])
    assert "--axes TYX" in refused(cli, "plane.npy", "out.npy", "--temporal")


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_file_shows_progress_on_a_terminal(cli, monkeypatch, is_terminal):
    monkeypatch.setattr("torchvex.api.files._BAR_AFTER", 1e-9)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    np.save("in.npy", noisy(5, 24, 28))
    assert bool(cli("denoise", "in.npy", "-o", "out.npy", *QUICK)[2]) == is_terminal


def test_a_notice_does_not_draw_a_bar_that_is_not_due(capsys):
    with _progress.shown(100, after=60):
        tqdm.write("compiling")
    assert capsys.readouterr() == ("compiling\n", "")


def test_a_mask_from_a_file(cli):
    x, inside = noisy(2, 5, 24, 28), np.indices((5, 24, 28)).sum(0) < 30
    affine = np.diag([1.0, 1, 1, 1])
    nibabel.save(nibabel.Nifti1Image(x.T, affine), "in.nii")
    nibabel.save(nibabel.Nifti1Image(np.uint8(inside).T, affine), "brain.nii")
    Image.fromarray(inside[0]).save("plane.png")
    for name, mask in (("brain.nii", inside), ("plane.png", np.broadcast_to(inside[0], inside.shape))):
        ok(cli, "in.nii", "-o", "out.nii", *QUICK, "--mask", name, "--overwrite")
        changed = x != np.asarray(nibabel.load("out.nii").dataobj).T
        assert not changed[:, ~mask].any()
        assert changed[:, mask].mean() > 0.8
    nibabel.save(nibabel.Nifti1Image(np.uint8(inside).T, affine * [-1, 1, 1, 1]), "flipped.nii")
    assert "elsewhere in space" in refused(cli, "in.nii", "no.nii", "--mask", "flipped.nii")
    Image.fromarray(inside[0, :5]).save("small.png")
    assert "does not fit" in refused(cli, "in.nii", "no.nii", "--mask", "small.png")


def test_an_unknown_suffix_lists_what_we_read(cli):
    Path("a.oir").write_text(json.dumps("?"))
    assert all(suffix in refused(cli, "a.oir", "a.tif") for suffix in (".nrrd", ".fits", ".dcm", ".png"))


def test_every_real_file(cli, data):
    status, out, _ = cli("denoise", data / "real", "-o", "out", *QUICK)
    files = [path for path in (data / "real").glob("*/*") if path.suffix != ".txt"]
    assert (status, out.count(" -> ")) == (0, len(files))
    scan = pydicom.dcmread(data / "real/ct-head/20.dcm")
    assert rmse(pydicom.dcmread("out/ct-head/20.dcm").pixel_array, scan.pixel_array) < 10


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("fill", "dtype"), [(np.nan, "float32"), (np.nan, "float64"), (7, "uint8")])
def test_a_fill_value_is_kept(cli, version, fill, dtype, either_way):
    store = zarr.create_array(
        "in.zarr", shape=(48, 28), chunks=(24, 28), dtype="f4", fill_value=fill, zarr_format=version
    )
    store[:24] = noisy(24, 28)
    assert cli("denoise", "in.zarr", "-o", "out.zarr", *QUICK, "--dtype", dtype)[0] == 0
    after = zarr.open_array("out.zarr")
    np.testing.assert_array_equal([after.fill_value, after[-1, -1]], [fill, fill])


@pytest.mark.parametrize("version", ["0.6", "0.6.dev2", "1.0"])
def test_a_later_ome_zarr_is_refused_by_name(cli, version):
    pyramid = {"coordinateSystems": [{"name": "a", "axes": SPACE}], "datasets": [{"path": "0"}]}
    group = zarr.create_group("in.zarr", attributes={"ome": {"version": version, "multiscales": [pyramid]}})
    group.create_array("0", data=noisy(5, 24, 28))
    assert f"OME-Zarr {version}" in refused(cli, "in.zarr", "out.zarr")


@with_fixtures
@given(
    st.fixed_dictionaries(
        {},
        optional={
            **dict.fromkeys(["descrip", "aux_file", "intent_name"], st.text("abc ", max_size=12)),
            **dict.fromkeys(["cal_max", "toffset", "slice_duration", "intent_p1"], st.integers(0, 99)),
            **dict.fromkeys(["qform_code", "sform_code", "slice_code"], st.integers(1, 4)),
        },
    ),
    st.sampled_from([nibabel.Nifti1Image, nibabel.Nifti2Image]),
)
def test_every_field_of_a_nifti_is_kept(cli, fields, kind):
    folder, image = new_folder(), kind(noisy(4, 24, 28).T, np.diag([-1.0, 1, 2, 1]))
    for key, value in fields.items():
        image.header[key] = value
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"mine"))
    nibabel.save(image, folder / "a.nii")
    ok(cli, folder / "a.nii", "-o", folder / "b.nii", *QUICK)
    before, after = (nibabel.load(folder / name).header for name in ("a.nii", "b.nii"))
    assert after.binaryblock == before.binaryblock
    assert [one.content[:8] for one in after.extensions] == [b"mine", b"torchvex"]
