"""The families of scenes that are only ever scored. Nothing may be fitted or tuned on them."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage, spatial, special

from benchmarks.corpus.shapes import (
    Shape,
    along,
    any_angle,
    field,
    log_uniform,
    offsets,
    points,
    radius,
    softened,
    stretched,
)


def zone_plate(random: Generator, shape: Shape) -> np.ndarray:
    return np.cos(random.uniform(0.5, 2.2) * radius(random, shape) ** 2 / max(shape))


def siemens_star(random: Generator, shape: Shape) -> np.ndarray:
    *_, y, x = offsets(random, shape)
    return softened(random, np.sin(random.integers(12, 72) * np.arctan2(y, x)) > 0)


def chessboard(random: Generator, shape: Shape) -> np.ndarray:
    return softened(random, (np.indices(shape)[-2:] // random.integers(2, 12)).sum(0) % 2)


def membranes(random: Generator, shape: Shape) -> np.ndarray:
    count = max(4, int(np.prod(shape) / random.uniform(7, 24) ** len(shape)))
    tree = spatial.KDTree(random.random((count, len(shape))) * shape)
    distances, _ = tree.query(np.moveaxis(np.indices(shape), 0, -1), 2)
    return np.exp(-((np.diff(distances)[..., 0] / random.uniform(0.8, 2.5)) ** 2))


def fingerprint(random: Generator, shape: Shape) -> np.ndarray:
    width = random.uniform(1.2, 2.5)
    ridges = random.normal(size=shape)
    for _ in range(12):
        band = ndimage.gaussian_filter(ridges, width) - ndimage.gaussian_filter(ridges, 1.6 * width)
        ridges = np.tanh(1.5 * band / band.std())
    return ridges


def halftone(random: Generator, shape: Shape) -> np.ndarray:
    frequency = 2 * np.pi / random.uniform(4, 9)
    screen = sum(np.cos(frequency * along(random, shape, angle)) for angle in (np.pi / 4, 3 * np.pi / 4))
    return softened(random, screen > 0.8 * field(random, shape, 10))


def circuit(random: Generator, shape: Shape) -> np.ndarray:
    image = np.zeros(shape)
    for _ in range(shape[-2] * shape[-1] // random.integers(80, 400)):
        y, x = random.integers(0, shape[-2:])
        height, width = random.permutation([random.integers(1, 4), random.integers(4, 50)])
        image[..., y : y + height, x : x + width] = random.choice([0.5, 1])
    return softened(random, image)


def echelle(random: Generator, shape: Shape) -> np.ndarray:
    """A spectrograph's curved orders, with dark lines in them."""
    *_, y, x = offsets(random, shape)
    orders = np.cos(np.pi * (y + 0.2 * x**2 / shape[-1]) / random.uniform(6, 14)) ** 8
    lines = ndimage.gaussian_filter(points(random, shape[-2:], 0.01), (3, 1))
    return orders * np.exp(-3 * stretched(lines))


def vesicles(random: Generator, shape: Shape) -> np.ndarray:
    image = np.zeros(shape)
    for _ in range(random.integers(8, 60)):
        distance = radius(random, shape, scatter=0.5) - random.uniform(2, 9)
        image += np.exp(-((distance / 1.1) ** 2))
    return image


def galaxy(random: Generator, shape: Shape) -> np.ndarray:
    *_, y, x = offsets(random, shape)
    distance = np.hypot(y, x * random.uniform(1, 2)) + 1
    arms = np.cos(np.arctan2(y, x) - 3 * np.log(distance)) ** 2
    knots = np.exp(0.4 * field(random, shape, 1.2))
    return np.exp(-5 * distance / max(shape)) * (0.4 + arms * knots)


def airy_discs(random: Generator, shape: Shape) -> np.ndarray:
    image = np.zeros(shape)
    scale = random.uniform(0.5, 2)
    for _ in range(random.integers(3, 40)):
        argument = scale * radius(random, shape, scatter=0.5) + 1e-6
        image += random.uniform(0.3, 1) * np.abs(special.j1(argument) / argument) ** 1.5
    return image


def gel(random: Generator, shape: Shape) -> np.ndarray:
    lane_width = random.integers(10, 26)
    y, x = np.indices(shape)[-2:]
    bands = points(random, (shape[-2], shape[-1] // lane_width + 1), 0.1)
    bands *= random.random(bands.shape)
    lanes = bands[y, x // lane_width] * (x % lane_width > 3)
    return -ndimage.gaussian_filter(lanes, random.uniform(0.6, 1.5))


def strata(random: Generator, shape: Shape) -> np.ndarray:
    """Folded layers, as in a seismic section or an eye's retina."""
    depth = along(random, shape, any_angle(random)) + 3 * field(random, shape, 16)
    profile = field(random, (int(np.ptp(depth)) + 2,), log_uniform(random, 0.8, 3))
    return np.interp(depth - depth.min(), np.arange(len(profile)), profile)


def tracks(random: Generator, shape: Shape) -> np.ndarray:
    """The paths of particles that wander."""
    image = np.zeros(shape)
    for _ in range(random.integers(4, 30)):
        steps = ndimage.gaussian_filter1d(random.normal(0, 2, (150, len(shape))), 4, axis=0)
        path = (random.random(len(shape)) * shape + steps.cumsum(0)) % shape
        image[tuple(path.astype(int).T)] = random.uniform(0.4, 1)
    return softened(random, image)


SCENES = [
    *(zone_plate, siemens_star, chessboard, membranes, fingerprint, halftone, circuit, echelle, vesicles),
    *(galaxy, airy_discs, gel, strata, tracks),
]
