"""A value that is no measurement does not steer the estimate, and stays as it is."""

import dask.array
import numpy as np
import pytest
import tifffile
import xarray
from helpers import rmse
from pictures import cells, denoised, discs, gain
from scipy import ndimage

import torchvex as vx
from torchvex.noise.sampling import Sample


def detector(random, photons):
    """Return the truth, counts, and where the detector has neither a gap nor a dead pixel."""
    clean = photons * cells(112, 112) / 0.3
    is_live = random.random(clean.shape) > 0.002
    is_live[50:57] = is_live[:, 80:82] = False
    return clean, random.poisson(clean), is_live


@pytest.mark.parametrize(
    ("dtype", "gap", "dead", "photons"),
    [
        ("u4", 2**32 - 1, 2**32 - 2, 10),
        ("u2", 65535, 65535, 0.5),
        ("u2", 65535, 0, 4000),
        ("u1", 255, 255, 10),
        ("i2", -32768, 32767, 10),
        ("i4", -1, -2, 10),
        ("i4", -1, -1, 1),
        ("f4", -1, -2, 3),
        ("f4", -9999, -9999, 10),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, dask.array.from_array])
def test_gaps_and_dead_pixels_are_as_with_a_mask(random, dtype, gap, dead, photons, form):
    clean, counts, is_live = detector(random, photons)
    x = np.where(is_live, counts, dead)
    x[50:57] = x[:, 80:82] = gap
    x = x.astype(dtype)
    result, _ = denoised(form(x))
    masked, _ = denoised(x, mask=is_live)
    np.testing.assert_array_equal(result[~is_live], x[~is_live])
    assert not np.isin(result[is_live], [gap, dead]).any()
    assert rmse(result[is_live], clean[is_live]) < 1.05 * rmse(masked[is_live], clean[is_live])
    assert gain(result[is_live], x[is_live], clean[is_live]) > 4


def test_gaps_stay_when_sigma_is_given(random):
    x = random.normal(discs(64, 64), 10).round().astype(np.uint16)
    x[:, 30] = 65535
    np.testing.assert_array_equal(denoised(x, sigma=10)[0], denoised(x, sigma=10, mask=x < 65535)[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda random: random.normal(1.4 * discs(96, 96) - 70, 20).round().clip(0, 255).astype("u1"),
        lambda random: random.normal(discs(96, 96) / 60, 0.8).round().astype("i2"),
        lambda random: 40 * random.poisson(discs(96, 96) / 100).astype("u2"),
        lambda random: (random.poisson(0.2, (96, 96)) * random.normal(40, 2, (96, 96))).astype("u2"),
    ],
    ids=["clipped", "the tail of the noise", "counts with a gain", "even pulses"],
)
def test_measurements_at_an_end_of_the_range_are_no_fill_values(random, make):
    x = make(random)
    assert not np.isin(x, Sample(x[None]).fill_values).any()


@pytest.mark.parametrize("empty", [0, 255])
def test_an_empty_channel_leaves_the_others_as_they_are_alone(random, empty):
    x = random.normal([discs(80, 80), discs(80, 80), discs(80, 80)], 15).round().clip(0, 255).astype("f4")
    x[2] = empty
    result, _ = denoised(x, channel_axis=0)
    np.testing.assert_allclose(result[:2], denoised(x[:2], channel_axis=0)[0], atol=0.01)
    assert (result[2] == empty).all()


def test_empty_planes_do_not_set_a_volumes_level(random):
    x = np.zeros((60, 40, 40))
    x[28:31] = random.normal(discs(3, 40, 40), 12)
    assert vx.estimate_sigma(x) == pytest.approx(12, rel=0.1)
    assert not denoised(x)[0][x == 0].any()


def heights(random, fill_value, dtype):
    """Return a terrain whose plain lies at the fill value, with a gap."""
    clean = (discs(80, 80) - 60) / 10 + fill_value
    x = random.normal(clean, 3)
    x = (x if dtype == "f4" else x.round()).astype(dtype)
    x[x == fill_value] += 1
    x[:10, ::2] = fill_value
    return clean, x


@pytest.mark.parametrize(
    "attributes",
    [
        {"_FillValue": 7},
        {"missing_value": np.array([-1000, 7])},
        {"nodatavals": (7.0,)},
        {"NoData": "7"},
        {"_FillValue": np.nan, "missing_value": b"7.0"},
    ],
    ids=str,
)
def test_a_declared_fill_value_of_any_spelling(random, attributes):
    clean, x = heights(random, 7, "i2")
    result = vx.denoise(xarray.DataArray(x, attrs=attributes)).values
    np.testing.assert_array_equal(result == 7, x == 7)
    is_plain = (clean == 7) & (x != 7)
    assert rmse(result[is_plain], 7) < 1.5


def test_a_fill_value_is_matched_in_the_images_precision(random):
    _, x = heights(random, 0.1, "f4")
    result = vx.denoise(xarray.DataArray(x, attrs={"_FillValue": 0.1})).values
    np.testing.assert_array_equal(result == np.float32(0.1), x == np.float32(0.1))


@pytest.mark.parametrize("spelling", ["7", " 7.000000 ", "7,0", "7e0"])
def test_a_geotiffs_fill_value(cli, random, spelling):
    _, x = heights(random, 7, "i2")
    tifffile.imwrite("in.tif", x, extratags=[(42113, "s", 0, spelling)])
    assert cli("denoise", "in.tif", "-o", "out.tif")[0] == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif") == 7, x == 7)


@pytest.mark.parametrize(("version", "dtype"), [(2, "i2"), (3, "i2"), (3, "f4")])
def test_the_fill_value_of_a_store_that_xarray_wrote(cli, random, version, dtype):
    _, x = heights(random, 7, dtype)
    dataset = xarray.Dataset({"z": (("y", "x"), np.where(x == 7, np.nan, x))})
    encoding = {"z": {"_FillValue": 7, "dtype": dtype}}
    dataset.to_zarr("in.zarr", zarr_format=version, encoding=encoding, consolidated=False)
    assert cli("denoise", "in.zarr/z", "-o", "out.zarr")[0] == 0
    np.testing.assert_array_equal(dask.array.from_zarr("out.zarr") == 7, x == 7)


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("shape", [(12, 64, 64), (128, 128)], ids=str)
def test_air_does_not_set_a_magnitude_scans_level(random, coils, shape):
    is_head = np.hypot(*(np.indices(shape)[-2:] - shape[-1] / 2)) < 0.37 * shape[-1]
    parts = random.normal(0, 25, (2 * coils, *shape))
    parts[0] += 6 * discs(*shape) * is_head
    assert vx.estimate_sigma(np.linalg.norm(parts, axis=0)) == pytest.approx(25, rel=0.1)


@pytest.mark.parametrize("noise", ["white", "stripes"])
def test_hot_pixels_are_named_and_the_noise_around_them_goes(random, noise):
    clean = 100 + 100 * cells(160, 160)
    x = random.normal(clean, 6) + (noise == "stripes") * random.normal(0, 3, (160, 1))
    is_hot = random.random(x.shape) < 0.002
    result, said = denoised(x + is_hot * random.uniform(80, 600, x.shape))
    without, quiet = denoised(x)
    assert "hot pixels" in said
    assert "hot pixels" not in quiet
    assert (result - clean)[is_hot].min() > 60
    is_beside = ndimage.binary_dilation(is_hot, iterations=3) & ~is_hot
    for region in (is_beside, ~is_hot):
        assert rmse(result[region], clean[region]) < 1.25 * rmse(without[region], clean[region])


@pytest.mark.parametrize("photons", [0.08, 0.12, 0.2])
def test_single_photons_are_not_hot_pixels(random, photons):
    rate = 2 * photons * np.linspace(0, 1, 128) * np.ones((128, 1))
    x = random.normal(random.gamma(2 * random.poisson(rate) + 1e-9, 1 / 2), 0.03)
    result, said = denoised(x)
    assert "hot pixels" not in said
    assert gain(result, x, rate) > 18
