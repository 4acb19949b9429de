"""A series as a list of members, each of which is one frame or one channel with a plan of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex import _boxes
from torchvex._arrays import Array, as_tensor
from torchvex._boxes import Box
from torchvex.noise import nodata
from torchvex.noise.measure import neighbours, regression
from torchvex.noise.statistics import gaussian_in_planes
from torchvex.noise.variance.poisson_gaussian import PoissonGaussian
from torchvex.pipeline.plan import Plan
from torchvex.pipeline.transforms import Chain, ChannelLayout

_SAMPLE_SIDES = {2: (64, 64), 3: (8, 32, 32)}  # of the box in which a series is measured
_MOST_BOXES = 16  # among which that is chosen
_FEW_PHOTONS = 0.5
_STARVED = 1.5  # photons; with a smaller σ, the noise has a long tail
_HIGHEST, _SPREAD = 2.5, 2.0  # in σ; and the width in pixels over which light beyond that is spread
_SAME_LEVEL = 0.1  # a member whose noise is within this share of the median's has the median's
_DUPLICATE = 0.05  # of the expected level; a member with less noise of its own is a copy of another
_WITH_STRUCTURE = 1.5  # times a member's level


class Normalised(NamedTuple):
    """A box of a series ``(members, *space)`` in float32. Each member has a mean of 0, and σ is about 1."""

    x: Tensor  # with its holes inpainted
    sigma: Tensor
    offsets: Tensor  # in float64, by which `x * unit + offsets` are the stored values
    unit: float


def _normalised(x: Tensor, sigma: Tensor) -> Normalised:
    offsets = x.mean(tuple(range(1, x.ndim)), keepdim=True)
    unit = float(sigma.mean()) or 1.0
    return Normalised(((x - offsets) / unit).float(), (sigma / unit).float(), offsets, unit)


def single_channel(plan: Plan, channel: int) -> Plan:
    """Return the plan for one channel of an image, as a member of a series."""
    own = plan.within((slice(channel, channel + 1), *[slice(None)] * (plan.sigma.ndim - 1)))
    return replace(
        own,
        model=plan.applied_model,
        transforms=Chain(own.stabilisation),
        layout=ChannelLayout(),
        binning=None,
    )


def _without_long_tail(x: Tensor, sigma: Tensor, photon: float) -> tuple[Tensor, Tensor]:
    """Return members of few photons and their σ, so changed that no single pulse counts as a component.

    σ gets a floor. The light by which a pixel stands far above its surroundings, and above its own mean over
    the members, is spread over those surroundings.
    """
    typical = sigma.square().mean(tuple(range(1, x.ndim)), keepdim=True).sqrt()
    raised = sigma.maximum(typical.clamp(max=photon * math.sqrt(_FEW_PHOTONS))).where(sigma > 0, 0)
    expected = gaussian_in_planes(x[None].float(), _SPREAD)[0].maximum(x.mean(0))
    is_starved = (sigma > 0) & (sigma < _STARVED * photon)
    excess = (x - expected - _HIGHEST * raised).clamp(min=0).where(is_starved, 0)
    return x - excess + gaussian_in_planes(excess[None].float(), _SPREAD)[0], raised


@dataclass(frozen=True)
class Members:
    """Consecutive members ``(members, *space)`` of a series, as they are stored, and a plan for each."""

    images: Array
    plans: Sequence[Plan]

    def __getitem__(self, some: slice) -> Self:
        return type(self)(self.images[some], self.plans[some])

    def within(self, box: Box) -> Self:
        """Return this box of each member, in memory. The box is that of an image with one channel."""
        return type(self)(
            self.plans[0].load(self.images[:, *box[1:]]), [one.within(box) for one in self.plans]
        )

    def sample(self) -> Self:
        """Return the small box of each member in which the middle one has the most structure."""
        middle = len(self.plans) // 2
        plan = self.plans[middle]
        image = plan.load(self.images[middle : middle + 1])
        sides = list(map(min, _SAMPLE_SIDES[image.ndim - 1], image.shape[1:]))
        boxes = _boxes.spread(image.shape, sides, overlaps=[0] * len(sides))

        def structure(box: Box) -> float:
            is_noisy = ~plan.within(box).unchanged(image[box])
            values = nodata.inpainted(image[box].double().where(is_noisy, torch.nan)[None])
            return float(gaussian_in_planes(values, 2.0).std(correction=0) * is_noisy.double().mean() ** 2)

        return self.within(max(boxes[:: math.ceil(len(boxes) / _MOST_BOXES)], key=structure))

    def is_noisy(self) -> Tensor:
        """Return which pixels are denoised. The others come back as they are."""
        pairs = zip(self.plans, as_tensor(self.images)[:, None], strict=True)
        return ~torch.cat([plan.unchanged(stored) for plan, stored in pairs])

    def _values_and_sigma(self) -> tuple[Tensor, Tensor]:
        """Return the members in float64 with their holes inpainted, and the σ that their plans claim."""
        values = []
        sigmas = []
        for plan, stored in zip(self.plans, as_tensor(self.images)[:, None], strict=True):
            x = stored.double()
            if (invalid := plan.kept.invalid(stored)) is not None:
                x = nodata.inpainted(x.masked_fill(invalid, torch.nan)[None])[0]
            values.append(x)
            sigmas.append(plan.sigma_map(x) * bool(x.min() < x.max()))
        return torch.cat(values), torch.cat(sigmas)

    def normalised(self) -> Normalised:
        """Return them as `Decomposition` takes them. σ includes the strength."""
        x, sigma = self._values_and_sigma()
        model = self.plans[0].stabilisation.channels[0].variance_model
        if isinstance(model, PoissonGaussian):
            x, sigma = _without_long_tail(x, sigma, model.gain)
        return _normalised(x, sigma * self.plans[0].sigma_factor)

    def _with_claimed_noise(self) -> tuple[Tensor, Tensor]:
        """Return the members, with NaN where the plans claim no noise, and the σ that they claim."""
        x, sigma, _, _ = _normalised(*self._values_and_sigma())
        is_noisy = self.is_noisy() & (sigma > 0)
        claimed = sigma.mean(0) / sigma.mean() * sigma.mean(tuple(range(1, x.ndim)), keepdim=True)
        return x.where(is_noisy, torch.nan), claimed

    def has_correlated_noise(self) -> bool:
        return neighbours.is_correlated(self._with_claimed_noise()[0])

    def with_measured_levels(self, tiles: Sequence[int]) -> Self | None:
        """Return the members with a level of noise for each, and a map for all, as regression finds them.

        It is None if they have hardly any noise of their own, as copies of one image do.
        """
        shape = (1, *self.images.shape[1:])
        boxes = _boxes.spread(shape, list(map(min, tiles, shape[1:])), overlaps=[0] * len(tiles))
        middle = boxes[len(boxes) // 2]
        x, claimed = self.within(middle)._with_claimed_noise()
        middle_power = regression.noise_power(x) / claimed.square()
        factors = regression.levels(middle_power)
        median = float(factors.nanmedian())
        if math.isnan(median):
            return self
        if median < _DUPLICATE and self.plans[0].noise.is_white:
            return None
        is_own = ((factors - median).abs() > _SAME_LEVEL * median) & (factors > _DUPLICATE * median)
        factors = factors.where(is_own, median)
        hidden = neighbours.scan_lines(x).hidden()
        level_map = np.empty(shape, np.float32)
        for box in boxes:
            power = middle_power
            if box is not middle:
                x, claimed = self.within(box)._with_claimed_noise()
                power = regression.noise_power(x) / claimed.square()
            # Members with structure of their own would put it into the map.
            is_plain = ~(power.flatten(1).nanmean(1) > (_WITH_STRUCTURE * factors).square())
            relative = power / factors.square().view(-1, *[1] * len(tiles))
            level_map[box] = regression.level_map(relative[is_plain] if is_plain.any() else relative).cpu()
        # Of correlated noise, the finest detail gives only the ratios between the members.
        factors = factors * hidden if self.plans[0].noise.is_white else factors / median
        pairs = zip(self.plans, factors.tolist(), strict=True)
        return replace(self, plans=[replace(one, sigma=one.sigma * by * level_map) for one, by in pairs])


def frames_of(images: Array, plans: Sequence[Plan], channel: int) -> Members:
    """Return one channel of frames ``(N, C, *space)``. Each frame gets a dither of its own."""
    own = [replace(single_channel(plan, channel), frame=index) for index, plan in enumerate(plans)]
    return Members(images[:, channel], own)


def channels_of(image: Array, plan: Plan) -> Members:
    return Members(image, [single_channel(plan, channel) for channel in plan.channels])
