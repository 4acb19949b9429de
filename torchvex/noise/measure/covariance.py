"""The spectrum of an image's noise, from that image alone.

If a denoiser is the posterior mean and J its Jacobian, what it removes has the covariance (1 − J) Σ. That is
solved for Σ at each frequency. Only the flatter tiles count, since J is nearly 0 there, and it matters less
whether the denoiser is a good one. The noise's growth over brightness is divided out first.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise import simulation
from torchvex.noise.simulation import BatchRNG
from torchvex.ops import opponent
from torchvex.ops.grid import space_axes

# Set on the simulated folders of `benchmarks.own_data`.
_FLAT_SHARE = 0.5  # of the tiles
_FEWEST_TILES = 12
_LEAST_REMOVED = 0.3  # of a frequency; if a denoiser removes less, the slow ones around it have a say
_SLOW = 0.6  # radians a pixel
_FULL = 0.9  # a tile counts if it has this share of the data of the fullest
_TILE = {2: (32, 32), 3: (8, 32, 32)}
_FAR_SEED = 1_928_374_655
PROBE_STEP = 0.05  # of σ: the step of a finite difference


class Window(NamedTuple):
    """A part of a noisy image. All are ``(C, *space)``."""

    noisy: Tensor  # with its holes filled
    level: Tensor  # σ at each pixel, up to a factor
    known: Tensor  # where there is noise to measure
    denoiser: Callable[[Tensor, Tensor | None], Tensor]  # of an image, and of a factor on its σ


class _Response(NamedTuple):
    """A denoiser's response to a window. All are ``(C, *space)``, over the level, and 0 where unknown."""

    slopes: Tensor  # of the result
    removed: Tensor
    probe: Tensor  # white
    removed_of_probe: Tensor
    known: Tensor


def probe_generator(seed: int) -> torch.Generator:
    """Return a generator for probes, which must not repeat the noise of a simulated image's seed."""
    return torch.Generator().manual_seed(_FAR_SEED + seed)


def _in_colour_basis(x: Tensor, turn: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply `turn` to colours ``(B, 3, *space)``, whose noise is independent as opponent colours."""
    return turn(x) if x.shape[1] == 3 else x


def draw(like: Tensor, kernels: Tensor, generator: torch.Generator) -> Tensor:
    """Return white noise ``(B, C, *space)``, filtered by the `kernel` of each image."""
    space = like.shape[2:]
    room = list(map(max, space, kernels.shape[2:]))
    white = BatchRNG(like.new_empty(*like.shape[:2], *room), generator).field()
    response = torch.fft.rfftn(kernels, room, dim=space_axes(like)).abs()
    box: list[slice] = [slice(length) for length in like.shape]
    return _in_colour_basis(simulation.filtered(white, response), opponent.to_rgb)[tuple(box)]


def _response(window: Window, generator: torch.Generator) -> _Response:
    known = window.known & (window.level > 0)
    per_level = torch.where(known, 1 / window.level, 0)
    probe = torch.randn(window.noisy.shape, generator=generator) * known
    result = window.denoiser(window.noisy, None)
    nudged = window.denoiser(window.noisy + PROBE_STEP * window.level * probe, None)
    down, across = (result.diff(dim=axis, append=result.narrow(axis, -1, 1)) for axis in (-2, -1))
    return _Response(
        slopes=torch.hypot(down, across) * per_level,
        removed=(window.noisy - result) * per_level,
        probe=probe,
        removed_of_probe=probe - (nudged - result) * per_level / PROBE_STEP,
        known=known.float(),
    )


def _tiles(images: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    """Return tiles ``(count, C, *shape)`` of the images, which overlap by half."""
    found = []
    for image in images:
        for axis, side in enumerate(shape, 1):
            image = image.unfold(axis, side, max(side // 2, 1))
        found.append(image.flatten(1, len(shape)).transpose(0, 1))
    return torch.cat(found)


def _taper(shape: Sequence[int]) -> Tensor:
    sides = [torch.sin(torch.pi * (torch.arange(side) + 0.5) / side) for side in shape]
    return reduce(lambda outer, side: outer[..., None] * side, sides)


def _flattest(tiles: _Response) -> Tensor:
    """Return the indices of the flatter half of the tiles that are nearly full of data."""
    known = tiles.known.flatten(1).mean(1)
    usable = (known >= _FULL * known.max()).nonzero()[:, 0]
    count = max(int(_FLAT_SHARE * len(usable)), _FEWEST_TILES)
    return usable[tiles.slopes[usable].flatten(1).square().mean(1).argsort()[:count]]


def _spectrum(tiles: _Response, is_white: bool) -> Tensor:
    """Return the noise's power spectrum, as ``(C, *frequencies)``."""
    taper = _taper(tiles.known.shape[2:])
    space = space_axes(tiles.known)
    removed, probe, removed_of_probe = (
        torch.fft.rfftn(_in_colour_basis(one, opponent.from_rgb) * taper, dim=space)
        for one in (tiles.removed, tiles.probe, tiles.removed_of_probe)
    )
    power = removed.abs().square().mean(0) / (tiles.known * taper.square()).sum(space).mean()
    share = (removed_of_probe * probe.conj()).real.mean(0) / probe.abs().square().mean(0)
    share = share.nan_to_num(1).clamp(0, 1)

    frequency = simulation.frequencies(tiles.known).in_plane()
    is_slow = frequency < _SLOW
    of_slow = power[:, is_slow].mean(1) / share[:, is_slow].mean(1).clamp(min=_LEAST_REMOVED)
    lacking = (_LEAST_REMOVED - share).clamp(min=0)
    borrowed = lacking * is_slow * of_slow.view(-1, *[1] * len(space))
    found = (power + borrowed) / (share + lacking)
    if is_white:  # the scene hides the slow frequencies, so they follow the next faster ones
        found[:, is_slow] = found[:, ~is_slow & (frequency < 2 * _SLOW)].mean(1, keepdim=True)
    return found.nan_to_num(0)


@torch.no_grad()
def kernel(windows: Sequence[Window], is_white: bool) -> Tensor:
    """Return the filter ``(C, *taps)`` that turns white noise into that of the windows, over their level.

    Noise that `is_white` is so only as far as `denoise` can tell. A slight correlation is still found.
    """
    generator = probe_generator(0)
    responses = [_response(window, generator) for window in windows]
    spaces = [window.noisy.shape[1:] for window in windows]
    usual = _TILE[len(spaces[0])]
    shape = [min(sides) for sides in zip(usual, *spaces, strict=True)]
    tiles = _Response(*(_tiles(images, shape) for images in zip(*responses, strict=True)))
    chosen = _flattest(tiles)
    amplitude = _spectrum(_Response(*(one[chosen] for one in tiles)), is_white).sqrt()
    space = tuple(range(-len(shape), 0))
    taps = torch.fft.fftshift(torch.fft.irfftn(amplitude, shape, dim=space), dim=space)
    return F.pad(taps, [gap for axis in space[::-1] for gap in (0, usual[axis] - shape[axis])])
