"""MTTV's exponent map."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvex.core.arguments import one_of
from torchvex.core.parameters import Positive, Width, optional
from torchvex.core.part import Exponent
from torchvex.core.state import State
from torchvex.ops import coherence
from torchvex.ops.coherence import reference as stages
from torchvex.ops.grid import Spacing
from torchvex.ops.stencil import structure
from torchvex.parts.exponents import LEAST_RANGE, smoothed

_CLOSED = 0.02  # a scale range whose ends a fit has left within this share of each other


class Coherence(Exponent):
    """MTTV's map p = 1 + exp(−α C − β H), from the structure tensor at its strongest scale.

    It is shaped like `state.u`, or has one channel if `multichannel`. The arguments are `torchvex.MTTV`'s.

    Example:
        >>> model = vx.Unrolled(vx.parts.AOS(vx.parts.PowerLaw(eps=10.0)), vx.parts.Coherence())
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def __init__(
        self,
        k: float = 0.05,
        alpha: float = 2.0,
        beta: float = 2.0,
        scale_min: float = 1.0,
        scale_max: float = 4.0,
        scales: int = 4,
        temperature: float = 0.01,
        presmooth: float = 0.0,
        scale_rule: str = "largest",
        normalize: str = "fixed",
        multichannel: bool = False,
    ) -> None:
        super().__init__()
        if scales < 1 or scale_min > scale_max:
            raise ValueError("scales must be at least 1, and scale_min no more than scale_max")
        self.k = Positive(k, "k")
        self.alpha = Positive(alpha, "alpha")
        self.beta = Positive(beta, "beta")
        self.scale_min = Width(scale_min, "scale_min", widest=scale_max)
        self.scale_max = Width(scale_max, "scale_max")
        self.temperature = optional(temperature, "temperature")
        self.presmooth = Width(presmooth, "presmooth") if presmooth else None
        self.rule = one_of(scale_rule, ("largest", "separate", "exponent"), "scale_rule")
        self.per_image = one_of(normalize, ("fixed", "minmax"), "normalize") == "minmax"
        self.scales = scales
        self.multichannel = multichannel

    def forward(self, state: State) -> Tensor:
        u = smoothed(state, self.presmooth)
        h = state.spacing
        options = self._options(h)
        is_usual = self._has_usual_rule()
        if is_usual and not self.multichannel:
            return coherence.exponent(options, u, state.gain, self._values(u))
        first = self.scale_min.like(u)
        entries = stages.outer(h, u, state.gain * stages.GAIN)
        if self.multichannel:  # a mean, so that k means the same for any number of channels
            entries = entries.mean(2, keepdim=True).expand(-1, -1, first.numel(), *u.shape[2:])
        tensors = stages.scale_space(options, entries, first, self.scale_max.like(u))
        if is_usual:
            return stages.choose_scale(h, tensors, self._values(u))
        return self._by_another_rule(tensors, len(h))

    def derived(self) -> dict[str, Tensor]:
        ends = self.scale_min(), self.scale_max()  # they may cross in a fit, which changes nothing
        return {"scale_min": torch.minimum(*ends), "scale_max": torch.maximum(*ends)}

    @torch.no_grad()
    def settle(self) -> None:
        """Join the ends of a scale range that has closed. The kernel then needs only one scale."""
        ends = self.scale_min.raw, self.scale_max.raw
        if not all(end.requires_grad for end in ends):
            return
        closed = (self.scale_max() / self.scale_min()).log().abs() < _CLOSED
        middle = (ends[0] + ends[1]) / 2
        for end in ends:
            end.copy_(torch.where(closed, middle, end))

    def _options(self, h: Spacing) -> stages.Options:
        return stages.Options(h, self.scales, self.scale_max.high)

    def _has_usual_rule(self) -> bool:
        return self.temperature is not None and self.rule == "largest" and not self.per_image

    def _values(self, u: Tensor) -> stages.Values:
        assert self.temperature is not None
        values = self.k, self.alpha, self.beta, self.temperature, self.scale_min, self.scale_max
        return stages.Values(*[value.like(u) for value in values])

    def _choice(self, scores: Sequence[Tensor]) -> list[Tensor]:
        """A weight for each scale."""
        if self.temperature is not None:
            return structure.soft_choice(scores, self.temperature.like(scores[0]))
        best = torch.stack(list(scores)).argmax(0)
        return [(best == scale).to(scores[0].dtype) for scale in range(len(scores))]

    def _largest(self, candidates: Sequence[Tensor]) -> Tensor:
        return structure.blend(self._choice(candidates), candidates)

    def _from_eigenvalues(self, large: Tensor, small: Tensor, dimensions: int) -> Tensor:
        if self.per_image:  # one range for both, or λ₋ would pass λ₊
            space = tuple(range(-dimensions, 0))
            low = small.amin(space, True)
            extent = (large.amax(space, True) - low).clamp(min=LEAST_RANGE)
            large = (large - low) / extent
            small = (small - low) / extent
        trace = large + (dimensions - 1) * small
        constants = self.k.like(large), self.alpha.like(large), self.beta.like(large)
        return structure.exponent(dimensions, trace, (large - small) ** 2, *constants)

    def _by_another_rule(self, tensors: list[Sequence[Tensor]], dimensions: int) -> Tensor:
        """The other scale rules, the hard choice and the per-image range."""
        if self.rule == "largest":
            weights = self._choice([structure.strength(tensor) for tensor in tensors])
            chosen = [structure.blend(weights, entries) for entries in zip(*tensors, strict=True)]
            return self._from_eigenvalues(*structure.extremes(chosen), dimensions)
        pairs = [structure.extremes(tensor) for tensor in tensors]
        if self.rule == "separate":
            larges, smalls = zip(*pairs, strict=True)
            return self._from_eigenvalues(self._largest(larges), self._largest(smalls), dimensions)
        return self._largest([self._from_eigenvalues(*pair, dimensions) for pair in pairs])
