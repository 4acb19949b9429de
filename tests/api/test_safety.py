"""With no settings, structure is not taken for noise, and noise is not left in without a word."""

import numpy as np
import pytest
import tifffile
import torch
from helpers import plan_of, rmse
from pictures import blurred_noise, cells, denoised, discs, gain, spots
from scipy import ndimage
from skimage import data as samples

import torchvex as vx
from benchmarks.corpus import cases, noises
from benchmarks.corpus.scoring import score
from torchvex.data import batch_sigma

FAMILIES = [*cases.TUNING, *cases.KEPT_OUT]


def test_a_third_of_the_corpus_is_kept_out():
    assert len({family.name for family in FAMILIES}) == len(FAMILIES) >= 25
    assert 3 * len(cases.KEPT_OUT) >= len(FAMILIES)


def test_a_case_is_fixed_by_its_seed():
    first, again, other = (cases.case(FAMILIES[0], noises.white, seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.noisy, again.noisy)
    assert not np.array_equal(first.noisy, other.noisy)


def test_a_sample_of_the_corpus():
    """Each family twice, with the noises in turn."""
    drawn = [
        cases.case(family, noises.NOISES[index % len(noises.NOISES)], seed=index, sides=(48, 64, 96))
        for index, family in enumerate(FAMILIES * 2)
    ]
    scores = list(map(score, drawn))
    assert sum(one.is_worse() for one in scores) <= 2
    assert sum((one.is_worse() or one.is_missed()) and not one.said for one in scores) <= 1
    assert np.mean([one.gain for one in scores]) > np.mean([one.gain_of_tv for one in scores])


def sharp_spots(random):
    clean = 100 + 2000 * spots((192, 192), random.integers(4, 188, (170, 2)), 0.4)
    return random.poisson(clean), clean


def dense_spots(random):
    clean = 100 + 300 * spots((192, 192), random.integers(0, 192, (3400, 2)), 1.0)
    return random.poisson(clean), clean


def thin_lines(random):
    clean = np.full((192, 192), 50.0)
    clean[random.choice(192, 18, replace=False)] = 250
    return random.normal(clean, 3), clean


def lattice(random):
    y, x = np.indices((192, 192))
    clean = 120 + 20 * sum(np.cos(1.7 * (x * np.cos(a) + y * np.sin(a))) for a in (0.2, 1.25, 2.3))
    return random.normal(clean, 8), clean


def hot_pixels(random):
    clean = np.where(random.random((192, 192)) < 0.0025, 1000, discs(192, 192) / 10)
    return random.normal(clean, 2), clean


@pytest.mark.parametrize("make", [sharp_spots, dense_spots, thin_lines, lattice, hot_pixels])
def test_structure_is_not_taken_for_noise(random, make):
    x, clean = make(random)
    assert gain(denoised(np.float32(x))[0], x, clean) > 1


def test_small_crops_come_out_no_worse(random):
    for name in ("camera", "coins", "moon", "text", "brick"):
        photograph = getattr(samples, name)()
        for y, x in random.integers(0, 120, (4, 2)):
            clean = photograph[y : y + 48, x : x + 48]
            noisy = random.normal(clean, random.choice([5, 15, 30]))
            assert gain(denoised(noisy)[0], noisy, clean) > 0


def test_a_clean_density_map_is_almost_unchanged(random):
    atoms = random.random((40, 40, 40)) < 0.02
    inside = np.linalg.norm(np.indices(atoms.shape) - 20, axis=0) < 16
    density = ndimage.gaussian_filter(np.float32(atoms & inside), 1.0)
    assert rmse(denoised(density)[0], density) < 0.03 * density.std()


def quiet_slice(random):
    clean = np.stack([discs(64, 64)] * 8)
    return random.normal(clean, np.reshape([0.05, *[15] * 7], (8, 1, 1))), clean, np.s_[2:]


def clean_inset(random):
    sigma = np.full((192, 192), 15.0)
    sigma[:72, :96] = 0.05
    return random.normal(discs(192, 192), sigma), discs(192, 192), np.s_[85:]


def resampled_mask(random):
    inside = ((np.indices((24, 56, 56)).T - (12, 28, 28)) ** 2 / (100, 500, 500)).sum(-1).T < 1
    clean = discs(*inside.shape, seed=2)
    x, clean = (ndimage.shift(one * inside, (0.03, 0, 0.03)) for one in (random.normal(clean, 15), clean))
    return x, clean, inside


def pulses_with_a_dark_margin(random):
    rate = discs(128, 192) / 60
    rate[:, :12] = 0.03
    pulses = random.gamma(5 * random.poisson(rate) + 1e-9, 200)
    return random.normal(60 + 0.85 * pulses + 0.15 * np.roll(pulses, 1, 1), 30), 60 + 1000 * rate, np.s_[:]


@pytest.mark.parametrize("make", [quiet_slice, clean_inset, resampled_mask, pulses_with_a_dark_margin])
def test_a_quiet_part_does_not_set_the_level(random, make):
    x, clean, noisy_part = make(random)
    assert gain(denoised(x)[0][noisy_part], x[noisy_part], clean[noisy_part]) > 6


def test_real_two_photon_frames(data):
    frames = np.float32(tifffile.imread(data / "real/two-photon/movie.tif"))
    for index in (0, 7, 14):
        others = np.delete(frames, index, 0).mean(0)
        assert gain(denoised(frames[index])[0], frames[index], others) > 8


def test_photons_on_a_dark_ground_are_no_mri(random):
    light = 4 + 60 * (cells(128, 128) - 0.05)
    assert plan_of(random.poisson(light)[None]).noise.kind in ("poisson", "correlated")


def test_the_ground_of_a_stripped_scan_stays_zero(random):
    radius = np.linalg.norm(np.indices((12, 64, 64))[1:] - 32, axis=0)
    inside = radius + 2 * blurred_noise(random, radius.shape, 0.7) < 24
    clean = discs(*inside.shape) * inside
    x = np.abs(random.normal(clean, 12)) * inside
    out = denoised(x)[0]
    assert not out[~inside].any()
    assert out.min() == 0
    assert gain(out, x, clean) > 3


def test_a_doubt_names_the_setting_that_gives_the_other(random, monkeypatch):
    x = discs(128, 128) + 15 * blurred_noise(random, (128, 128), 1.0)
    monkeypatch.setattr("torchvex.noise.select.classifier.Classifier.log_odds", lambda self, evidence: -1.0)
    out, said = denoised(x)
    np.testing.assert_array_equal(out, x)
    assert "if it is noise, set noise to 'correlated'" in said
    out, said = denoised(x, noise="correlated")
    assert gain(out, x, discs(128, 128)) > 8
    assert "if it is noise" not in said


def test_recognition_leaves_the_random_numbers_alone(random):
    state = torch.get_rng_state()
    vx.estimate_sigma(random.normal(discs(64, 64), 10))
    assert torch.equal(torch.get_rng_state(), state)


def test_training_measures_dense_print_as_denoise_does(random):
    code = np.kron(random.integers(0, 2, (48, 48)), np.full((3, 3), 200))
    x = torch.tensor(random.normal(code, 5))[None, None]
    assert batch_sigma.of_batch(x, vx.noise.White()).item() == pytest.approx(5, rel=0.3)
