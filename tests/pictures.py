"""Scenes and noise from NumPy and SciPy, which owe nothing to the project's own classes."""

import warnings

import numpy as np
from helpers import rmse
from scipy import ndimage

import torchvex as vx


def discs(*shape, seed=0):
    """Of 90 to 200, on a ground of 60."""
    random, grid, image = np.random.default_rng(seed), np.indices(shape), np.full(shape, 60.0)
    for _ in range(12):
        centre = (random.random(len(shape)) * shape).reshape(-1, *[1] * len(shape))
        radius = random.uniform(0.08, 0.2) * max(shape)
        image[((grid - centre) ** 2).sum(0) < radius**2] = random.uniform(90, 200)
    return image


def cells(*shape):
    """Bright bodies on a dark ground, from 0.05 to 1."""
    return 0.05 + 0.95 * ndimage.gaussian_filter((discs(*shape) - 60) / 140, 2)


def blurred_noise(random, shape, width):
    noise = ndimage.gaussian_filter(random.normal(size=shape), width)
    return noise / noise.std()


def gain(result, noisy, clean):
    return 20 * np.log10(rmse(noisy, clean) / rmse(result, clean))


def spots(shape, places, width):
    """Gaussian ones, with a peak of 1."""
    points = np.zeros(shape)
    points[tuple(np.transpose(places))] = 1
    peak = ndimage.gaussian_filter(np.pad([[1.0]], 20), width).max()
    return ndimage.gaussian_filter(points, width, mode="constant") / peak


def denoised(image, **options):
    """The result, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return np.asarray(vx.denoise(image, **options)), "\n".join(str(one.message) for one in said)
