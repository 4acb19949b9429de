"""Parts of files, against what each format's own library wrote."""

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st

from torchvex.data import stacks
from torchvex.io import on_demand
from torchvex.io.zarr import reading

VOLUME = np.random.default_rng(0).integers(0, 30000, (6, 40, 50), np.uint16)
GREY = {"photometric": "minisblack"}
WRITERS = {
    "plain.tif": lambda path: tifffile.imwrite(path, VOLUME, **GREY),
    "big-endian.tif": lambda path: tifffile.imwrite(path, VOLUME, byteorder=">", **GREY),
    "imagej.tif": lambda path: tifffile.imwrite(path, VOLUME, imagej=True, metadata={"axes": "ZYX"}),
    "strips.tif": lambda path: tifffile.imwrite(path, VOLUME, compression="zlib", rowsperstrip=7, **GREY),
    "tiles.ome.tif": lambda path: tifffile.imwrite(
        path, VOLUME, tile=(16, 16), compression="lzw", metadata={"axes": "ZYX"}
    ),
    "rows.npy": lambda path: np.save(path, VOLUME),
    "columns.npy": lambda path: np.save(path, np.asfortranarray(VOLUME)),
    "map.mrc": lambda path: mrcfile.write(path, VOLUME),
    "store.zarr": lambda path: zarr.create_array(path, data=VOLUME, chunks=(2, 16, 16)),
}


@pytest.fixture(autouse=True)
def _all_files_are_large(monkeypatch):
    monkeypatch.setattr(on_demand, "LARGE", 0)
    monkeypatch.setattr(reading, "_SMALL", 0)


def sides(length):
    return st.tuples(st.integers(0, length - 1), st.integers(1, 60)).map(lambda two: slice(two[0], sum(two)))


@pytest.mark.parametrize("name", WRITERS)
def test_any_box_is_read_from_the_file(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    (planes,) = stacks.open_file(path, 1, 2)
    (volume,) = stacks.open_file(path, 1, 3)
    assert not isinstance(planes.picture.data, np.ndarray)
    assert (planes.shape, volume.shape) == ((1, 6, 40, 50), (1, 1, 6, 40, 50))

    @given(sides(6), sides(40), sides(50))
    def check(z, y, x):
        np.testing.assert_array_equal(planes.read(z.start, (y, x))[0], VOLUME[z.start, y, x])
        np.testing.assert_array_equal(volume.read(0, (z, y, x))[0], VOLUME[z, y, x])

    check()


@pytest.mark.parametrize("name", ["plain.tif", "strips.tif", "rows.npy", "map.mrc"])
def test_a_file_that_is_cut_short_is_refused_at_once(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(ValueError, match="cannot read"):
        stacks.open_file(path, 1, 2)


def test_channels_frames_and_colours_keep_apart(tmp_path, random):
    movie = random.integers(0, 999, (2, 3, 2, 8, 9), np.uint16)
    tifffile.imwrite(tmp_path / "movie.tif", movie, imagej=True, metadata={"axes": "TZCYX"})
    _, second = stacks.open_file(tmp_path / "movie.tif", 1, 2)
    np.testing.assert_array_equal(second.read(4)[0], movie[1, 1, 1])
    photo = random.integers(0, 255, (8, 9, 3), np.uint8)
    tifffile.imwrite(tmp_path / "photo.tif", photo)
    np.testing.assert_array_equal(
        stacks.open_file(tmp_path / "photo.tif", 3, 2)[0].read(0), photo.transpose(2, 0, 1)
    )
    grey = stacks.open_file(tmp_path / "photo.tif", 1, 2)[0].read(0)[0]
    np.testing.assert_allclose(grey, photo @ [0.299, 0.587, 0.114], rtol=1e-5)


def test_no_data_and_what_is_outside_a_mask_are_nan(tmp_path):
    image = np.ones((4, 5), np.float32)
    image[0, :3] = -9999, np.nan, -3.4e38
    tifffile.imwrite(tmp_path / "a.tif", image, extratags=[(42113, "s", 0, "-9999")])
    np.save(tmp_path / "mask.npy", np.arange(20).reshape(4, 5) < 15)
    (stack,) = stacks.open_file(tmp_path / "a.tif", 1, 2)
    known = stack.masked(tmp_path / "mask.npy").read(0).isfinite().flatten()
    assert known.nonzero().flatten().tolist() == list(range(3, 15))
    np.save(tmp_path / "mask.npy", np.ones((5, 5)))
    with pytest.raises(ValueError, match="does not fit"):
        stack.masked(tmp_path / "mask.npy")
