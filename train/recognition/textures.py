"""Fine structure that fills an image, drawn by general rules, so that recognition meets many kinds of it."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage, spatial

from benchmarks.corpus.shapes import Shape, along, field, log_uniform, radius, softened, stretched


def _through_a_curve(random: Generator, values: np.ndarray) -> np.ndarray:
    """Return standard `values` as they are, or as plateaus, ridges or peaks."""
    values = (values - values.mean()) / (values.std() or 1)
    curves = [
        lambda: values,
        lambda: np.tanh(log_uniform(random, 1, 10) * (values - random.uniform(-1, 1))),
        lambda: np.exp(-((values / random.uniform(0.15, 0.8)) ** 2)),
        lambda: stretched(values) ** random.uniform(2, 8),
        lambda: np.abs(values),
    ]
    return random.choice([1, 1, -1]) * curves[random.integers(len(curves))]()


def motifs(random: Generator, shape: Shape) -> np.ndarray:
    """Repeat a random tile on a lattice that may be turned and sheared."""
    period = random.integers(3, 20, 2)
    tile = ndimage.gaussian_filter(random.normal(size=period), random.uniform(0, 1.5), mode="wrap")
    lattice = np.eye(2) + random.choice([0, 0.05, 0.5]) * random.normal(size=(2, 2))
    places = np.tensordot(lattice, np.indices(shape)[-2:], 1)
    places += random.choice([0, 0, 1.5]) * field(random, shape, 10)
    return ndimage.map_coordinates(_through_a_curve(random, tile), places, order=1, mode="grid-wrap")


def narrow_band(random: Generator, shape: Shape) -> np.ndarray:
    """Draw a field whose spectrum is a ring, or a few patches of one."""
    frequencies = np.stack(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))
    middle = log_uniform(random, 0.04, 0.35)
    response = np.exp(
        -(((np.linalg.norm(frequencies, axis=0) / middle - 1) / random.uniform(0.05, 0.4)) ** 2)
    )
    if random.random() < 0.5:
        angle = np.arctan2(frequencies[-2], frequencies[-1]) + random.uniform(0, np.pi)
        response *= np.cos(random.integers(1, 4) * angle) ** (2 * random.integers(2, 20))
    return _through_a_curve(random, np.fft.ifftn(np.fft.fftn(random.normal(size=shape)) * response).real)


def chirps(random: Generator, shape: Shape) -> np.ndarray:
    """Draw waves whose frequency and direction change over the image."""
    coordinates = [
        radius(random, shape),
        along(random, shape),
        8 * field(random, shape, random.uniform(6, 20)),
    ]
    phase = stretched(coordinates[random.integers(3)]) ** random.uniform(0.7, 2)
    steepest = np.hypot(*np.gradient(phase, axis=(-2, -1))).max()
    return _through_a_curve(random, np.cos(random.uniform(0.7, 3) * phase / steepest))


def facets(random: Generator, shape: Shape) -> np.ndarray:
    """Draw Voronoi cells: their areas, their walls, their centres, or a wave in each."""
    count = max(int(np.prod(shape) / log_uniform(random, 3, 20) ** len(shape)), 3)
    seeds = spatial.KDTree(random.random((count, len(shape))) * shape)
    distances, nearest = seeds.query(np.moveaxis(np.indices(shape), 0, -1), k=2)
    waves = random.normal(size=(len(shape), count))[:, nearest[..., 0]]
    pictures = [
        random.random(count)[nearest[..., 0]],
        np.exp(-((np.diff(distances)[..., 0] / random.uniform(0.7, 2)) ** 2)),
        softened(random, distances[..., 0] < random.uniform(1, 4)),
        np.cos((waves * np.indices(shape)).sum(0)),
    ]
    return random.choice([1, -1]) * pictures[random.integers(len(pictures))]


def strokes(random: Generator, shape: Shape) -> np.ndarray:
    """Draw many short curves."""
    count = max(int(np.prod(shape[-2:]) * log_uniform(random, 0.001, 0.02)), 2)
    turns = random.normal(0, log_uniform(random, 0.01, 0.4), (count, random.integers(6, 80)))
    angles = random.choice([0.3, 2 * np.pi]) * random.random((count, 1)) + turns.cumsum(1)
    image = np.zeros(shape[-2:])
    places = [
        (random.random((count, 1)) * side + step.cumsum(1)).astype(int) % side
        for side, step in zip(image.shape, (np.sin(angles) / 2, np.cos(angles) / 2), strict=True)
    ]
    image[tuple(places)] = random.uniform(0.3, 1, (count, 1))
    return random.choice([1, -1]) * np.broadcast_to(ndimage.gaussian_filter(image, random.random()), shape)


SCENES = [motifs, narrow_band, chirps, facets, strokes]
