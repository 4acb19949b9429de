"""Generated scenes and operators for inverse problems."""

from functools import cache

import deepinv
import numpy as np
import torch
import torch.nn.functional as F
from scipy import special

import torchvex as vx

SIDE = 64


def _ellipses(random, side, count):
    """Yield the inside of each ellipse, and the grid."""
    down, across = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    for _ in range(count):
        centre, radii, angle = (
            random.uniform(-0.6, 0.6, 2),
            random.uniform(0.07, 0.4, 2),
            random.uniform(0, np.pi),
        )
        turned = (across - centre[0] + 1j * (down - centre[1])) * np.exp(1j * angle)
        yield (turned.real / radii[0]) ** 2 + (turned.imag / radii[1]) ** 2 < 1, down, across


def flat(seed):
    """Ellipses of constant values, (1, SIDE, SIDE)."""
    random = np.random.default_rng(seed)
    image = 0.2 + sum(inside * random.uniform(-0.15, 0.35) for inside, *_ in _ellipses(random, 4 * SIDE, 12))
    return F.avg_pool2d(torch.tensor(image.clip(0, 1)).float()[None], 4)


def with_depth(seed):
    """A picture of striped, tilted ellipses, (3, SIDE, SIDE), and their depth, (1, SIDE, SIDE)."""
    random = np.random.default_rng(seed)
    picture, depth = np.full((3, SIDE, SIDE), 0.5), np.full((1, SIDE, SIDE), 0.9)
    for index, (inside, down, across) in enumerate(_ellipses(random, SIDE, 8)):
        stripes = 0.04 * np.sin(random.uniform(5, 30) * down + random.uniform(5, 30) * across)
        picture = np.where(inside, random.uniform(0.1, 0.9, (3, 1, 1)) + stripes, picture)
        tilt = random.uniform(-0.1, 0.1) * down + random.uniform(-0.1, 0.1) * across
        depth = np.where(inside, 0.75 - 0.08 * index + tilt, depth)
    return torch.tensor(picture + random.normal(0, 0.01, picture.shape)).float(), torch.tensor(depth).float()


def beads(seed, photons, background):
    """Nine points in a volume, (1, 20, 48, 48)."""
    random = np.random.default_rng(seed)
    volume = np.full((20, 48, 48), float(background))
    volume[tuple(random.integers(4, side - 4, 9) for side in volume.shape)] += photons
    return torch.tensor(volume).float()[None]


def microscope():
    """The scalar blur of an aperture of 1.2 at 520 nm in water, for voxels of 0.25 × 0.1 × 0.1 µm."""
    radius = np.linspace(0, 1, 80)
    wave_number = 2 * np.pi / 0.52
    pupil = special.j0(wave_number * 1.2 * 0.1 * np.hypot(*np.mgrid[-6:7, -6:7])[..., None] * radius) * radius
    defocus = 0.25 * np.arange(-5, 6)[:, None, None, None] * np.sqrt(1.33**2 - (1.2 * radius) ** 2)
    return vx.Blur.measured(abs((pupil * np.exp(1j * wave_number * defocus)).sum(-1)) ** 2)


@cache
def tomography(angles):
    """DeepInverse's parallel beams as a sparse matrix, which is many times faster."""
    physics = deepinv.physics.Tomography(angles, SIDE, normalize=True)
    columns = torch.cat([physics.A(some.view(-1, 1, SIDE, SIDE)) for some in torch.eye(SIDE**2).split(512)])
    matrix, transposed = columns.flatten(1).T.contiguous().to_sparse_csr(), columns.flatten(1).to_sparse_csr()
    return vx.Operator(
        lambda u: (matrix @ u.flatten(1).T).T.reshape(-1, *columns.shape[1:]),
        lambda v: (transposed @ v.flatten(1).T).T.reshape(-1, 1, SIDE, SIDE),
        norm=1.0,
    )
