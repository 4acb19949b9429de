"""The noise of real instruments, with no settings. SciPy and NumPy make it, not the project's own classes."""

import warnings

import dask.array
import numpy as np
import pytest
import torch
from helpers import plan_of, rmse, scene
from pictures import blurred_noise, cells, discs, gain
from scipy import ndimage, stats
from skimage import data as samples

import torchvex as vx
from torchvex.noise import names, sampling
from torchvex.noise.measure import block_dct


def choose(image, **options):
    return plan_of(image, **options)


def test_widefield_noise_leaves_no_worms(random):
    clean = cells(192, 192)
    noise = 0.8 * blurred_noise(random, clean.shape, 0.9) + 0.3 * random.normal(size=clean.shape)
    x = clean + 0.12 * np.sqrt(clean) * noise
    out = vx.denoise(x)
    assert choose(x[None]).model.name == "vexnet2-any"
    assert gain(out, x, clean) > 8
    assert rmse(ndimage.laplace(out), ndimage.laplace(clean)) < 0.05 * ndimage.laplace(x).std()


@pytest.mark.parametrize("noise", ["auto", "speckle"])
@pytest.mark.parametrize("width", [0, 0.7, (0.6, 1.5)], ids=["white", "radar", "ultrasound"])
def test_speckle(random, noise, width):
    clean = discs(192, 192)
    amplitude = np.hypot(*(blurred_noise(random, clean.shape, width) for _ in range(2)))
    x = clean * amplitude / np.sqrt(np.pi / 2)
    out = vx.denoise(x, noise=noise)
    assert gain(out, x, clean) > 8
    assert out.mean() == pytest.approx(x.mean(), rel=0.02)


def test_a_ct_volume_with_bone(random):
    radius = np.hypot(*(np.indices((128, 128)) - 64))
    slice_ = np.select([radius < 46, radius < 54], [30 + (discs(128, 128) - 60) / 6, 1400], -1000)
    clean = ndimage.gaussian_filter(np.stack([slice_] * 6), (0, 0.8, 0.8))
    x = clean + 8 * blurred_noise(random, clean.shape, (0, 1, 1))
    out = vx.denoise(x.astype(np.float32))
    assert gain(out[:, radius < 42], x[:, radius < 42], clean[:, radius < 42]) > 6
    assert np.abs(out - x).max() < 6 * 8  # the skull's steep edges are no noise


def test_a_resampled_volume(random):
    small = discs(16, 32, 32)
    clean, x = (ndimage.zoom(v, (1, 2, 2), mode="reflect") for v in (small, random.normal(small, 15)))
    assert gain(vx.denoise(x), x, clean) > 6


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("lag", [0.35, 1])
def test_lag_along_scan_lines(random, axis, lag):
    clean, white = discs(160, 160), random.normal(0, 15, (160, 160))
    x = clean + (white + lag * np.roll(white, 1, axis)) / np.hypot(1, lag)
    assert vx.estimate_sigma(x) == pytest.approx(15, rel=0.15)
    assert gain(vx.denoise(x), x, clean) > 11


def test_stripes(random):
    clean = discs(160, 160)
    x = random.normal(clean, 10) + random.normal(0, 6, (160, 1))
    assert gain(vx.denoise(x), x, clean) > gain(vx.denoise(x, noise="white"), x, clean) + 3


def confocal(random, clean, photons):
    """With a photomultiplier's uneven pulses, clipped and rounded to 8 bits."""
    counts = random.poisson(clean * photons)
    pulses = random.gamma(3 * counts + 1e-9, 1 / 3)
    return np.uint8(np.rint(random.normal(pulses * 160 / photons, 1)).clip(0, 255))


@pytest.mark.parametrize("photons", [8, 40])
def test_repeats_of_one_field_get_the_same_treatment(random, photons):
    clean = cells(256, 256) ** 2
    shots = [confocal(random, clean, photons) for _ in range(4)]
    gains = [gain(vx.denoise(x, dtype="float32"), x, 160 * clean) for x in shots]
    assert min(gains) > 12
    assert np.ptp(gains) < 1


@pytest.mark.parametrize("detector", ["counting", "analogue"])
@pytest.mark.parametrize("peak", [0.1, 0.6])
def test_a_photon_starved_movie(random, detector, peak):
    rate = peak * cells(96, 96) * (1 + 0.3 * np.sin(np.arange(16) / 4))[:, None, None]
    counts = random.poisson(rate)
    x = counts if detector == "counting" else random.normal(random.gamma(2 * counts + 1e-9, 1 / 2), 0.03)
    apart, together = (vx.denoise(x, dtype="float32", **{axis: 0}) for axis in ("batch_axis", "time_axis"))
    assert gain(apart, x, rate) > 12
    assert gain(together, x, rate) > max(gain(apart, x, rate) + 3, 22)
    assert together.min() > -0.01
    assert together.mean() == pytest.approx(x.mean(), rel=0.15)


def head(random, sigma, shape=(160, 160)):
    inside = np.hypot(*(np.indices(shape[-2:]) - shape[-1] / 2)) < 0.35 * shape[-1]
    clean = discs(*shape) * inside
    return clean, stats.rice.rvs(clean / sigma, scale=sigma, random_state=random)


@pytest.mark.parametrize("sigma", [5, 15, 30])
def test_magnitude_mri(random, sigma):
    clean, x = head(random, sigma)
    air = ndimage.binary_erosion(clean == 0, iterations=3)
    assert vx.estimate_sigma(x) == pytest.approx(sigma, rel=0.1)
    assert vx.denoise(x)[air].mean() == pytest.approx(x[air].mean(), rel=0.05)
    for given in (None, sigma):
        out = vx.denoise(x, given, noise="rician")
        assert out[air].mean() < 0.25 * sigma
        assert abs((out - clean)[clean > 0].mean()) < 0.08 * sigma


@pytest.mark.parametrize("sigma", [None, 20])
@pytest.mark.parametrize("alpha", [False, True])
def test_grey_stored_as_rgb(random, sigma, alpha):
    grey = np.uint8(random.normal(discs(96, 96), 20).clip(0, 255))
    stored = np.dstack([grey] * 3 + [np.full_like(grey, 255)] * alpha)
    wanted = np.dstack([vx.denoise(grey, sigma)] * 3)
    assert np.abs(vx.denoise(stored, sigma, channel_axis=-1)[..., :3].astype(int) - wanted).max() <= 1


def test_coloured_marks_on_a_grey_picture_keep_their_colour(random):
    x = np.dstack([random.normal(discs(96, 96), 20)] * 3)
    x[5:9, 5:40] = 255, 0, 0
    out = vx.denoise(x, channel_axis=-1)
    np.testing.assert_allclose(np.diff(out), np.diff(x), atol=1e-3)
    assert rmse(out[20:, :, 1], discs(96, 96)[20:]) < 5


@pytest.mark.parametrize("sigma", [None, 15])
def test_rgba_as_an_array(random, sigma):
    rgb = np.uint8(random.normal(255 * scene(96, 96, channels=3).permute(1, 2, 0), 15).clip(0, 255))
    alpha = np.uint8(np.hypot(*np.indices((96, 96))))
    out = vx.denoise(np.dstack([rgb, alpha]), sigma, channel_axis=-1)
    np.testing.assert_array_equal(out, np.dstack([vx.denoise(rgb, sigma, channel_axis=-1), alpha]))


def test_a_noisy_fourth_channel_is_no_alpha(random):
    x = random.normal(discs(64, 64), 10, (4, 64, 64))
    assert rmse(vx.denoise(x, channel_axis=0)[3], discs(64, 64)) < 4


@pytest.mark.parametrize("model", [None, "dmttv", "vexnet-small"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_one_plane_stored_as_a_volume(random, model, axis):
    x = random.normal(discs(48, 56), 15)
    spacing = np.insert([0.5, 0.5], axis, 3)
    out = vx.denoise(np.expand_dims(x, axis), model=model, spacing=spacing)
    np.testing.assert_array_equal(out.squeeze(axis), vx.denoise(x, model=model))


@pytest.mark.parametrize("shape", [(128, 128), (131, 97)])
@pytest.mark.parametrize("balance", [(0.5, 1, 0.7), (0.6, 1, 0.6)])
@pytest.mark.parametrize("photons", [100, 5000])
def test_a_raw_bayer_mosaic(random, shape, balance, photons):
    light = samples.astronaut()[100 : 100 + shape[0], 150 : 150 + shape[1]] / 255 * balance
    colour = (np.indices(shape) % 2).sum(0)
    clean = photons * np.take_along_axis(light, colour[..., None], 2)[..., 0] + 64
    x = random.poisson(clean - 64) + random.normal(64, 2, shape)
    assert choose(x[None]).layout.is_mosaic
    assert gain(vx.denoise(x), x, clean) > (3 if photons == 100 else 0)


@pytest.mark.parametrize("name", ["camera", "brick", "text", "coins"])
def test_an_ordinary_picture_is_no_mosaic(random, name):
    image = getattr(samples, name)()
    assert not any(choose(x[None]).layout.is_mosaic for x in (image, random.normal(image, 10)))


HOLE = np.hypot(*(np.indices((128, 128)) - 64)) > 44  # most of the image


def filled_with(value, random):
    x = random.normal(discs(128, 128), 15)
    return np.where(HOLE, random.normal(0, 1e-6, x.shape) if value == "near zero" else value, x)


@pytest.mark.parametrize("value", [0, "near zero", -9999, -3.4e38, 9.97e36])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_region_without_data_stays(random, value, dtype):
    x, clean = filled_with(value, random).astype(dtype), discs(128, 128)
    out = vx.denoise(x)
    np.testing.assert_array_equal(out[HOLE], x[HOLE])
    assert vx.estimate_sigma(x) == pytest.approx(15, rel=0.1)
    assert gain(out[~HOLE], x[~HOLE], clean[~HOLE]) > 9


@pytest.mark.parametrize("form", ["mask", "masked array", "tiles", "dask", "tensor"])
def test_masked_pixels_stay_and_do_not_count(random, form):
    clean = discs(128, 128)
    x = random.normal(clean, np.where(HOLE, 1, 15))
    x[HOLE] += 500
    if form == "masked array":
        found = vx.denoise(np.ma.MaskedArray(x, HOLE, fill_value=-1))
        np.testing.assert_array_equal(found.mask, HOLE)
        assert found.fill_value == -1
        out = found.data
    else:
        given = {"dask": dask.array.from_array(x, 64), "tensor": torch.tensor(x)}.get(form, x)
        out = np.asarray(vx.denoise(given, mask=~HOLE, tile=64 if form in ("tiles", "dask") else None))
    np.testing.assert_array_equal(out[HOLE], x[HOLE])
    assert gain(out[~HOLE], x[~HOLE], clean[~HOLE]) > 10


def test_a_mask_may_have_only_the_spatial_axes(random):
    x = random.normal(size=(2, 128, 128, 3))
    out = vx.denoise(x, 1, "tv", batch_axis=0, channel_axis=3, mask=HOLE)
    np.testing.assert_array_equal((out != x).all((0, 3)), HOLE)
    with pytest.raises(ValueError, match="mask of shape"):
        vx.denoise(x[0, ..., 0], mask=HOLE[:5])


@pytest.mark.parametrize("share", [0.05, 0.2, 0.4])
def test_scattered_nan(random, share):
    clean = discs(128, 128)
    x = np.where(random.random(clean.shape) < share, np.nan, random.normal(clean, 15))
    out, good = vx.denoise(x), np.isfinite(x)
    np.testing.assert_array_equal(np.isfinite(out), good)
    assert gain(out[good], x[good], clean[good]) > 8


@pytest.mark.parametrize("kind", ["steps", "smooth"])
def test_photon_counts_over_a_range_of_a_million(random, kind):
    exponent = (discs(256, 256) - 60) / 140
    clean = 10 ** (6 * (exponent if kind == "steps" else ndimage.gaussian_filter(exponent, 12)))
    x = random.poisson(clean).astype(float)
    out = vx.denoise(x)
    assert gain(np.sqrt(out.clip(0)), np.sqrt(x), np.sqrt(clean)) > 2
    assert gain(out, x, clean) > -0.1


@pytest.mark.parametrize(("scale", "dtype"), [(1e-22, "f4"), (1e-22, "f8"), (1e-60, "f8"), (1e22, "f4")])
@pytest.mark.parametrize("noise", ["white", "correlated", "poisson"])
def test_the_scale_of_the_data_does_not_matter(random, scale, dtype, noise):
    clean = discs(128, 128)
    made = {
        "white": random.normal(clean, 15),
        "correlated": clean + 15 * blurred_noise(random, clean.shape, 0.8),
        "poisson": 4 * random.poisson((clean - 55) / 4).astype(float),
    }
    x = made[noise]
    assert rmse(vx.denoise((x * scale).astype(dtype)).astype(float) / scale, vx.denoise(x)) < 0.3
    assert (
        rmse(vx.denoise((x * scale).astype(dtype), 15 * scale).astype(float) / scale, vx.denoise(x, 15))
        < 0.01
    )


@pytest.mark.parametrize("name", ["grass", "gravel", "camera", "coffee", "chelsea", "astronaut", "page"])
def test_a_clean_photograph_is_almost_unchanged(name):
    x = getattr(samples, name)()[:300, :400]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        out = vx.denoise(x, channel_axis=-1 if x.ndim == 3 else None)
    assert rmse(out, x) < 2


def test_few_counts_in_an_integer_type(random):
    rate = 3 * cells(128, 128)
    x = random.poisson(rate).astype(np.uint16)
    with warnings.catch_warnings(action="error"):
        rounded = vx.denoise(x)
        exact = vx.denoise(x, dtype="float32")
    assert exact.dtype == np.float32
    assert np.abs(rounded - exact).max() < 1
    assert rounded.mean() == pytest.approx(exact.mean(), rel=0.01)
    assert gain(exact, x, rate) > gain(rounded, x, rate) + 5


def test_the_dtype_of_the_result(random):
    x = random.normal(discs(32, 32) * 2, 10)
    wanted = np.rint(vx.denoise(x, 10, "tv")).clip(0, 255)
    for given in (x, torch.tensor(x), dask.array.from_array(x)):
        for dtype in ("uint8", np.uint8, torch.uint8):
            out = np.asarray(vx.denoise(given, 10, "tv", dtype=dtype))
            assert out.dtype == np.uint8
            np.testing.assert_array_equal(out, wanted)
    x[0, 0] = np.nan
    with pytest.raises(ValueError, match="floating-point dtype"):
        vx.denoise(x, 10, "tv", dtype="uint8")


@pytest.mark.parametrize("options", [{"noise": "white"}, {"sigma": 0.1}])
def test_removing_almost_nothing_from_a_noisy_image_warns(random, options):
    x = discs(128, 128) + 15 * blurred_noise(random, (128, 128), 1.2)
    with pytest.warns(UserWarning, match="almost nothing"):
        vx.denoise(x, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        vx.denoise(x)
        vx.denoise(x, strength=0)


def test_the_coarsest_axis_goes_first(random):
    x = random.normal(discs(12, 30, 34), 15)
    wanted = vx.denoise(x, spacing=(4, 1, 1))
    np.testing.assert_array_equal(
        vx.denoise(x.transpose(1, 2, 0), spacing=(1, 1, 4)), wanted.transpose(1, 2, 0)
    )


def test_a_series_of_volumes_may_have_its_time_last(random):
    x = random.normal(discs(2, 24, 24), 15, (6, 2, 24, 24))
    out = vx.denoise(x, 15, time_axis=0, spacing=(3, 1, 1))
    np.testing.assert_allclose(out[1], vx.denoise(x[1], 15, spacing=(3, 1, 1)), atol=1e-3)  # six stay apart
    np.testing.assert_array_equal(
        vx.denoise(x.transpose(1, 2, 3, 0), 15, time_axis=3, spacing=(3, 1, 1)), out.transpose(1, 2, 3, 0)
    )


def test_progress(random, capsys):
    x = random.normal(size=(3, 20, 20))
    vx.denoise(x, 1, "tv", batch_axis=0)
    assert not capsys.readouterr().err
    vx.denoise(x, 1, "tv", batch_axis=0, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["poisson", "speckle"])
def test_noise_with_no_single_level_refuses_one(kind):
    with pytest.raises(ValueError, match="drop sigma"):
        vx.denoise(np.ones((8, 8)), 1, noise=kind)


@pytest.mark.parametrize("kind", ["white", "poisson", "correlated", "speckle", "rician"])
def test_each_class_measures_what_it_draws(kind):
    clean = torch.tensor(discs(192, 192) / 255, dtype=torch.float32).expand(24, 1, -1, -1)
    noisy, told = names.resolve(kind)._simulate(clean, torch.tensor(0.04), torch.Generator().manual_seed(0))
    actual = block_dct.mean_power(noisy - clean).sqrt().flatten()
    claimed = told.expand_as(clean).square().mean((1, 2, 3)).sqrt()
    measuring = names.resolve("correlated" if kind == "poisson" else kind)
    measured = torch.tensor([measuring._sigma(block_dct.of_channels(sampling.windows(x))) for x in noisy])
    assert (claimed / actual).median() == pytest.approx(1, abs=0.12)
    assert (measured / actual).median() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_correlated_noise_between_dense_edges(random, seed):
    clean = 255 * scene(160, 160, seed=seed)[0].numpy()
    x = clean + 12 * blurred_noise(random, clean.shape, 0.9)
    assert gain(vx.denoise(x), x, clean) > 2
    assert rmse(vx.denoise(clean), clean) < 0.5


@pytest.mark.parametrize("how", ["mask", "nan"])
def test_a_small_region_of_a_large_image_is_found(random, how):
    x = np.full((1, 4096, 4096), np.nan if how == "nan" else 0, np.float32)
    x[:, 3000:3064, 900:964] = random.normal(100, 5, (64, 64))
    plan = plan_of(x, mask=x != 0 if how == "mask" else None)
    assert plan.sigma.item() == pytest.approx(5, rel=0.1)


def test_plainly_white_noise_needs_no_pilot(monkeypatch):
    clean = np.kron(np.random.default_rng(0).uniform(50, 200, (4, 4)), np.ones((48, 48)))
    noisy = np.random.default_rng(1).normal(clean, 8)
    with monkeypatch.context() as patch:
        patch.setattr("torchvex.noise.select.plainly_white.is_certain", lambda *_: False)
        wanted = vx.estimate_noise(noisy)
    monkeypatch.setattr("torchvex.noise.select.pilot.run", None)
    assert vx.estimate_noise(noisy) == wanted
