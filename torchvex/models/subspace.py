"""Denoising a series in the subspace of its principal components.

The bands of a cube and the frames of a movie show one scene, so a few components across the series hold its
signal. Their images are denoised, as in FastHyDe (Zhuang and Bioucas-Dias 2018). In a movie each cell has its
own component, which stands out of the noise only in a small block, as in PMD (Buchanan et al. 2018).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchvex import _boxes
from torchvex._boxes import Box
from torchvex.core.arguments import Sigma, check_image, noise_level
from torchvex.core.call import full_precision
from torchvex.core.complex_images import by_parts
from torchvex.core.deepinverse import DeepInverseDenoiser
from torchvex.core.networks import can_take_sigma
from torchvex.core.parameters import at_least_float32
from torchvex.models.inner import inner_model
from torchvex.models.module_spec import spec_of

Denoiser = Callable[[Tensor, Tensor], Tensor]  # of images (N, 1, *space) and their σ

# From so many channels on, this feature of the singular values is that of the noise.
_FEWEST_FOR_MEDIAN, _FEWEST_FOR_SPREAD, _FEWEST_FOR_QUARTILE = 32, 16, 8
_MOST_EXCESS = 1.25  # of a block's noise over the given σ
_QUARTILE = 0.404  # of a semicircle's radius, from its middle
_SLACK = 1.1  # for the chance in a measured spread
_OVERLAP = {2: 0.5, 3: 0.25}  # the share of a side that neighbouring blocks have in common, by dimensions
_WIDEST_OVERLAP = 16  # pixels
_BATCH_SAMPLES = 2_000_000  # of the blocks that are decomposed at once
_BIN = 4  # pixels along each side
_RIDGE = 20.0  # in units of σ²
_LEAST_GAP = 1e-9  # of the largest eigenvalue; closer ones count as equal in the gradient


class Denoised(NamedTuple):
    series: Tensor
    rank: int  # the most components that any block has


@dataclass(frozen=True)
class Decomposition:
    """How a series ``(C, *space)`` is split into components. The attributes are as in `Subspace`."""

    rank: int | None = None
    block: int | None = None
    is_white: bool = True

    def denoise(self, denoiser: Denoiser, x: Tensor, sigma: Tensor) -> Denoised:
        """Denoise a series whose noise has the level `sigma`, which has its rank and broadcasts to it."""
        channel_sigma, pixel_sigma = _factors(sigma.expand(len(x), *sigma.shape[1:]))
        space = tuple(range(1, x.ndim))
        means = x.mean(space, keepdim=True)
        weights = (channel_sigma > 0) / channel_sigma.where(channel_sigma > 0, 1)
        whitened = (x - means) * weights
        pixel_sigma = pixel_sigma.expand(1, *x.shape[1:])
        if self.block is None or self.block >= max(x.shape[1:]):
            (result,), rank = self._denoise_blocks(denoiser, whitened[None], pixel_sigma[None])
        else:
            result, rank = self._denoise_locally(denoiser, whitened, pixel_sigma, weights)
        return Denoised(torch.where(sigma > 0, result * channel_sigma + means, x), rank)

    def _denoise_locally(self, denoiser: Denoiser, x: Tensor, sigma: Tensor, weights: Tensor) -> Denoised:
        """Denoise the mean image as a whole, and what differs from it in overlapping blocks."""
        assert self.block is not None
        direction = weights / weights.norm().clamp(min=torch.finfo(x.dtype).tiny)
        mean_image = (direction * x).sum(0, keepdim=True)
        changes = x - direction * mean_image
        ranks = []

        def results_in(boxes: Sequence[Box]) -> Tensor:
            blocks, levels = (torch.stack([values[box] for box in boxes]) for values in (changes, sigma))
            denoised, rank = self._denoise_blocks(denoiser, blocks, levels, are_small=True)
            ranks.append(rank)
            return denoised

        sides = [self.block] * (x.ndim - 1)
        at_once = max(1, _BATCH_SAMPLES // (len(x) * math.prod(sides)))
        result = blended(results_in, torch.zeros_like(x), sides, at_once)
        return Denoised(result + direction * denoiser(mean_image[None], sigma[None])[0], 1 + max(ranks))

    def _denoise_blocks(
        self, denoiser: Denoiser, blocks: Tensor, sigma: Tensor, are_small: bool = False
    ) -> Denoised:
        """Denoise blocks ``(N, C, *space)``, whose channels share the noise `sigma` ``(N, 1, *space)``."""
        rows = blocks.flatten(2)
        weights = ((sigma > 0) / sigma.where(sigma > 0, 1)).flatten(2)
        whitened = _wide(rows * weights)
        gram = whitened @ whitened.mT
        if are_small and self.rank is None and min(blocks.shape[-2:]) >= 4 * _BIN:
            gram = gram + _BIN * self._smooth_part(whitened.view(blocks.shape))
        vectors, ranks = self._components(gram, samples=rows.shape[2])
        rank = vectors.shape[2]
        if rank == 0:
            return Denoised(torch.zeros_like(blocks), rank)
        basis = vectors.to(blocks.dtype).to(blocks.device)
        images = (basis.mT @ rows).view(len(blocks), rank, *blocks.shape[2:])
        kept = _is_kept(ranks.to(blocks.device)).nonzero(as_tuple=True)
        denoised = torch.zeros_like(images)
        denoised[kept] = denoiser(images[kept][:, None], sigma[kept[0]])[:, 0].to(images.dtype)
        components = denoised.flatten(2)
        if are_small:  # in a large block, the fit would gain nothing and take up noise
            basis = _refitted(basis, components, rows, weights)
        return Denoised((basis @ components).view_as(blocks), rank)

    def _components(self, gram: Tensor, samples: int) -> tuple[Tensor, Tensor]:
        """Return each block's first eigenvectors ``(N, C, most)``, and how many stand out of its noise."""
        eigenvalues, vectors = (part.flip(-1) for part in torch.linalg.eigh(gram.detach()))
        ranks = self._ranks(eigenvalues, samples)
        return _with_gradient(vectors, eigenvalues, gram, int(ranks.max())), ranks

    def _smooth_part(self, whitened: Tensor) -> Tensor:
        """Return the Gram matrix of the components that stand out once the blocks' pixels are binned.

        A cell that fires once may be lost among the noise of single pixels, and clear in their sums.
        """
        binned = _BIN * F.avg_pool2d(whitened.flatten(1, -3), _BIN).reshape(*whitened.shape[:2], -1)
        vectors, ranks = self._components(binned.mT @ binned, samples=binned.shape[1])
        courses = (binned @ vectors) * _is_kept(ranks)[:, None]
        return courses @ courses.mT

    def _ranks(self, eigenvalues: Tensor, pixels: int) -> Tensor:
        """Return how many of each block's falling eigenvalues ``(N, C)`` lie above those of its noise."""
        channels = eigenvalues.shape[1]
        fewer, more = sorted((channels, pixels))
        if self.rank is not None or (not self.is_white and fewer < _FEWEST_FOR_SPREAD):
            rank = min(self.rank or fewer, fewer)
            return torch.full((len(eigenvalues),), rank, device=eigenvalues.device)
        singular = eigenvalues[:, :fewer].clamp(min=0).sqrt()
        edge = _white_edge(singular, more) if self.is_white else _correlated_edge(singular)
        return (singular > edge[:, None]).sum(1)


def _is_kept(ranks: Tensor) -> Tensor:
    return torch.arange(int(ranks.max()), device=ranks.device) < ranks[:, None]


def _white_edge(singular: Tensor, more: int) -> Tensor:
    """Return the largest singular value of white noise, by Marchenko and Pastur's law.

    Real noise is often a little stronger than σ says, which the smaller values ``(N, fewer)`` show.
    """
    fewer = singular.shape[1]
    excess = torch.ones_like(singular[:, 0])
    if fewer >= _FEWEST_FOR_MEDIAN:
        excess = singular[:, fewer // 2] / math.sqrt(more - fewer / 3)  # the law's median, to within 1 %
    elif fewer >= _FEWEST_FOR_QUARTILE:
        excess = singular[:, 3 * fewer // 4] / (math.sqrt(more) - _QUARTILE * math.sqrt(fewer))
    return (math.sqrt(more) + math.sqrt(fewer)) * excess.clamp(1, _MOST_EXCESS)


def _correlated_edge(singular: Tensor) -> Tensor:
    """Return the largest singular value of noise that follows no known law, from its smaller ones' spread."""
    fewer = singular.shape[1]
    median, quartile = singular[:, fewer // 2], singular[:, 3 * fewer // 4]
    return median + _SLACK * (median - quartile) / _QUARTILE


def _factors(sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Return a level for each channel and a map for all, whose product is near σ ``(C, *space)``."""
    tiny = torch.finfo(sigma.dtype).tiny
    space = tuple(range(1, sigma.ndim))
    channel_sigma = sigma.mean(space, keepdim=True)
    relative = sigma / channel_sigma.where(channel_sigma > 0, 1)
    variance = relative.square().sum(0, keepdim=True) / (channel_sigma > 0).sum().clamp(min=1)
    return channel_sigma, variance.clamp(min=tiny).sqrt() * (variance > 0)


def _with_gradient(vectors: Tensor, eigenvalues: Tensor, gram: Tensor, rank: int) -> Tensor:
    """Return the first eigenvectors with their derivative. `eigh`'s own is NaN if two values are equal."""
    leading = vectors[..., :rank]
    if not gram.requires_grad:
        return leading
    gaps = eigenvalues[:, None, :rank] - eigenvalues[:, :, None]
    inverse_gaps = torch.where(gaps.abs() > _LEAST_GAP * eigenvalues[:, :1, None], 1 / gaps, 0)
    return leading + vectors @ (inverse_gaps * (vectors.mT @ (gram - gram.detach()) @ leading))


def _wide(values: Tensor) -> Tensor:
    """Return them in float64, which Apple's GPUs lack."""
    return values.cpu().double() if values.device.type == "mps" else values.double()


def _refitted(basis: Tensor, images: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """Return each channel's amounts ``(N, C, rank)`` of the denoised images ``(N, rank, pixels)``.

    The `basis` is fitted to noisy images, and a denoiser shrinks faint ones; both would make a transient too
    low. A least-squares fit to the channels' `rows` undoes that. A ridge holds faint images near the basis.
    """
    design = _wide(images * weights)
    misfit = _wide((rows - basis @ images) * weights)
    normal = design @ design.mT + _RIDGE * torch.eye(
        design.shape[1], dtype=design.dtype, device=design.device
    )
    return basis + torch.linalg.solve(normal, design @ misfit.mT).mT.to(basis.dtype).to(basis.device)


def _taper(side: int, overlap: int, like: Tensor) -> Tensor:
    """Return a block's weights along one axis, which rise smoothly over its overlap at each end."""
    centres = torch.arange(side, device=like.device, dtype=like.dtype) + 0.5
    inwards = torch.minimum(centres, side - centres) / max(overlap, 1)
    return (inwards.clamp(max=1) * math.pi / 2).sin().square()


def blended(
    results_in: Callable[[Sequence[Box]], Tensor], zeros: Tensor, sides: Sequence[int], at_once: int = 1
) -> Tensor:
    """Fill `zeros` ``(C, *space)`` with the results in overlapping boxes, which fade into each other.

    `results_in` is given up to `at_once` boxes with these sides, and returns their results stacked.
    """
    sides = list(map(min, sides, zeros.shape[1:]))
    overlaps = [min(int(side * _OVERLAP[len(sides)]), _WIDEST_OVERLAP) for side in sides]
    boxes = _boxes.spread(zeros.shape, sides, overlaps)
    tapers = [_taper(side, overlap, zeros) for side, overlap in zip(sides, overlaps, strict=True)]
    window = reduce(lambda outer, taper: outer[..., None] * taper, tapers)
    total_weight = torch.zeros_like(zeros[0])
    for box in boxes:
        total_weight[box[1:]] += window
    for first in range(0, len(boxes), at_once):
        some = boxes[first : first + at_once]
        for box, result in zip(some, results_in(some), strict=True):
            zeros[box] += window / total_weight[box[1:]] * result
    return zeros


class Subspace(DeepInverseDenoiser):
    """A model that denoises the channels of ``(B, C, *space)`` together, through their principal components.

    It keeps the components that stand out of the noise, and denoises their images with `model`. The noise
    has to be independent between channels. What shows in one channel alone has no component, and is lost;
    `denoise` puts that back.

    Args:
        model: A name, or a module that takes one channel and σ.
        rank: The number of components. None keeps those above the Marchenko–Pastur edge.
        block: The side of overlapping blocks, each of which has its own components beside the mean image.
            None takes the whole image. 20 suits a movie of cells.
        **options: Keywords of `create_model`.

    Example:
        >>> clean = torch.linspace(0, 1, 32).expand(1, 40, 32, 32)
        >>> result = vx.Subspace("vexnet2")(clean + 0.1 * torch.randn_like(clean), 0.1)
        >>> bool((result - clean).std() < 0.02)
        True
    """

    def __init__(
        self,
        model: str | nn.Module = "vexnet2",
        rank: int | None = None,
        block: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        for name, count in {"rank": rank, "block": block}.items():
            if count is not None and not (isinstance(count, int) and count >= 1):
                raise ValueError(f"{name} must be a whole number, at least 1, or None; but is {count!r}")
        self.model = inner_model(model, options)
        inner = spec_of(self.model)
        if not can_take_sigma(self.model) or inner.channels not in (None, 1) or inner.value_range:
            raise ValueError(
                "Subspace needs a model of one channel that takes σ in any units, such as 'vexnet2'"
            )
        self.decomposition = Decomposition(rank, block, inner.noise.is_white)
        obstacle = "its eigendecomposition"
        self.spec = replace(inner, channels=None, spacing=False, tiles=False, export_obstacle=obstacle)

    def forward(self, x: Tensor, sigma: Sigma = None) -> Tensor:
        """Denoise `x`. As for any model, `sigma` may differ between images, channels and pixels."""
        if isinstance(x, Tensor) and x.is_complex():
            return by_parts(self.forward, x, sigma)
        check_image(x)
        if not x.numel():
            return x.clone()
        with full_precision(x):
            f = at_least_float32(x)
            levels = noise_level(sigma, f, self.spec.noise)
            pairs = zip(f, levels.expand(len(f), *levels.shape[1:]), strict=True)
            results = [self.decomposition.denoise(self.model, *pair).series for pair in pairs]
        return torch.stack(results).to(x.dtype)
