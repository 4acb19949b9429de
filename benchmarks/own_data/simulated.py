"""Folders of noisy images whose truth is known. The noise is made by SciPy, and not as in training."""

import itertools
import warnings
from functools import cache

import numpy as np
import torch
from scipy import ndimage

import torchvex as vx
from benchmarks.common import array_psnr, images
from torchvex.data.synthetic import volumes

SIDE = 256


@cache
def cells(count):
    """Planes through generated volumes, which no 2-D model was fitted on."""
    maker = volumes.VolumeMaker((6, SIDE, SIDE), torch.Generator().manual_seed(7))
    grown = (ndimage.gaussian_filter(maker.grown()[0, 3].numpy(), 0.7) for _ in itertools.count())
    planes = itertools.islice((x for x in grown if x.std() > 0.02), count)
    return [0.05 + 0.8 * (x - x.min()) / np.ptp(x) for x in planes]


def photographs(count):
    return [x[0, 32 : 32 + SIDE, 32 : 32 + SIDE].numpy() for x in images("validation")[:count]]


def _unit(noise):
    return noise / noise.std()


def white(x, random):
    return x + 0.08 * random.normal(size=x.shape)


def photons(x, random):
    return random.poisson(40 * x) / 40 + 0.01 * random.normal(size=x.shape)


def lag(x, random):
    """Photons, through an amplifier that trails along each scan line."""
    return x + ndimage.convolve1d(photons(x, random) - x, 0.75 * 0.6 ** np.arange(6), axis=1)


def interpolated(x, random):
    """Photons that neighbours share, as after demosaicing, over a white floor and faint stripes."""
    shared = ndimage.convolve(photons(x, random) - x, np.outer([1, 2, 1], [1, 2, 1]) / 8)
    return x + shared + 0.02 * random.normal(size=x.shape) + 0.006 * random.normal(size=(len(x), 1))


def mosaic(x, random):
    """Photons in one pixel of four, and the others interpolated. Most patterns never occur in such noise."""
    sampled = np.zeros_like(x)
    sampled[::2, ::2] = (photons(x, random) - x)[::2, ::2]
    return x + ndimage.convolve(sampled, np.outer([1, 2, 1], [1, 2, 1]) / 4)


SCENES = cells, photographs
NOISES = white, photons, mosaic, lag, interpolated


def pairs(scenes, noise, count, seed=0):
    """Noisy and clean images."""
    random = np.random.default_rng(seed)
    clean = scenes(count)
    return [np.float32(noise(x, random)) for x in clean], clean


def written(folder, arrays):
    folder.mkdir(parents=True)
    for number, x in enumerate(arrays):
        np.save(folder / f"{number:02}.npy", np.float32(x))
    return folder


def true_gain(model, noisy, clean):
    """In dB, over `denoise` with no settings."""
    with warnings.catch_warnings(action="ignore"):
        scores = [
            array_psnr(vx.denoise(y, model=model), x) - array_psnr(vx.denoise(y), x)
            for y, x in zip(noisy, clean, strict=True)
        ]
    return float(np.mean(scores))
