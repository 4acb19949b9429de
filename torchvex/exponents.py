"""Exponent maps: modules from a `State` to p(x)."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchvex import _kernels
from torchvex._kernels import evaluate
from torchvex.functional import flows, grid, structure
from torchvex.parameters import Bounded, Positive, Width, one_of
from torchvex.state import State


def _smoothed(state: State, width: Width | None) -> Tensor:
    return (
        state.source if width is None else _kernels.gaussian(state.source, width(), width.high, state.spacing)
    )


class Constant(nn.Module):
    """One learnable exponent between 1 and 2, everywhere."""

    guided = False

    def __init__(self, p: float = 1.5) -> None:
        super().__init__()
        self.p = Bounded(p, 1, 2, "p")

    def forward(self, state: State) -> Tensor:
        return self.p.like(state.u)


class Coherence(nn.Module):
    """MTTV's map p = 1 + exp(−α C − β H), from the structure tensor at its strongest scale.

    The arguments are those of `torchvex.MTTV`.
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
        self.k, self.alpha, self.beta = Positive(k, "k"), Positive(alpha, "alpha"), Positive(beta, "beta")
        self.scale_min, self.scale_max = (
            Width(scale_min, "scale_min", scale_max),
            Width(scale_max, "scale_max"),
        )
        self.temperature = Positive(temperature, "temperature") if temperature else None
        self.presmooth = Width(presmooth, "presmooth") if presmooth else None
        self.rule = one_of(scale_rule, ("largest", "separate", "exponent"), "scale_rule")
        self.per_image = one_of(normalize, ("fixed", "minmax"), "normalize") == "minmax"
        self.scales, self.multichannel = scales, multichannel

    def forward(self, state: State) -> Tensor:
        u, h, gain = _smoothed(state, self.presmooth), state.spacing, state.gain * structure.NORMALISER**-0.5
        first, last = (end().to(u.dtype).reshape(-1, 1) for end in (self.scale_min, self.scale_max))
        widths = torch.lerp(first, last, torch.linspace(0, 1, self.scales, dtype=u.dtype, device=u.device))
        taps = _kernels.taps_per_axis(widths, self.scale_max.high, h)
        usual = self.temperature is not None and self.rule == "largest" and not self.per_image
        if usual and not self.multichannel:
            return _kernels.coherence(h, u, gain, self._values(u), taps)
        entries = _kernels.outer(h, u, gain)
        if self.multichannel:  # a mean, so that k means the same for any number of channels
            entries = tuple(e.mean(1, keepdim=True).expand(-1, len(widths), *e.shape[2:]) for e in entries)
        tensors = _kernels.scale_space(entries, taps)
        return _kernels.choose_scale(h, tensors, self._values(u)) if usual else self._variant(tensors, len(h))

    def derived(self) -> dict[str, Tensor]:
        ends = self.scale_min(), self.scale_max()  # they may cross in a fit, which changes nothing
        return {"scale_min": torch.minimum(*ends), "scale_max": torch.maximum(*ends)}

    @torch.no_grad()
    def _close_range(self) -> None:
        """Join ends that a fit has left within 2 % of each other. The kernel then needs only one scale."""
        ends = self.scale_min.raw, self.scale_max.raw
        if all(end.requires_grad for end in ends):
            near, middle = (self.scale_max() / self.scale_min()).log().abs() < 0.02, (ends[0] + ends[1]) / 2
            for end in ends:
                end.copy_(torch.where(near, middle, end))

    def _values(self, u: Tensor) -> Tensor:
        assert self.temperature is not None
        return (
            torch.stack([v() for v in (self.k, self.alpha, self.beta, self.temperature)], -1)
            .reshape(-1, 4)
            .to(u.dtype)
        )

    def _choice(self, scores: list[Tensor]) -> list[Tensor]:
        if self.temperature is not None:
            return structure.soft_choice(scores, self.temperature.like(scores[0]))
        best = torch.stack(scores).argmax(0)
        return [(best == i).to(scores[0].dtype) for i in range(len(scores))]

    def _variant(self, tensors: list[list[Tensor]], n: int) -> Tensor:
        """The other scale rules, the hard choice and the per-image range."""
        values = [v.like(tensors[0][0]) for v in (self.k, self.alpha, self.beta)]

        def exponent(large: Tensor, small: Tensor) -> Tensor:
            if self.per_image:  # one range for both, or λ₋ would pass λ₊
                low, high = small.amin(tuple(range(-n, 0)), True), large.amax(tuple(range(-n, 0)), True)
                large, small = ((x - low) / (high - low).clamp(min=1e-4) for x in (large, small))
            return structure.exponent(n, large + (n - 1) * small, (large - small) ** 2, *values)

        if self.rule == "largest":
            weights = self._choice([structure.strength(tensor) for tensor in tensors])
            return exponent(
                *structure.extremes([structure.blend(weights, e) for e in zip(*tensors, strict=True)])
            )
        pairs = [structure.extremes(tensor) for tensor in tensors]
        if self.rule == "separate":
            return exponent(*[structure.blend(self._choice(list(x)), x) for x in zip(*pairs, strict=True)])
        candidates = [exponent(*pair) for pair in pairs]
        return structure.blend(self._choice(candidates), candidates)


class EdgeStop(nn.Module):
    """From `flat` down to `steep` as 1/(1 + k |∇G_σ ∗ u|^order) falls; u counts from 0 to 255."""

    def __init__(
        self,
        k: float = 0.0025,
        scale: float = 0.7,
        order: float = 2,
        flat: float = 2,
        steep: float = 1,
        name: str = "p",
    ) -> None:
        super().__init__()
        self.k, self.scale = Positive(k, "k"), Width(scale, "scale") if scale else None
        self.order, self.flat, self.steep, self.name = order, flat, steep, name

    def forward(self, state: State) -> State:
        u = _smoothed(state, self.scale)
        found = evaluate(
            flows.edge_stop,
            state.spacing,
            u,
            state.gain * 255,
            self.k.like(u),
            self.order,
            self.flat,
            self.steep,
        )
        return replace(state, maps={**state.maps, self.name: found})


class Decaying(nn.Module):
    """p = 1 + k₂ exp(−|∇u|/k₁)."""

    def __init__(self, k1: float, k2: float) -> None:
        super().__init__()
        self.k1, self.k2 = Positive(k1, "k1"), Bounded(k2, 0, 1, "k2")

    def forward(self, state: State) -> Tensor:
        u = state.source
        return evaluate(
            flows.decaying_exponent, state.spacing, u, state.gain, self.k1.like(u), self.k2.like(u)
        )


class DifferenceCurvature(nn.Module):
    """p = 2 − D^γ, with D = d/(1 + d) and d = k·| |u_ηη| − |u_ξξ| |."""

    def __init__(self, k: float, gamma: float) -> None:
        super().__init__()
        self.k, self.gamma = Positive(k, "k"), Positive(gamma, "gamma")

    def forward(self, state: State) -> Tensor:
        u = state.source
        return evaluate(
            flows.curvature_exponent, state.spacing, u, state.gain, self.k.like(u), self.gamma.like(u)
        )


class Lowering(nn.Module):
    """Theljani's eq. 20–21: lower q by the structure tensor of u, and p by those of its derivatives."""

    def __init__(self, rate: float, mu: float, scale: float, normalize: str) -> None:
        super().__init__()
        self.rate, self.mu, self.scale = Positive(rate, "rate"), Positive(mu, "mu"), Width(scale, "scale")
        self.per_image = one_of(normalize, ("fixed", "max"), "normalize") == "max"

    def forward(self, state: State) -> State:
        u, h = state.source, state.spacing
        taps, before = (
            _kernels.taps_per_axis(self.scale().to(u.dtype).reshape(-1), self.scale.high, h),
            state._memory,
        )
        numbers, memory = (self.rate.like(u), self.mu.like(u)), {}
        for name, image in {"q": u, **{f"p{a}": grid.central(h, u, a) for a in grid.axes(h)}}.items():
            tensor = [_kernels.separable(entry, taps) for entry in _kernels.outer(h, image, state.gain)]
            norms: list[Tensor] | list[float] = [0.01, 0.01]
            if self.per_image:
                large, small = (x.amax(tuple(grid.axes(h)), True) for x in structure.extremes(tensor))
                # Where all edges are straight, λ₋ is rounding error, and must not be scaled up to 1.
                norms = [large.clamp(min=1e-4), torch.maximum(small, 1e-2 * large).clamp(min=1e-4)]
            old = before[name] if name in before else torch.full_like(u, 2)
            memory[name] = evaluate(structure.lowered, h, old, *numbers, *norms, *tensor)
        p = grid.total(memory[f"p{a}"] for a in grid.axes(h)) / len(h)
        return replace(state, maps={"p": p, "q": memory["q"]}, _memory=memory)
