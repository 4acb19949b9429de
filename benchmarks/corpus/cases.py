"""Scenes crossed with noises. A case is fixed by its family, its noise and its seed."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from benchmarks.corpus import kept_out, noises, shapes, tuning
from benchmarks.corpus.shapes import Shape, log_uniform, stretched

Scene = Callable[[Generator, Shape], np.ndarray]
Noise = Callable[[Generator, np.ndarray, float], np.ndarray]
Afterwards = Callable[[Generator, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

SIDES = (48, 48, 64, 64, 96, 96, 128, 128, 192, 256)
_SIGMAS = (0.01, 0.3)  # of the contrast


def _as_it_is(random: Generator, noisy: np.ndarray, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return noisy, clean


def _masked(random: Generator, noisy: np.ndarray, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By a ragged outline, and half of the time resampled after that."""
    space = clean.shape[1:]
    inside = shapes.radius(random, space) + 2 * shapes.field(random, space, 1) < 0.4 * max(space)
    masked = noisy * inside, clean * inside
    if random.random() < 0.5:
        return masked
    shift = [0, *random.uniform(0, 0.2, len(space))]
    return ndimage.shift(masked[0], shift), ndimage.shift(masked[1], shift)


def _padded(random: Generator, noisy: np.ndarray, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    *_, y, x = np.abs(shapes.offsets(random, clean.shape[1:]))
    inside = (y < random.uniform(0.25, 0.5) * clean.shape[-2]) & (x < 0.35 * clean.shape[-1])
    value = random.choice([0, -1, 1.5])
    return np.where(inside, noisy, value), np.where(inside, clean, value)


def _partly_quiet(random: Generator, noisy: np.ndarray, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An inset, a margin or some planes have far less noise."""
    space = np.array(clean.shape[1:])
    shares = np.where(random.random(len(space)) < 0.5, 1, random.uniform(0.3, 0.8))
    shares[random.integers(len(space))] = random.uniform(0.1, 0.6)
    box = slice(None), *map(slice, np.ceil(shares * space).astype(int))
    level = np.ones_like(clean)
    level[box] = log_uniform(random, 0.002, 0.3)
    return clean + level * (noisy - clean), clean


def _any_bodies(random: Generator, shape: Shape) -> np.ndarray:
    scenes = tuning.discs, tuning.cells, tuning.scan, tuning.leaves
    return scenes[random.integers(len(scenes))](random, shape)


class Family(NamedTuple):
    name: str
    scene: Scene
    afterwards: Afterwards = _as_it_is


TUNING = [
    *(Family(scene.__name__, scene) for scene in tuning.SCENES),
    Family("masked", _any_bodies, _masked),
    Family("padded", _any_bodies, _padded),
    Family("partly_quiet", _any_bodies, _partly_quiet),
]
KEPT_OUT = [Family(scene.__name__, scene) for scene in kept_out.SCENES]


@dataclass(frozen=True)
class Case:
    """The images are ``(C, *space)``, with a contrast of about 1. `keywords` describe them to `denoise`."""

    name: str
    noisy: np.ndarray
    clean: np.ndarray
    keywords: dict[str, int] = field(default_factory=dict)


def _movie(random: Generator, scene: Scene, shape: Shape) -> np.ndarray:
    """The scene stands still or drifts, and flickers."""
    frames, *plane = shape
    still = stretched(scene(random, tuple(plane)))
    speed = random.choice([0, 0, 0.3, 1])
    moved = np.stack([np.roll(still, round(speed * frame), 1) for frame in range(frames)])
    return moved * (1 + random.uniform(0, 0.1) * random.normal(size=(frames, 1, 1)))


def _tinted(random: Generator, image: np.ndarray) -> np.ndarray:
    hues = np.stack([shapes.field(random, image.shape, 12) for _ in range(3)])
    return image * np.exp(random.choice([0.02, 0.2]) * hues + random.uniform(-0.3, 0, (3, 1, 1)))


def case(family: Family, noise: Noise, seed: int, sides: tuple[int, ...] = SIDES) -> Case:
    random = np.random.default_rng([zlib.crc32(f"{family.name} {noise.__name__}".encode()), seed])
    forms = ["plane"] * 6 + ["volume", "volume", "movie", "movie", "colour"]
    form = "colour" if noise is noises.camera else random.choice(forms)
    side = int(random.choice(sides))
    shape: Shape = (side, side)
    if form in ("volume", "movie"):
        shape = (int(random.integers(6, 13)), min(side, 64), min(side, 64))
    scene = _movie(random, family.scene, shape) if form == "movie" else family.scene(random, shape)
    ground = log_uniform(random, 0.02, 1)
    lit = ground + stretched(scene) if np.ptp(scene) else np.ones(shape)
    clean = _tinted(random, lit) if form == "colour" else lit[None]
    noisy, clean = family.afterwards(random, noise(random, clean, log_uniform(random, *_SIGMAS)), clean)
    name = f"{family.name} {noise.__name__} {seed}: {form} {'×'.join(map(str, shape))}"
    keywords = {"channel_axis": 0, "time_axis": 1} if form == "movie" else {"channel_axis": 0}
    return Case(name, noisy.astype(np.float32), clean.astype(np.float32), keywords)


def crossed(families: list[Family], seeds: range) -> Iterator[tuple[Family, Noise, int]]:
    """The arguments of each `case`."""
    return ((family, noise, seed) for seed in seeds for family in families for noise in noises.NOISES)
