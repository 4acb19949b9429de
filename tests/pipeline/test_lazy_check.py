"""Lazy data gets the warnings that it would get in memory."""

import warnings

import dask.array
import numpy as np
import pytest
import zarr
from pictures import denoised, spots

import torchvex as vx
from torchvex.io.zarr import reading


def with_a_lost_spot(random, shape, place):
    """The model `heat` blurs it away. It lies outside the pieces that are checked at once."""
    x = np.float32(random.normal(100, 1, shape))
    x[place[:-2]] += 30 * spots(shape[-2:], [place[-2:]], 1.2)
    return x


SETTINGS = {"model": "heat", "preserve": False}


@pytest.mark.parametrize("sigma", [None, 1.0])
@pytest.mark.parametrize(
    ("shape", "place", "axes"),
    [((700, 600), (650, 40), {}), ((12, 64, 64), (11, 20, 30), {"batch_axis": 0})],
    ids=["chunks", "frames"],
)
def test_each_chunk_is_checked_as_it_is_computed(random, sigma, shape, place, axes):
    x = with_a_lost_spot(random, shape, place)
    _, wanted = denoised(x, sigma=sigma, **SETTINGS, **axes)
    with warnings.catch_warnings(action="error"):
        lazy = vx.denoise(dask.array.from_array(x, 200), sigma, **SETTINGS, **axes)
    with pytest.warns(UserWarning) as said:
        lazy.compute()
        lazy.compute()
    assert str(place[-2:]) in wanted
    assert [str(one.message) for one in said] == [wanted]


def test_the_command_checks_each_chunk_as_it_writes_it(cli, random, monkeypatch):
    x = with_a_lost_spot(random, (12, 64, 64), (11, 20, 30))
    zarr.create_array("in.zarr", data=x, chunks=(1, 64, 64), dimension_names=["time", "y", "x"])
    words = "denoise", "in.zarr", "-o", "out.zarr", "--model", "heat", "--no-preserve", "--overwrite"
    _, _, in_memory = cli(*words)
    monkeypatch.setattr(reading, "_SMALL", 0)
    _, _, lazily = cli(*words)
    assert "in image 11, signal is missing" in in_memory
    assert lazily == in_memory
