"""Noise as instruments make it, from NumPy and SciPy alone, so that it owes nothing to the package's classes.

Each function takes a scene ``(C, *space)`` that is not negative, and about the standard deviation to give it.
"""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from benchmarks.corpus.shapes import along, log_uniform, stretched


def _blurred(random: Generator, shape: tuple[int, ...], widths: tuple[float, ...]) -> np.ndarray:
    """Of variance 1. `widths` are for the last axes."""
    noise = ndimage.gaussian_filter(random.normal(size=shape), widths, axes=range(-len(widths), 0))
    return noise / noise.std()


def none(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    return clean


def white(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    return random.normal(clean, sigma)


def photons(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    gain = sigma**2 / clean.mean()
    return random.normal(gain * random.poisson(clean / gain), random.choice([0, 0.1, 0.4]) * sigma)


def pulses(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    """A photomultiplier's, which are uneven, and spill into the next pixel of a line."""
    evenness = random.uniform(1.5, 6)
    gain = sigma**2 / clean.mean()
    errors = gain * random.gamma(evenness * random.poisson(clean / gain) + 1e-9, 1 / evenness) - clean
    spill = random.choice([0, random.uniform(0, 0.3)])
    signal = clean + (1 - spill) * errors + spill * np.roll(errors, 1, -1)
    return random.normal(signal, random.uniform(0.01, 0.1) * sigma)


def starved(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    """Less than one photon a pixel, whatever `sigma`."""
    gain = clean.mean() / log_uniform(random, 0.03, 0.8)
    counts = random.poisson(clean / gain)
    if random.random() < 0.5:
        return gain * counts
    return gain * random.normal(random.gamma(2 * counts + 1e-9, 1 / 2), 0.03)


def correlated(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    width = random.uniform(0.5, 1.3)
    axes = random.integers(2, clean.ndim)
    return clean + sigma * _blurred(random, clean.shape, (width,) * axes)


def widefield(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    """Blotches over a white floor, and both grow with brightness."""
    width = random.uniform(0.6, 1.2)
    floor = random.uniform(0.15, 1)
    noise = _blurred(random, clean.shape, (width, width)) + floor * random.normal(size=clean.shape)
    growth = np.sqrt(0.1 + 0.9 * clean / clean.mean())
    return clean + sigma * growth * noise / noise.std()


def scan_lines(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    """A lag along each line, or an offset for each."""
    axis = random.choice([-1, -1, -2])
    noise = random.normal(size=clean.shape)
    if random.random() < 0.6:
        noise += random.uniform(0.25, 1) * np.roll(noise, 1, axis)
    else:
        noise += random.uniform(0.2, 0.7) * random.normal(size=clean.shape).take([0], axis)
    return clean + sigma * noise / noise.std()


def speckle(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    """The amplitude of a few looks, whatever `sigma`."""
    widths = tuple(random.choice([0, 0.7, 1.1]) * random.uniform(0.7, 1.3, 2))
    parts = [_blurred(random, clean.shape, widths) for _ in range(2 * random.choice([1, 1, 3, 8]))]
    amplitude = np.linalg.norm(parts, axis=0)
    return clean * amplitude / amplitude.mean()


def rician(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    return np.hypot(random.normal(clean, sigma), random.normal(0, sigma, clean.shape))


def uneven(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    """White noise whose level drifts over the image."""
    level = log_uniform(random, 2, 8) ** stretched(along(random, clean.shape[1:]))
    return random.normal(clean, sigma * level / level.mean())


def camera(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    """Each colour's noise is interpolated from its own pixels of a Bayer mosaic."""
    y, x = np.indices(clean.shape[1:]) % 2
    is_measured = y + x == np.arange(3)[:, None, None]
    kernel = np.outer([1, 2, 1], [1, 2, 1])[None]
    total = ndimage.convolve(is_measured * random.normal(size=clean.shape), kernel)
    noise = total / ndimage.convolve(is_measured.astype(float), kernel)
    return clean + sigma * np.sqrt(0.3 + 0.7 * clean / clean.mean()) * noise / noise.std()


NOISES = [
    *(none, white, photons, pulses, starved, correlated, widefield, scan_lines, speckle, rician, uneven),
    camera,
]
