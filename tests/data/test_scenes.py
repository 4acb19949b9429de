"""Which files belong together, and how they compare."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import scene
from scipy import ndimage

import torchvex as vx
from torchvex.data import exposure_matching, listing


def save(name, x=None):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    np.save(name, np.zeros((8, 8)) if x is None else x)


@pytest.mark.parametrize(
    "names", [("a_even", "a_odd"), ("even/a", "odd/a"), ("a_EVN", "a_ODD"), ("a_half_map_1", "a_half_map_2")]
)
def test_half_sets_are_repeats_even_if_they_are_volumes(names, tmp_path):
    for name in names:
        save(tmp_path / f"{name}.npy", np.zeros((8, 8, 8)))
    (files,) = listing.of_repeats(tmp_path, 2)
    assert (len(files.noisy), files.is_stacked) == (2, False)
    assert listing.form_of(files, tmp_path, is_repeated=True) == (1, 3)


def test_half_sets_that_are_given_as_pairs_are_both_noisy(tmp_path):
    for name in ("one/a_even", "two/a_odd", "short/a_odd", "long/a_odd"):
        save(tmp_path / f"{name}.npy")
    (halves,) = listing.of_pairs(tmp_path / "one", tmp_path / "two")
    assert (halves.clean, len(halves.noisy)) == (None, 2)
    (pair,) = listing.of_pairs(tmp_path / "long", tmp_path / "short")
    assert pair.clean is not None


def test_masks_match_by_name(tmp_path):
    for name in ("shots/a_1", "shots/a_2", "shots/b_even", "shots/b_odd", "masks/a_mask", "masks/b"):
        save(tmp_path / f"{name}.npy")
    scenes = listing.of_repeats(tmp_path / "shots", 2)
    found = listing.with_masks(scenes, tmp_path / "masks", tmp_path / "shots")
    assert [files.mask.stem for files in found] == ["a_mask", "b"]
    (tmp_path / "masks/b.npy").unlink()
    with pytest.raises(ValueError, match=r"no mask for .*b_even"):
        listing.with_masks(scenes, tmp_path / "masks", tmp_path / "shots")


@pytest.mark.parametrize("of_target", [0, 0.3])
@pytest.mark.parametrize(("gain", "offset"), [(0.1, 90), (257, 0), (1, 0.5)])
def test_the_exposure_is_found_whatever_the_targets_noise(gain, offset, of_target):
    clean = scene(256, 256)
    noisy = gain * (clean + 0.2 * torch.randn_like(clean)) + offset
    found = exposure_matching.exposure([(noisy, clean + of_target * torch.randn_like(clean))])
    assert found.gain == pytest.approx(gain, rel=0.06)
    assert found.gain * 0.5 + found.offset == pytest.approx(gain * 0.5 + offset, abs=0.01 * gain)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("side", [32, 200])
def test_matched_pairs_are_left_alone(seed, side, random):
    clean = scene(side, side, seed=seed)
    blotches = torch.from_numpy(
        ndimage.gaussian_filter(random.normal(0, 0.4, clean.shape), (0, 1, 1))
    ).float()
    for noisy in (
        clean + blotches,
        (clean + 0.1 * torch.randn_like(clean)).clamp(0, 1),
        torch.poisson(3 * clean) / 3,
    ):
        assert exposure_matching.exposure([(noisy, clean)]) == (1, 0)


@pytest.mark.parametrize("sigma", [0.05, 3, 30])
def test_repeats_show_one_scene_however_faint(sigma):
    first, second = scene(128, 128) + sigma * torch.randn(2, 1, 128, 128)
    assert exposure_matching.show_one_scene([(first, second)])


def test_repeats_score_as_the_truth_does(cli, random):
    clean = 0.25 + 0.5 * scene(192, 192)[0].numpy()
    shots = np.float32(clean + ndimage.gaussian_filter(random.normal(0, 0.1, (3, 192, 192)), (0, 0.6, 0.6)))
    for number, shot in enumerate(shots):
        save(f"shots/a_{number}.npy", shot)
    status, out, error = cli("evaluate", "auto", "dmttv", "--repeats", "shots", "--json")
    assert status == 0, error
    for row, model in zip(json.loads(out), (None, "dmttv"), strict=True):
        error = np.mean([(vx.denoise(shot, model=model) - clean) ** 2 for shot in shots])
        assert row["psnr"] == pytest.approx(-10 * np.log10(error), abs=0.3)
