"""With no settings, what is measured on a result is what the input holds."""

import dask.array
import numpy as np
import pytest
import torch
from helpers import rmse
from pictures import blurred_noise, denoised, discs, gain, spots
from scipy import ndimage
from skimage import data as samples

import torchvex as vx

STRIPES = [np.s_[..., 8:40], np.s_[..., 56:88], np.s_[..., 104:136]]


def stripes(*levels, height=96):
    return np.repeat(levels, 48)[None].repeat(height, 0)


@pytest.mark.parametrize("levels", [(0.02, 0.3, 0.6), (0.6, 1.4, 200), (3.5, 20000, 7.5)])
@pytest.mark.parametrize("dtype", [np.uint16, np.int32])
def test_counts_keep_each_regions_mean(random, levels, dtype):
    counts = random.poisson(stripes(*levels)).astype(dtype)
    result, _ = denoised(counts)
    unrounded, _ = denoised(counts, dtype="float32")
    assert result.dtype == dtype
    for region, level in zip(STRIPES, levels, strict=True):
        assert abs(result[region].mean() - unrounded[region].mean()) < level**0.5 / 20
        assert result[region].mean() == pytest.approx(counts[region].mean(), abs=level**0.5 / 10)


@pytest.mark.parametrize("sigma", [0.6, 2, 6, 9])
@pytest.mark.parametrize("is_told", [False, True])
def test_rounding_shifts_no_mean_by_a_twentieth_of_sigma(random, sigma, is_told):
    x = random.normal(stripes(60.4, 120.6, 180.35), sigma).round().astype(np.uint8)
    told = {"sigma": sigma} if is_told else {}
    shifts = denoised(x, **told)[0] - denoised(x, dtype="float32", **told)[0]
    assert max(abs(shifts[region].mean()) for region in STRIPES) < sigma / 20


@pytest.mark.parametrize("width", [0, 0.8], ids=["white", "correlated"])
def test_wide_noise_is_rounded_plainly(random, width):
    x = (1000 + 4 * discs(96, 96) + 25 * blurred_noise(random, (96, 96), width)).round().astype(np.uint16)
    np.testing.assert_array_equal(denoised(x)[0], denoised(x, dtype="float32")[0].round())


@pytest.mark.parametrize("how", ["tiles", "dask", "tensor", "batch"])
def test_the_dither_does_not_depend_on_how_the_image_is_cut(random, how):
    x = random.poisson(discs(150, 171) / 100).astype(np.uint8)
    wanted, _ = denoised(x)
    found = {
        "tiles": lambda: denoised(x, tile=50)[0],
        "dask": lambda: denoised(dask.array.from_array(x, 60), tile=64)[0],
        "tensor": lambda: denoised(torch.tensor(x))[0],
        "batch": lambda: denoised(np.stack([x[::-1], x]), batch_axis=0)[0][1],
    }[how]()
    assert np.mean(found != wanted) < 2e-3  # where the floats differ in their last digits, at a threshold


@pytest.mark.parametrize("axes", [{"batch_axis": 0}, {"time_axis": 0, "joint": False}, {}], ids=str)
def test_a_mean_over_frames_does_not_keep_the_dither(random, axes):
    x = random.poisson(2.5, (16, 40, 40)).astype(np.uint8)
    shifts = denoised(x, **axes)[0] - denoised(x, dtype="float32", **axes)[0]
    assert shifts.mean(0).std() < 0.4 * shifts.std()


@pytest.mark.parametrize("width", [0.6, 1.2, 2.5])
@pytest.mark.parametrize("grain", [0, 0.8], ids=["white", "correlated"])
def test_spots_of_seven_standard_errors_keep_their_light(random, width, grain):
    shape = 224, 224
    peaks = spots(shape, [(y, x) for y in range(16, 224, 32) for x in range(16, 224, 32)], width)
    one = peaks[:32, :32]
    standard_error = ndimage.correlate(blurred_noise(random, shape, grain), one).std() / np.square(one).sum()
    x = 100 + 7 * standard_error * peaks + blurred_noise(random, shape, grain)

    def light(image):
        return np.polyfit(peaks.ravel(), image.ravel(), 1)[0]

    assert 0.88 < light(denoised(x)[0]) / light(x) < 1.05
    assert light(denoised(x, preserve=False)[0]) < light(denoised(x)[0])


@pytest.mark.parametrize("name", ["camera", "brick", "grass"])
def test_preserve_puts_no_noise_back_into_texture(random, name):
    clean = np.float64(getattr(samples, name)()[100:292, 150:342])
    x = random.normal(clean, 25)
    assert gain(vx.denoise(x, 25), x, clean) > gain(vx.denoise(x, 25, preserve=False), x, clean) - 0.1


def speckled(random, clean, looks, grain):
    parts = [blurred_noise(random, clean.shape, grain) for _ in range(2 * looks)]
    return clean * np.square(parts).mean(0)


@pytest.mark.parametrize(("looks", "grain"), [(1, 0), (4, 0), (4, 0.8)])
@pytest.mark.parametrize("noise", ["auto", "speckle", "gamma"])
def test_dark_water_beside_land_keeps_its_mean(random, looks, grain, noise):
    is_water = discs(128, 128) <= 100
    clean = np.where(is_water, 0.01, 1)
    x = speckled(random, clean, looks, grain)
    result, _ = denoised(x, noise=noise)
    for region in (is_water, ~is_water):
        assert result[region].mean() == pytest.approx(x[region].mean(), rel=0.1)
        assert rmse(result[region], clean[region]) < 0.4 * rmse(x[region], clean[region])


@pytest.mark.parametrize("photons", [20, 200, 5000])
def test_a_dim_region_beside_a_bright_one_keeps_its_photons(random, photons):
    is_dim = discs(128, 128) <= 100
    x = np.float32(random.poisson(photons * np.where(is_dim, 0.01, 1)))
    assert denoised(x)[0][is_dim].mean() == pytest.approx(x[is_dim].mean(), rel=0.1)


@pytest.mark.parametrize("photons", [0.08, 0.2, 0.5])
@pytest.mark.parametrize("is_uneven", [False, True], ids=["counts", "pulses"])
def test_a_dark_region_keeps_its_mean_below_one_photon_a_pixel(random, photons, is_uneven):
    clean = stripes(photons, photons / 20, photons, height=144)
    counts = np.float32(random.poisson(clean))
    noisy = np.float32(random.gamma(3 * counts + 1e-9, 1 / 3)) if is_uneven else counts
    result, _ = denoised(noisy)
    for region in STRIPES:
        assert result[region].mean() == pytest.approx(
            noisy[region].mean(), abs=float(noisy[region].std()) / 10
        )
    blurs = [ndimage.gaussian_filter(noisy, width) for width in (1, 2, 3, 4, 6, 8)]
    assert rmse(result, clean) < min(rmse(blurred, clean) for blurred in blurs)


def test_binning_leaves_a_bright_line_sharp_and_another_channel_alone(random):
    clean = np.full((2, 128, 128), 0.1)
    clean[0, :, 61] = 30
    noisy = np.float32([random.poisson(clean[0]), random.normal(discs(128, 128), 10)])
    result, _ = denoised(noisy, channel_axis=0)
    assert result[0, :, 61].mean() > 27  # bins of 2² would halve it
    assert result[0, :, [58, 64]].mean() < 0.5
    np.testing.assert_allclose(result[1], denoised(noisy[1])[0], atol=0.01)


@pytest.mark.parametrize("shape", [(700, 67), (10, 96, 75)], ids=["plane", "volume"])
def test_bins_do_not_depend_on_the_tiles(random, shape):
    clean = np.broadcast_to(np.where(np.arange(shape[-2]) % 90 < 45, 0.3, 0.03)[:, None], shape)
    noisy = np.float32(random.poisson(clean))
    whole, _ = denoised(noisy, noise="poisson")
    assert rmse(whole, clean) < rmse(noisy, clean) / 6
    np.testing.assert_allclose(denoised(noisy, noise="poisson", tile=100)[0], whole, atol=2e-3)
