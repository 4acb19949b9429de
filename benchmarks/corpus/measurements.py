"""What scientists measure on a result, under each noise: a region's mean, a spot's light, a stain's ghost.

A score over all pixels sees none of them. ``python -m benchmarks.corpus.measurements`` prints just these.
"""

import multiprocessing
import warnings
import zlib

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage

import torchvex as vx
from benchmarks.corpus import noises, tuning
from benchmarks.corpus.cases import Noise
from benchmarks.tables import publish

_SEEDS = range(100, 103)
_NOISES = [noise for noise in noises.NOISES if noise not in (noises.none, noises.camera)]
_SIDE = 192
_SIGMA = 0.1  # of the bright regions' brightness
_DARK = 0.05  # the same, of the dark regions
_LEVELS_OF_NOISE = 1.0  # σ in an integer image
_STANDARD_ERRORS = 7
_SPOT_WIDTH = 1.2
_SPOT_SPACING = 24


def _denoised(image: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return vx.denoise(image, channel_axis=0)


def shifts_of_means(random: Generator, noise: Noise) -> tuple[float, float]:
    """Return the larger shift of a dark and a bright region's mean, in units of the noise in each.

    The second number is the part of it that is due to storing the result in integers.
    """
    is_bright = tuning.discs(random, (_SIDE, _SIDE))[None] > 0
    clean = np.where(is_bright, 1.0, _DARK)
    noisy = np.float32(noise(random, clean, _SIGMA))
    level = np.std(noisy - clean) / _LEVELS_OF_NOISE
    counts = np.rint(noisy / level).astype(np.int16)

    def worst(result: np.ndarray, wanted: np.ndarray, given: np.ndarray) -> float:
        regions = is_bright, ~is_bright
        return max(abs((result - wanted)[one].mean()) / (given[one].std() or 1) for one in regions)

    unrounded = _denoised(np.float32(counts))
    return worst(_denoised(noisy), noisy, noisy), worst(_denoised(counts), unrounded, counts)


def _spots(random: Generator, share: float = 1.0) -> np.ndarray:
    """Return spots with a light of 1 each, at this share of the places of a grid."""
    points = np.zeros((_SIDE, _SIDE))
    places = points[_SPOT_SPACING // 2 :: _SPOT_SPACING, _SPOT_SPACING // 2 :: _SPOT_SPACING]
    places[...] = random.random(places.shape) < share
    return ndimage.gaussian_filter(points, _SPOT_WIDTH)


def _light_of_seven_errors(random: Generator, noise: Noise) -> float:
    """Return the light at which a spot is so many standard errors of its own least-squares fit."""
    flat = np.ones((1, _SIDE, _SIDE))
    one_spot = ndimage.gaussian_filter(np.pad([[1.0]], 10), _SPOT_WIDTH)
    fitted = ndimage.correlate(noise(random, flat, _SIGMA)[0], one_spot) / np.square(one_spot).sum()
    return _STANDARD_ERRORS * fitted.std()


def _light_of(spots: np.ndarray, image: np.ndarray) -> float:
    """Return their mean light, by least squares over a constant ground."""
    return np.polyfit(spots.ravel(), image.ravel(), 1)[0]


def light_kept(random: Generator, noise: Noise) -> float:
    spots = _spots(random)
    noisy = np.float32(noise(random, 1 + _light_of_seven_errors(random, noise) * spots[None], _SIGMA))
    return _light_of(spots, _denoised(noisy)) / _light_of(spots, noisy)


def leak(random: Generator, noise: Noise) -> float:
    """Return the share of a spot that the second of three channels gains where only the others have one."""
    light = _light_of_seven_errors(random, noise)
    everywhere = _spots(random)
    some = _spots(random, share=0.5)
    stains = 1 + light * np.stack([3 * everywhere, some, 3 * everywhere])
    noisy = np.float32(np.concatenate([noise(random, stain[None], _SIGMA) for stain in stains]))
    both = np.stack([everywhere - some, some, np.ones_like(some)], -1).reshape(-1, 3)
    ghost, *_ = np.linalg.lstsq(both, _denoised(noisy)[1].ravel())[0]
    return ghost / light


def _measured(noise: Noise, seed: int) -> list[float]:
    torch.set_num_threads(1)
    random = np.random.default_rng([zlib.crc32(noise.__name__.encode()), seed])
    return [*shifts_of_means(random, noise), light_kept(random, noise), leak(random, noise)]


def main() -> None:
    with multiprocessing.Pool() as pool:
        found = pool.starmap(_measured, [(noise, seed) for noise in _NOISES for seed in _SEEDS])
    rows = []
    for noise, own in zip(_NOISES, np.reshape(found, (len(_NOISES), len(_SEEDS), -1)), strict=True):
        shift, of_rounding, kept, ghost = own.mean(0)
        name = noise.__name__.replace("_", " ")
        rows.append([name, f"{shift:.3f}", f"{of_rounding:.3f}", f"{kept:.0%}", f"{abs(ghost):.0%}"])
    header = ["noise", "shift of a region's mean (σ)", "by rounding (σ)", "a spot's light", "leak"]
    publish("measurements", header, rows)


if __name__ == "__main__":
    main()
