"""The images that recognition is fitted on. The corpus's kept-out families and all test sets stay out."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from benchmarks.common import DATA
from benchmarks.corpus import cases, noises, tuning
from benchmarks.corpus.cases import Case, Family
from benchmarks.corpus.shapes import Shape, along, log_uniform, stretched
from torchvex import io
from torchvex.data import bsds
from torchvex.data.synthetic import camera
from torchvex.noise.kinds import Correlated
from train.recognition import textures

FIRST_SEED = 1000  # the benchmark's cases lie below it
_SIDES = (24, 32, 40, *cases.SIDES)
_PHOTO_SIDES = (48, 64, 96, 128, 192, 320)


def _one_of(random: Generator, choices: list) -> object:
    return choices[random.integers(len(choices))]


def any_spectrum(random: Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    """As `vexnet2-any` was fitted on."""
    generator = torch.Generator().manual_seed(int(random.integers(2**31)))
    return Correlated().draw(torch.tensor(clean).float()[None], sigma, generator)[0].numpy()


# Weak noise is where a scene is most easily taken for it.
_NOISES = [*noises.NOISES, noises.none, noises.white, noises.photons, any_spectrum, any_spectrum]


def _blend(random: Generator, shape: Shape) -> np.ndarray:
    first, second = (stretched(_one_of(random, tuning.SCENES)(random, shape)) for _ in range(2))
    return first + random.random() * second if random.random() < 0.5 else first * (0.2 + second)


def _warp(random: Generator, shape: Shape) -> np.ndarray:
    scene = _one_of(random, tuning.SCENES)(random, shape).astype(float)
    shifts = [random.uniform(1, 5) * tuning.field(random, shape, 12) for _ in shape]
    return ndimage.map_coordinates(scene, np.indices(shape) + shifts, order=1, mode="mirror")


def _waves(random: Generator, shape: Shape) -> np.ndarray:
    frequencies = random.uniform(0.3, 2.8, random.integers(1, 7))
    return np.sum([np.cos(frequency * along(random, shape)) for frequency in frequencies], 0)


_FAMILIES = [
    *cases.TUNING,
    *[Family("blend", _blend)] * 5,
    *[Family("warp", _warp)] * 3,
    Family("waves", _waves),
    Family("lattice", tuning.lattice),
]


def _generated(random: Generator, seed: int) -> Case:
    return cases.case(_one_of(random, _FAMILIES), _one_of(random, _NOISES), seed, _SIDES)


def _texture(random: Generator, shape: Shape) -> np.ndarray:
    """It fills the image, or the bodies of another scene."""
    fine = stretched(_one_of(random, textures.SCENES)(random, shape))
    bodies = stretched(_one_of(random, [tuning.cells, tuning.discs, tuning.ramp, tuning.scan])(random, shape))
    return _one_of(random, [fine, fine, fine * bodies, fine + random.uniform(0.3, 3) * bodies])


def _textured(random: Generator, seed: int) -> Case:
    noise = _one_of(random, [*_NOISES, noises.none])
    return cases.case(Family("texture", _texture), noise, seed, _SIDES)


def _radar(random: Generator, seed: int) -> Case:
    """Speckle, in intensity or in amplitude, over regions that lie up to 30 dB apart."""
    clean = 10 ** (random.uniform(0.5, 3) * _lit(random))
    if random.random() < 0.15:
        return Case(f"radar none {seed}", clean, clean)
    factor = noises.speckle(random, np.ones_like(clean), 0) ** random.choice([1, 2])
    return Case(f"radar speckle {seed}", clean * factor / factor.mean(), clean)


def _dim_beside_bright(random: Generator, seed: int) -> Case:
    """Photons, on plateaus that lie 10 to 25 dB apart."""
    scene = _lit(random)
    clean = np.where(scene > np.quantile(scene, random.uniform(0.1, 0.8)), 1, log_uniform(random, 0.003, 0.1))
    noise = _one_of(random, [noises.photons, noises.photons, noises.pulses])
    return Case(
        f"plateaus {noise.__name__} {seed}", noise(random, clean, log_uniform(random, 0.02, 0.3)), clean
    )


def _magnitudes(random: Generator, seed: int) -> Case:
    """A body in air, through one coil or several. The truth is the magnitude's mean."""
    side = int(random.choice([48, 64, 96, 128]))
    shape = (side, side) if random.random() < 0.6 else (8, min(side, 64), min(side, 64))
    is_body = np.hypot(*(np.indices(shape)[-2:] - shape[-1] / 2)) < random.uniform(0.25, 0.45) * shape[-1]
    scene = _one_of(random, [tuning.discs, tuning.cells, tuning.grains, tuning.clouds])(random, shape)
    signal = log_uniform(random, 4, 40) * is_body * (random.uniform(0.3, 1) + stretched(scene))
    parts = 2 * random.choice([1, 1, 4, 12])
    noisy = np.sqrt(random.noncentral_chisquare(parts, signal**2 + 1e-9))
    clean = np.sqrt(signal**2 + parts - 0.5 - 0.5 * signal**2 / (signal**2 + parts))
    return Case(f"magnitudes {seed}", noisy[None], clean[None])


def _microscope(random: Generator, seed: int) -> Case:
    scene = _one_of(random, [tuning.cells, tuning.cells, tuning.puncta, tuning.filaments, _blend])
    noise = _one_of(random, [noises.photons, noises.pulses, noises.widefield])
    return cases.case(Family(scene.__name__, scene), noise, seed, (128, 256, 384))


def _lit(random: Generator) -> np.ndarray:
    """A plane from 0 to 1."""
    scene = _one_of(random, [tuning.cells, tuning.discs, _blend, _one_of(random, tuning.SCENES)])
    side = int(random.choice([64, 96, 128, 192, 256]))
    return stretched(scene(random, (side, side)))[None]


def _dim(random: Generator, seed: int) -> Case:
    """The noise is stronger than the scene."""
    clean = log_uniform(random, 0.1, 2) + _lit(random)
    kinds = [noises.pulses, noises.photons, noises.white, noises.scan_lines, noises.widefield]
    noise = _one_of(random, [*kinds, noises.pulses, noises.pulses])
    return Case(f"dim {noise.__name__} {seed}", noise(random, clean, log_uniform(random, 0.2, 1.5)), clean)


def _few_pulses(random: Generator, seed: int) -> Case:
    """About a photon a pixel on a scene of little contrast, through a slow amplifier."""
    rate = log_uniform(random, 0.5, 4) * (1 + log_uniform(random, 0.3, 3) * _lit(random)) / 2
    evenness = log_uniform(random, 2, 30)
    counts = np.minimum(random.poisson(rate), random.choice([2, 3, 99]))  # a detector may saturate
    pulses = random.gamma(evenness * counts + 1e-9, 1 / evenness)
    expected = np.polynomial.Polynomial.fit(rate.ravel(), counts.ravel(), 2)(rate)  # the mean count
    spill = random.uniform(0.05, 0.35)
    noisy, clean = ((1 - spill) * one + spill * np.roll(one, 1, -1) for one in (pulses, expected))
    return Case(f"few pulses {seed}", random.normal(noisy, random.uniform(0.01, 0.1)), clean)


def _crowded(random: Generator, seed: int) -> Case:
    """Structure fills a large plane, and the noise is a common one."""
    scenes = tuning.lattice, _waves, tuning.dense_spots, tuning.leaves, tuning.leaves, tuning.filaments
    side = int(random.choice([128, 160, 256]))
    clean = log_uniform(random, 0.05, 1) + stretched(_one_of(random, scenes)(random, (side, side)))[None]
    noise = _one_of(random, [noises.none, noises.white, noises.white, noises.photons, noises.correlated])
    return Case(
        f"crowded {noise.__name__} {seed}", noise(random, clean, log_uniform(random, 0.01, 0.15)), clean
    )


def _wide_range(random: Generator, seed: int) -> Case:
    """Photons over several powers of ten."""
    clean = log_uniform(random, 0.5, 100) * 10 ** (random.uniform(1.5, 6.5) * _lit(random))
    noisy = random.poisson(clean) if random.random() < 0.85 else clean
    return Case(f"range photons {seed}", noisy.astype(float), clean)


def _beside_bone(random: Generator, seed: int) -> Case:
    """A faint scene with far brighter bodies in it, as in computed tomography."""
    faint = 0.2 + _lit(random)
    bodies = tuning.field(random, faint.shape[1:], random.uniform(6, 20))
    is_bone = np.abs(bodies - random.uniform(0, 1)) < random.uniform(0.1, 0.6)
    contrast = log_uniform(random, 5, 100) * (is_bone - (bodies < random.uniform(-2, -0.5)).astype(float))
    clean = faint + ndimage.gaussian_filter(contrast, random.uniform(0.3, 1.5))
    noise = _one_of(random, [noises.none, noises.white, noises.correlated, noises.correlated, any_spectrum])
    errors = noise(random, faint, log_uniform(random, 0.05, 0.6)) - faint
    return Case(f"bone {noise.__name__} {seed}", clean + errors, clean)


@cache
def _photographs() -> list:
    return bsds.split(bsds.find(DATA))[0]


def _crop(random: Generator, shape: Shape) -> tuple[slice, ...]:
    side = int(random.choice(_PHOTO_SIDES))
    corner = [random.integers(max(length - side, 0) + 1) for length in shape[1:]]
    return slice(None), *(slice(start, start + side) for start in corner)


def _pixels(path: object, mode: str) -> np.ndarray:
    return np.atleast_3d(np.asarray(Image.open(path).convert(mode))).transpose(2, 0, 1) / 255


def _photograph(random: Generator, seed: int) -> Case:
    noise = _one_of(random, [*_NOISES, *[noises.none] * 4, *[noises.white] * 4])
    is_colour = noise is noises.camera or random.random() < 0.3
    whole = _pixels(_one_of(random, _photographs()), "RGB" if is_colour else "L")
    if random.random() < 0.25:  # sharper than a camera's, with texture up to the highest frequency
        whole = whole[:, ::2, ::2]
    clean = whole[_crop(random, whole.shape)] + 0.01
    return Case(
        f"photograph {noise.__name__} {seed}", noise(random, clean, log_uniform(random, 0.01, 0.2)), clean
    )


def _simulated_camera(random: Generator, seed: int) -> Case:
    scene = torch.tensor(_pixels(_one_of(random, _photographs()), "RGB")).float()
    shot = camera.shoot(scene, torch.Generator().manual_seed(seed))
    box = _crop(random, shot.clean.shape)
    return Case(f"photograph simulated {seed}", shot.noisy[box].numpy(), shot.clean[box].numpy())


def _real_camera(random: Generator, seed: int) -> Case:
    sides = [io.find(DATA / "PolyU/train" / side) for side in ("noisy", "clean")]
    noisy, clean = (_pixels(path, "RGB") for path in _one_of(random, list(zip(*sides, strict=True))))
    box = _crop(random, clean.shape) if random.random() < 0.5 else ...
    return Case(f"photograph real {seed}", noisy[box], clean[box])


def _real_noise_on_detail(random: Generator, seed: int) -> Case:
    """A real camera's noise lies on scenes that are plainer than most photographs, so it is moved."""
    shot = _real_camera(random, seed)
    scene = _pixels(_one_of(random, _photographs()), "RGB")
    scene = ndimage.gaussian_filter(scene, random.uniform(0.3, 1), axes=(1, 2))
    height, width = np.minimum(shot.clean.shape[1:], random.choice([128, 256, 320]))
    clean = scene[:, :height, :width]
    noise = random.choice([0, 1, 1, 1, 1, 1.5]) * (shot.noisy - shot.clean)[:, :height, :width]
    channels = slice(None) if random.random() < 0.8 else slice(1, 2)
    return Case(f"photograph moved {seed}", (clean + noise)[channels], clean[channels])


def _stored(random: Generator, case: Case) -> Case:
    """In 8 bits, and at times clipped."""
    low, high = np.quantile(case.noisy, [random.choice([0, 0, 0.05]), random.choice([1, 1, 0.995])])
    if not high > low:
        return case
    step = (high - low) / 255
    noisy = low + step * np.rint((case.noisy.clip(low, high) - low) / step)
    is_clean = np.array_equal(case.noisy, case.clean)
    return replace(case, noisy=noisy, clean=noisy if is_clean else case.clean.clip(low, high))


Source = Callable[[Generator, int], Case]
COUNTS: dict[Source, int] = {
    _generated: 5500,
    _textured: 3000,
    _radar: 500,
    _dim_beside_bright: 250,
    _magnitudes: 250,
    _microscope: 500,
    _dim: 750,
    _few_pulses: 250,
    _crowded: 750,
    _wide_range: 500,
    _beside_bone: 500,
    _photograph: 1750,
    _simulated_camera: 250,
    _real_camera: 250,
    _real_noise_on_detail: 750,
}
# Real noise is scarce, and matters most, so these sources count several times in the fit.
REPEATS: dict[Source, int] = {_real_camera: 3, _real_noise_on_detail: 3}
# Where dark regions count as much as bright ones: the power of the brightness by which the noise grows.
GROWTH: dict[Source, float] = {_radar: 1.0, _dim_beside_bright: 0.5}


def draw(source: Source, index: int) -> Case:
    seed = FIRST_SEED + index
    random = np.random.default_rng([zlib.crc32(source.__name__.encode()), seed])
    case = source(random, seed)
    may_be_stored = source not in (_real_camera, _wide_range, _beside_bone, *GROWTH)
    return _stored(random, case) if may_be_stored and random.random() < 0.25 else case
