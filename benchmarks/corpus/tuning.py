"""The families of scenes on which recognition is fitted and tuned. Each draws one, in any units."""

import string

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw
from scipy import ndimage

from benchmarks.corpus.shapes import (
    Shape,
    along,
    any_angle,
    enlarged,
    field,
    log_uniform,
    points,
    radius,
    softened,
    stretched,
)
from torchvex import scenes


def flat(random: Generator, shape: Shape) -> np.ndarray:
    return np.zeros(shape)


def ramp(random: Generator, shape: Shape) -> np.ndarray:
    return along(random, shape) if random.random() < 0.5 else -(radius(random, shape) ** 2)


def discs(random: Generator, shape: Shape) -> np.ndarray:
    image = np.zeros(shape)
    for _ in range(random.integers(4, 20)):
        inside = radius(random, shape, scatter=0.5) < random.uniform(0.05, 0.22) * max(shape)
        image[inside] = random.uniform(0.2, 1)
    return image


def cells(random: Generator, shape: Shape) -> np.ndarray:
    bodies = ndimage.gaussian_filter(discs(random, shape), random.uniform(1, 3))
    grain = random.uniform(0, 0.25) * field(random, shape, random.uniform(1.5, 4))
    return (bodies * (1 + grain)).clip(min=0) ** random.uniform(1, 2)


def leaves(random: Generator, shape: Shape) -> np.ndarray:
    generator = torch.Generator().manual_seed(int(random.integers(2**31)))
    return scenes.dead_leaves(shape, generator, count=int(random.integers(30, 300)))[0].double().numpy()


def sharp_spots(random: Generator, shape: Shape) -> np.ndarray:
    heights = points(random, shape, log_uniform(random, 0.001, 0.03))
    heights *= random.uniform(random.choice([0.2, 1]), 1, shape)
    return ndimage.gaussian_filter(heights, random.uniform(0.2, 0.8))


def stars(random: Generator, shape: Shape) -> np.ndarray:
    fluxes = points(random, shape, log_uniform(random, 0.001, 0.03)) * (1 + random.pareto(1.3, shape))
    image = ndimage.gaussian_filter(fluxes, random.uniform(0.6, 2))
    return image.clip(max=np.quantile(image, 0.9995))


def dense_spots(random: Generator, shape: Shape) -> np.ndarray:
    heights = points(random, shape, log_uniform(random, 0.02, 0.2))
    return ndimage.gaussian_filter(heights, random.uniform(0.7, 1.8))


def puncta(random: Generator, shape: Shape) -> np.ndarray:
    bodies = stretched(cells(random, shape))
    heights = points(random, shape, log_uniform(random, 0.005, 0.1) * bodies)
    return stretched(ndimage.gaussian_filter(heights, random.uniform(0.6, 1.5))) + random.random() * bodies


def hot_pixels(random: Generator, shape: Shape) -> np.ndarray:
    hot = points(random, shape[-2:], log_uniform(random, 0.0005, 0.01))
    return np.maximum(log_uniform(random, 0.01, 0.5) * discs(random, shape), hot)


def thin_lines(random: Generator, shape: Shape) -> np.ndarray:
    image = np.zeros(shape)
    for angle in random.permutation([0, np.pi / 2])[: random.integers(1, 3)]:
        position = along(random, shape, angle).round().astype(int)
        is_line = points(random, (position.max() + 1,), random.uniform(0.02, 0.2))
        image = np.maximum(image, is_line[position])
    return image * random.choice([1, 1, -1])


def scratches(random: Generator, shape: Shape) -> np.ndarray:
    image = np.zeros(shape)
    width = random.uniform(0.4, 1.2)
    for _ in range(random.integers(4, 50)):
        position = along(random, shape)
        distance = position - random.uniform(position.min(), position.max())
        image += random.uniform(0.3, 1) * np.exp(-0.5 * (distance / width) ** 2)
    return image


def filaments(random: Generator, shape: Shape) -> np.ndarray:
    image = np.zeros(shape)
    for _ in range(random.integers(1, 4)):
        scale = random.uniform(3, 12)
        distance = scale * field(random, shape, scale)
        image += np.exp(-((distance / random.uniform(0.5, 1.5)) ** 2))
    return image


def lattice(random: Generator, shape: Shape) -> np.ndarray:
    count = random.integers(2, 4)
    frequency = 2 * np.pi / log_uniform(random, 2.6, 14)
    angles = any_angle(random) + np.pi * np.arange(count) / count
    waves = sum(np.cos(frequency * along(random, shape, angle)) for angle in angles)
    return stretched(np.asarray(waves)) ** random.choice([1, 1, 3, 6])


def grating(random: Generator, shape: Shape) -> np.ndarray:
    bend = random.choice([0, 0, 2]) * field(random, shape, 14)
    wave = np.cos(2 * np.pi * along(random, shape, any_angle(random)) / log_uniform(random, 2.2, 20) + bend)
    return wave if random.random() < 0.6 else softened(random, wave > 0)


def patterned_bodies(random: Generator, shape: Shape) -> np.ndarray:
    bodies = cells(random, shape)
    pattern = stretched((lattice if random.random() < 0.5 else grating)(random, shape))
    return bodies * (1 + random.uniform(0.2, 2) * pattern)


def text(random: Generator, shape: Shape) -> np.ndarray:
    page = Image.new("L", shape[-2:][::-1], 255)
    letters = list(string.ascii_letters + string.digits + " " * 10)
    size = int(random.integers(8, 24))
    lines = ["".join(random.choice(letters, shape[-1] // 3)) for _ in range(shape[-2] // size + 1)]
    ImageDraw.Draw(page).text((1, 0), "\n".join(lines), 0, font_size=size, spacing=random.integers(1, 6))
    return np.broadcast_to(np.asarray(page, float), shape) * random.choice([1, 1, -1])


def barcode(random: Generator, shape: Shape) -> np.ndarray:
    position = (along(random, shape, any_angle(random)) // random.integers(1, 5)).astype(int)
    bars = random.random(np.ptp(position) + 1) < 0.5
    return softened(random, bars[position - position.min()])


def square_code(random: Generator, shape: Shape) -> np.ndarray:
    return softened(random, enlarged(random.random(shape[-2:]) < 0.5, random.integers(1, 7), shape))


def diffraction(random: Generator, shape: Shape) -> np.ndarray:
    distance = radius(random, shape) / max(shape)
    period = random.integers(6, 20)
    is_peak = (np.indices(shape)[-2:] % period == period // 2).all(0)
    peaks = ndimage.gaussian_filter(is_peak * random.exponential(size=shape), random.uniform(0.4, 1.2))
    rings = np.cos(distance * max(shape) / random.uniform(1.5, 6)) ** 8
    return (stretched(peaks) + random.uniform(0, 0.5) * rings + 0.1) * np.exp(-3 * distance)


def clouds(random: Generator, shape: Shape) -> np.ndarray:
    roughness = random.uniform(0.4, 1.2)
    return np.sum([width**roughness * field(random, shape, width) for width in (1, 2, 4, 8, 16)], 0)


def grains(random: Generator, shape: Shape) -> np.ndarray:
    phases = field(random, shape, random.uniform(1, 4)) - random.uniform(-1, 1)
    return np.tanh(log_uniform(random, 0.7, 8) * phases)


def density_map(random: Generator, shape: Shape) -> np.ndarray:
    """As from an electron microscope: atoms in an envelope, with no detail beyond a resolution."""
    envelope = radius(random, shape) < random.uniform(0.25, 0.9) * max(shape)
    atoms = points(random, shape, log_uniform(random, 0.01, 0.3) * envelope)
    frequency = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    response = np.exp(-((frequency / random.uniform(0.1, 0.35)) ** random.choice([2, 8])))
    return np.fft.ifftn(np.fft.fftn(atoms) * response).real


def scan(random: Generator, shape: Shape) -> np.ndarray:
    """Tissue in a bright shell, with air around it."""
    depth = 0.42 - radius(random, shape, 0.03) / max(shape) + 0.01 * field(random, shape, 5)
    tissue = 0.4 + random.uniform(0.02, 0.2) * np.tanh(3 * field(random, shape, random.uniform(2, 6)))
    return softened(random, np.select([depth > 0.04, depth > 0], [tissue, 1.0]))


SCENES = [
    *(flat, ramp, discs, cells, leaves, sharp_spots, stars, dense_spots, puncta, hot_pixels, thin_lines),
    *(scratches, filaments, lattice, grating, patterned_bodies, text, barcode, square_code, diffraction),
    *(clouds, grains, density_map, scan),
]
