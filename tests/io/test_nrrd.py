"""NRRD and MetaImage, against pynrrd's and SimpleITK's readers."""

import gzip
import os
import sys
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
from files import QUICK, SAME, new_folder, noisy, with_fixtures
from helpers import ok
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import torchvex as vx
from torchvex import io

TURNS = st.integers(0, 999).map(lambda seed: Rotation.random(1, seed).as_matrix()[0])
POINTS = st.lists(st.floats(-99, 99), min_size=3, max_size=3).map(np.array)
WORDS = st.text("abc XYZ:=#", min_size=1, max_size=12).map(lambda text: f"a{text}z")
HEADERS = st.fixed_dictionaries(
    {
        "space": st.sampled_from(
            ["right-anterior-superior", "LAS", "left-posterior-superior", "scanner-xyz"]
        ),
        "space directions": TURNS.map(lambda turn: turn * [[1], [1], [2]]),
        "space origin": POINTS,
        "encoding": st.sampled_from(["raw", "gzip", "bzip2"]),
    },
    optional={
        "measurement frame": TURNS,
        "space units": st.just(["mm"] * 3),
        "kinds": st.just(["space"] * 3),
        "centerings": st.just(["cell", "cell", "node"]),
        "thicknesses": st.just([np.nan, np.nan, 2.5]),
        "labels": st.just(["left to right", "", "up"]),
        "old min": st.floats(-9, 9),
        "min": st.just(-7.0),
        **dict.fromkeys(["content", "sample units", "DWMRI_b-value"], WORDS),
    },
)


def geometry(path):
    image = SimpleITK.ReadImage(str(path))
    return np.concatenate([image.GetOrigin(), image.GetSpacing(), image.GetDirection()])


@with_fixtures
@given(HEADERS, st.sampled_from(["u1", "<i2", ">u2", "<f4", ">f8"]), st.sampled_from([".nrrd", ".nhdr"]))
def test_every_field_is_kept(cli, header, dtype, suffix):
    folder, x = new_folder(), noisy(4, 24, 28, dtype=dtype)
    nrrd.write(str(source := folder / f"a{suffix}"), x, dict(header), index_order="C")
    ok(cli, source, "-o", folder / "b.nrrd", *QUICK)
    data, after = nrrd.read(str(folder / "b.nrrd"), index_order="C")
    np.testing.assert_allclose(data, vx.denoise(x, model="tv", spacing=(2, 1, 1)), atol=1e-3)
    before = nrrd.read_header(str(source))
    assert after.pop("torchvex")
    before.pop("data file", None)
    before |= {"min": data.min()} if "min" in before else {}
    np.testing.assert_equal({**after, "endian": None}, {**before, "endian": None})
    assert cli("denoise", source, "-o", folder / "b.mha", *SAME)[0] == 0
    nrrd.write(str(folder / "raw.nrrd"), x, header | {"encoding": "raw"}, index_order="C")  # ITK has no bzip2
    np.testing.assert_allclose(geometry(folder / "b.mha"), geometry(folder / "raw.nrrd"), atol=1e-6)


def by_hand(path, *lines, values=b""):
    start = "NRRD0005", "type: unsigned char", "dimension: 3", "sizes: 28 24 4"
    Path(path).write_bytes("\n".join([*start, *lines, "", ""]).encode() + values)


def test_text_that_pynrrd_would_change(cli):
    lines = "# by Zoë", "spacings: 2 2 8", 'units: "µm" "µm" "µm"', "centers: cell cell node", "a:type:=山: 1"
    by_hand("a.nrrd", *lines, "type:=mine", "Encoding: RAW", values=noisy(4, 24, 28).tobytes())
    ok(cli, "a.nrrd", "-o", "b.nrrd", *QUICK)
    after = Path("b.nrrd").read_bytes().partition(b"\n\n")[0].decode().splitlines()
    assert {*lines, "type:=mine"} <= set(after)
    ok(cli, "a.nrrd", "-o", "b.nii", *QUICK)
    np.testing.assert_allclose(nibabel.load("b.nii").header.get_zooms(), [0.002, 0.002, 0.008])


@pytest.mark.parametrize("way", ["hex", "text", "skips", "at the end", "members", "list", "pattern"])
def test_every_way_to_store_values(tmp_path, way):
    x = noisy(4, 24, 28)
    for z, plane in enumerate(x):
        (tmp_path / f"{z:02}.raw").write_bytes(plane.tobytes())
    *lines, values = {
        "hex": ("encoding: hex", x.tobytes().hex("\n", 32).encode()),
        "text": ("encoding: text", " ".join(map(str, x.ravel())).encode()),
        "skips": (
            "encoding: gz",
            "line skip: 1",
            "byte skip: 3",
            b"a\n" + gzip.compress(b"123" + x.tobytes()),
        ),
        "at the end": ("encoding: raw", "byte skip: -1", b"anything" + x.tobytes()),
        "members": ("encoding: gzip", b"".join(gzip.compress(plane.tobytes()) for plane in x)),
        "list": ("encoding: raw", "data file: LIST", *(f"{z:02}.raw" for z in range(4)), b""),
        "pattern": ("encoding: raw", "data file: %02d.raw 0 3 1", b""),
    }[way]
    by_hand(tmp_path / "a.nrrd", *lines, values=values)
    np.testing.assert_array_equal(io.read(tmp_path / "a.nrrd").data, x)


@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_list_of_volumes_on_any_axis(cli, place):
    x = noisy(5, 4, 24, 28, dtype="float32")
    header = {
        "space": "LPS",
        "space directions": np.insert(np.diag([1.0, 1, 2]), place, np.nan, 0),
        "kinds": [*["space"] * place, "list", *["space"] * (3 - place)],
        "modality": "DWMRI",
    }
    nrrd.write("a.nrrd", np.moveaxis(x.T, 3, place), header)
    ok(cli, "a.nrrd", "-o", "b.nrrd", *QUICK)
    wanted = vx.denoise(x, model="tv", channel_axis=0, spacing=(2, 1, 1))
    np.testing.assert_allclose(np.moveaxis(nrrd.read("b.nrrd")[0], place, 3).T, wanted, atol=1e-3)
    ok(cli, "a.nrrd", "-o", "b.mha", *SAME)
    ok(cli, "b.mha", "-o", "c.nrrd", *SAME)
    image = SimpleITK.ReadImage("c.nrrd")
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(image), np.moveaxis(x, 0, -1))
    assert image.GetMetaData("modality") == "DWMRI"


@pytest.mark.parametrize("shape", [(24, 28), (2, 4, 24, 28)])
def test_a_new_file_opens_in_itk(cli, shape):
    image = SimpleITK.GetImageFromArray(x := noisy(*shape), isVector=False)
    image.SetSpacing([0.5, 2, 3, 4][: x.ndim])
    image.SetOrigin([1, 2, 3, 0][: x.ndim])
    SimpleITK.WriteImage(image, "a.mha")
    ok(cli, "a.mha", "-o", "a.nrrd", *SAME)
    np.testing.assert_allclose(geometry("a.nrrd"), geometry("a.mha"))
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage("a.nrrd")), x)


@pytest.mark.skipif(sys.platform != "linux", reason="names are always Unicode")
def test_a_detached_metaimage_in_a_folder_that_is_not_utf8(tmp_path):
    (tmp_path / "a").mkdir()
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(x := noisy(24, 28)), tmp_path / "a/b.mhd")
    folder = (tmp_path / "a").rename(tmp_path / os.fsdecode(b"\xe9"))
    np.testing.assert_array_equal(io.read(folder / "b.mhd").data, x)
