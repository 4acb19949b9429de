"""MRC, against mrcfile's reader and validator."""

from pathlib import Path

import mrcfile
import nrrd
import numpy as np
import pytest
import SimpleITK
from files import QUICK, SAME, new_folder, noisy, with_fixtures
from helpers import ok
from hypothesis import given
from hypothesis import strategies as st

import torchvex as vx
from torchvex import io

STATISTICS = "dmin", "dmax", "dmean", "rms"
HEADERS = st.fixed_dictionaries(
    {},
    optional={
        **dict.fromkeys(["nxstart", "nystart", "nzstart"], st.integers(-99, 99)),
        **dict.fromkeys(["mx", "my", "mz"], st.integers(20, 60)),
        "cellb": st.tuples(*[st.integers(75, 105)] * 3),
        "origin": st.tuples(*[st.integers(-99, 99)] * 3),
        "ispg": st.sampled_from([1, 19]),
        "extra1": st.binary(min_size=8, max_size=8),
    },
)


def written(path, data, extended=b"", **header):
    with mrcfile.new(path, data) as file:
        file.voxel_size = 1.5
        file.add_label("mine")
        file.set_extended_header(np.frombuffer(extended, "V1"))
        for key, value in (header | {"exttyp": "SERI"}).items():
            file.header[key] = value


@with_fixtures
@given(HEADERS, st.permutations([1, 2, 3]), st.sampled_from(["i1", "<i2", ">u2", "<f2", ">f4"]), st.binary())
def test_every_field_is_kept(cli, header, order, dtype, extended):
    folder, x = new_folder(), (noisy(4, 24, 28) // 2).astype(dtype)
    written(
        folder / "a.mrc", x, extended, **header, **dict(zip(["mapc", "mapr", "maps"], order, strict=True))
    )
    assert cli("denoise", folder / "a.mrc", "-o", folder / "b.mrc", *QUICK)[0] == 0
    with mrcfile.open(folder / "a.mrc") as before, mrcfile.open(folder / "b.mrc") as after:
        for name in set(before.header.dtype.names) - {*STATISTICS, "nlabl", "label"}:
            assert before.header[name].tobytes() == after.header[name].tobytes(), name
        assert after.get_labels()[:-1] == before.get_labels() and "torchvex" in after.get_labels()[-1]
        assert after.extended_header.tobytes() == extended
        spacing = np.array(before.voxel_size.item())[np.subtract(order, 1)][::-1]
        np.testing.assert_allclose(after.data, vx.denoise(x, model="tv", spacing=tuple(spacing)), atol=1)
        data = np.float64(after.data)
        found = [after.header[name] for name in STATISTICS]
        np.testing.assert_allclose(found, [data.min(), data.max(), data.mean(), data.std()], rtol=1e-6)


def test_a_start_and_an_axis_order_become_a_placement(cli):
    header = {"nxstart": -21, "nystart": -12, "nzstart": 3, "mapc": 3, "mapr": 1, "maps": 2}
    written("a.mrc", noisy(4, 24, 28, dtype="f4"), **header)
    ok(cli, "a.mrc", "-o", "a.nrrd", *SAME)
    found = nrrd.read_header("a.nrrd")
    np.testing.assert_allclose(found["space origin"], 1.5e-7 * np.array([-12, 3, -21]))
    np.testing.assert_allclose(found["space directions"], 1.5e-7 * np.eye(3)[[2, 0, 1]])
    status, _, error = cli("denoise", "a.mrc", "-o", "a.tif", *SAME)
    assert (status, "does not keep the placement" in error) == (0, True)


@pytest.mark.parametrize(("shape", "letters"), [((2, 4, 24, 28), "TZYX"), ((4, 24, 28), "TYX")])
def test_a_stack_is_no_volume(cli, shape, letters):
    with mrcfile.new("a.mrc", noisy(*shape, dtype="f4")) as file:
        if len(shape) == 3:
            file.set_image_stack()
    assert f"axes {letters}" in ok(cli, "a.mrc", "-o", "b.mrc", *QUICK, "--dtype", "int16")
    assert (mrcfile.validate("b.mrc"), mrcfile.read("b.mrc").shape) == (True, shape)


@pytest.mark.parametrize("shape", [(24, 28), (4, 24, 28)])
def test_a_new_file_is_valid(cli, shape):
    np.save("a.npy", x := noisy(*shape))
    ok(cli, "a.npy", "-o", "a.mrc", *SAME)
    assert mrcfile.validate("a.mrc")
    np.testing.assert_array_equal(mrcfile.read("a.mrc"), x)


@pytest.mark.parametrize("shape", [(4, 24, 28), (4, 24, 28, 3)], ids=["unsigned bytes", "colours"])
def test_modes_that_only_older_programs_write(cli, shape):
    x = np.resize(noisy(4, 24, 28 * 3), shape)
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(x), "a.mrc")
    np.testing.assert_array_equal(io.read(Path("a.mrc")).data, x)
    ok(cli, "a.mrc", "-o", "b.mrc", *SAME)
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage("b.mrc")), x)
