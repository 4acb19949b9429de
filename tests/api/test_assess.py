"""`assess`, the check that `denoise` makes of itself, and `preserve`."""

import dask.array
import numpy as np
import pytest
import torch
from pictures import blurred_noise, denoised, discs, gain, spots
from PIL import Image
from scipy import ndimage
from skimage import data as samples

import torchvex as vx

PLACES = [(y, x) for y in range(16, 160, 32) for x in range(16, 160, 32)]
SPOTS = spots((160, 160), PLACES, 1.2)
ONE_ERROR = 1 / np.linalg.norm(spots((41, 41), [(20, 20)], 1.2))  # the peak, in σ of white noise


def noises(random, shape):
    """Each adds noise of about σ = 10 to a scene of about 100."""
    white, imaginary = random.normal(size=(2, *shape))
    blotches = blurred_noise(random, shape, 0.8)
    return {
        "white": lambda clean: clean + 10 * white,
        "poisson": lambda clean: clean + np.sqrt(clean) * white,
        "correlated": lambda clean: clean + 10 * blotches,
        "speckle": lambda clean: clean * (1 + 0.1 * white),
        "rician": lambda clean: np.hypot(clean + 10 * white, 10 * imaginary),
    }


@pytest.fixture
def photograph(random):
    clean = np.float64(samples.camera()[60:316, 130:386])
    return random.normal(clean, 15), clean


@pytest.mark.parametrize("kind", ["white", "poisson", "correlated"])
def test_the_truth_has_no_problem(random, kind):
    clean = discs(160, 160)
    found = vx.assess(noises(random, clean.shape)[kind](clean), clean)
    assert found.problems == []
    assert found.removed == pytest.approx(1, abs=0.12)
    assert (found.lost.shape, found.lost.dtype, found.lost.any()) == (clean.shape, np.float32, False)


@pytest.mark.parametrize(
    ("denoiser", "problem"),
    [
        (lambda x: ndimage.gaussian_filter(x, 2), "signal is missing"),
        (lambda x: ndimage.median_filter(x, 3), "signal is missing"),
        (lambda x: ndimage.median_filter(x, 3), "noise is left"),
        (lambda x: x, "almost nothing was removed"),
        (lambda x: vx.denoise(x) + 6, "brighter than the input"),
        (lambda x: vx.denoise(x) / 255, "more was removed than there is noise"),
        (lambda x: np.where(np.eye(256), np.nan, vx.denoise(x)), "not finite at 256 pixels"),
    ],
)
def test_each_problem_is_named(photograph, denoiser, problem):
    x, _ = photograph
    assert problem in " ".join(vx.assess(x, denoiser(x)).problems)


def test_a_lost_lattice_is_named(random):
    stripes = 5 * np.cos(1.9 * np.arange(160)) + np.zeros((160, 1))
    found = vx.assess(random.normal(discs(160, 160) + stripes, 10), discs(160, 160))
    assert "regular pattern" in " ".join(found.problems)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_map_shows_where_and_how_much(random, sign):
    clean = discs(160, 160)
    lost = vx.assess(random.normal(clean + sign * 120 * ONE_ERROR * SPOTS, 10), clean).lost
    assert np.mean([lost[place] for place in PLACES]) == pytest.approx(12, rel=0.2)
    assert np.mean(lost[SPOTS < 1e-6] > 0) < 1e-3


@pytest.mark.parametrize("form", [np.asarray, torch.tensor, dask.array.from_array])
def test_axes_and_containers(random, form):
    clean = np.stack([discs(64, 64)] * 6, -1)[:, :, :, None].repeat(2, 3)
    x = random.normal(clean, 10)
    x[:, :, 4, 1] += 80 * spots((64, 64), [(20, 41)], 1.2)
    found = vx.assess(form(x), form(clean), time_axis=2, channel_axis=3)
    assert np.unravel_index(np.asarray(found.lost).argmax(), x.shape) == (20, 41, 4, 1)
    assert "in image 4" in found.problems[0] and "(20, 41) of channel 1" in found.problems[0]


def test_units_do_not_matter(photograph):
    x, _ = photograph
    blurred = ndimage.gaussian_filter(x, 2)
    plain, scaled = (vx.assess(a * x + b, a * blurred + b) for a, b in [(1, 0), (1e-20, 3e-16)])
    assert scaled.removed == pytest.approx(plain.removed, rel=0.01)
    assert scaled.lost.max() == pytest.approx(plain.lost.max(), rel=0.01)


def test_what_is_masked_or_nan_is_not_looked_at(random):
    clean = discs(128, 128)
    x = random.normal(clean, 10)
    x[:30] += 100 * spots((30, 128), [(10, 50)], 1.2)
    x[100:] = np.nan
    assert vx.assess(x, clean).problems
    assert not vx.assess(x, clean, mask=np.indices(x.shape)[0] > 30).problems


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 40), (40, 40), (5, 9, 9)])
def test_tiny_and_constant_images(shape):
    found = vx.assess(np.ones(shape), np.ones(shape))
    assert (found.removed, found.problems, found.lost.any()) == (0, [], False)
    assert found.plot().axes


def test_a_result_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"\(8, 9\), but the noisy image has \(8, 8\)"):
        vx.assess(np.ones((8, 8)), np.ones((8, 9)))


def test_the_figure_has_honest_scales(photograph):
    x, _ = photograph
    blurred = ndimage.gaussian_filter(x, 2)
    before, after, residual, lost = (axes.images[0] for axes in vx.assess(x, blurred, 15).plot().axes[:4])
    np.testing.assert_array_equal(after.get_array(), blurred)
    assert before.get_clim() == after.get_clim()
    assert residual.get_clim() == (-4, 4)
    assert np.median(residual.get_array().filled(np.nan) * 15 / (x - blurred)) == pytest.approx(1, abs=0.05)
    assert lost.get_array().count()


@pytest.mark.parametrize("form", [np.asarray, dask.array.from_array])
def test_denoise_warns_of_what_it_lost(photograph, form):
    x, _ = photograph
    assert denoised(form(x))[1] == ""
    assert "signal is missing" in denoised(form(x), strength=3)[1]


def test_rounding_shifts_no_dim_region_and_is_no_loss(random):
    clean = np.tile(np.linspace(3, 200, 192), (192, 1))
    clean[:, :96] = 3.6
    result, said = denoised(random.normal(clean, 0.45).round().astype(np.uint8), sigma=0.53)
    assert said == ""
    assert result[:, :90].mean() == pytest.approx(3.6, abs=0.03)


def test_rounding_is_no_loss_in_a_real_frame(data):
    assert "missing" not in denoised(np.array(Image.open(data / "FMD/raw/Confocal_BPAE_G_1.png")))[1]


def kept(signal, add_noise, clean, **options):
    """The share of the signal, by least squares, that adding it to the input adds to the result."""
    with_it, without = (denoised(add_noise(one), **options)[0] for one in (clean + signal, clean))
    return ((with_it - without) * signal).sum() / (signal**2).sum()


@pytest.mark.parametrize("kind", ["white", "poisson", "correlated", "speckle", "rician"])
def test_preserve_keeps_spots_under_every_noise(random, kind):
    clean = 60 + ndimage.gaussian_filter(discs(160, 160), 6) / 2
    signal = (75 if kind == "correlated" else 80 * ONE_ERROR) * SPOTS
    add_noise = noises(random, clean.shape)[kind]
    preserved = kept(signal, add_noise, clean, noise=kind, preserve=True)
    assert max(0.8, kept(signal, add_noise, clean, noise=kind, preserve=False)) < preserved < 1.1


@pytest.mark.parametrize("options", [{"time_axis": 0}, {"spacing": (1, 1, 1)}], ids=["movie", "volume"])
def test_preserve_keeps_a_flash(random, options):
    clean = np.stack([discs(64, 64)] * 12)
    flash = np.zeros(clean.shape)
    flash[6] = 24 * spots((64, 64), [(y, x) for y in (16, 48) for x in (16, 48)], 2.0)
    add_noise = noises(random, clean.shape)["white"]
    if "spacing" in options:  # in a series, a flash is put back in any case
        assert "drop --no-preserve" in denoised(add_noise(clean + flash), preserve=False, **options)[1]
    assert kept(flash, add_noise, clean, preserve=True, **options) > 0.8


def test_preserve_costs_little(photograph):
    x, clean = photograph
    assert gain(vx.denoise(x, preserve=True), x, clean) > gain(vx.denoise(x, preserve=False), x, clean) - 0.1


@pytest.mark.parametrize("how", ["tiles", "dask", "pieces", "tensor"])
def test_preserve_does_not_depend_on_how_the_image_is_cut(random, monkeypatch, how):
    x = np.float32(random.normal(100 + 70 * ONE_ERROR * SPOTS, 10))
    wanted = vx.denoise(x, preserve=True)
    if how == "pieces":
        monkeypatch.setattr("torchvex.diagnostics.detection._CORES", {2: (48, 80)})
    given = {"dask": dask.array.from_array(x, 80), "tensor": torch.tensor(x)}.get(how, x)
    found = vx.denoise(given, preserve=True, tile=80 if how == "tiles" else None)
    assert type(found) is type(given)
    np.testing.assert_allclose(np.asarray(found), wanted, atol=0.5)


def test_preserve_keeps_dtype_holes_and_mask(random):
    x = random.normal(100 + 70 * ONE_ERROR * SPOTS, 10)
    inside = np.indices(x.shape)[1] > 50
    stored = np.uint8(x)
    out = vx.denoise(stored, mask=inside, preserve=True)
    assert out.dtype == np.uint8
    np.testing.assert_array_equal(out[~inside], stored[~inside])
    x[~inside] = np.nan
    np.testing.assert_array_equal(np.isfinite(vx.denoise(x, preserve=True)), inside)
