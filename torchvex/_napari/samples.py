"""Generated images, as a fluorescence microscope might record them."""

import numpy as np
from scipy import ndimage

_PHOTONS = 25  # at a brightness of 1
_OFFSET = 100
_GAIN = 8
_READ_NOISE = 6


def _recorded(shape: tuple[int, ...], steps: tuple[float, ...], count: int) -> np.ndarray:
    """Cells with a bright membrane, a nucleus and a few spots. `steps` are in µm."""
    random = np.random.default_rng(3)
    extent = np.multiply(shape, steps)
    places = np.moveaxis(np.indices(shape), 0, -1) * steps
    light = np.full(shape, 0.05)
    for _ in range(count):
        radii = random.uniform(4, 7, len(shape))
        distance = np.linalg.norm((places - random.uniform(0.1, 0.9, len(shape)) * extent) / radii, axis=-1)
        cell = 0.2 + 0.5 * (distance > 0.9) + 0.4 * (distance < 0.4) + 4 * (random.random(shape) < 0.002)
        light = np.where(distance < 1, cell, light)
    photons = random.poisson(_PHOTONS * ndimage.gaussian_filter(light, 0.22 / np.array(steps)))
    return np.rint(random.normal(_OFFSET + _GAIN * photons, _READ_NOISE)).astype(np.uint16)


def _layer(name: str, shape: tuple[int, ...], steps: tuple[float, ...], count: int) -> list[tuple]:
    labels = ("z", "y", "x")[-len(shape) :]
    settings = {"name": name, "scale": steps, "axis_labels": labels, "contrast_limits": (_OFFSET, 300)}
    return [(_recorded(shape, steps, count), settings, "image")]


def cells() -> list[tuple]:
    return _layer("cells", (320, 320), (0.2, 0.2), 12)


def stack() -> list[tuple]:
    return _layer("cells in 3-D", (24, 128, 128), (0.6, 0.2, 0.2), 4)
