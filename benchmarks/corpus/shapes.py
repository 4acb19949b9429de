"""What the families of scenes are drawn with. A shape has two or three axes."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

Shape = tuple[int, ...]


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def stretched(image: np.ndarray) -> np.ndarray:
    """To the range from 0 to 1."""
    return (image - image.min()) / (np.ptp(image) or 1)


def field(random: Generator, shape: Shape, width: float | tuple[float, ...]) -> np.ndarray:
    """Blurred white noise of variance 1."""
    blurred = ndimage.gaussian_filter(random.normal(size=shape), width, mode="wrap")
    return (blurred - blurred.mean()) / blurred.std()


def points(random: Generator, shape: Shape, density: float | np.ndarray) -> np.ndarray:
    """1 at scattered pixels, and at one at least. `density` is their share of all."""
    image = (random.random(shape) < density).astype(float)
    image.flat[random.integers(image.size)] = 1
    return image


def along(random: Generator, shape: Shape, angle: float | None = None) -> np.ndarray:
    """Each pixel's position along a direction in the plane, which shifts a little from plane to plane."""
    angle = random.uniform(0, np.pi) if angle is None else angle
    *z, y, x = np.indices(shape)
    return x * np.cos(angle) + y * np.sin(angle) + (z[0] * random.uniform(0, 0.5) if z else 0)


def any_angle(random: Generator) -> float:
    """Half of them lie along an axis."""
    return float(random.choice([0, np.pi / 2, *random.uniform(0, np.pi, 2)]))


def offsets(random: Generator, shape: Shape, scatter: float = 0.1) -> np.ndarray:
    """``(axes, *shape)``: from a point near the middle."""
    centre = np.array(shape) * (0.5 + random.uniform(-scatter, scatter, len(shape)))
    return np.indices(shape) - centre.reshape(-1, *[1] * len(shape))


def radius(random: Generator, shape: Shape, scatter: float = 0.1) -> np.ndarray:
    return np.linalg.norm(offsets(random, shape, scatter), axis=0)


def enlarged(cells: np.ndarray, side: int, shape: Shape) -> np.ndarray:
    """Each of a plane's cells as a square, in every plane."""
    plane = np.kron(cells, np.ones((side, side)))[: shape[-2], : shape[-1]]
    return np.broadcast_to(plane, shape).copy()


def softened(random: Generator, image: np.ndarray) -> np.ndarray:
    """Half of the time as through a lens."""
    return ndimage.gaussian_filter(image.astype(float), random.choice([0, random.uniform(0.4, 1)]))
