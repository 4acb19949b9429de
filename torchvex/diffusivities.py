"""Diffusivities: modules from a `State` to g(x) ≥ 0. One with a `peak` can go into an explicit step."""

import torch
from torch import Tensor, nn

from torchvex import _kernels
from torchvex._kernels import evaluate
from torchvex.functional import flows, grid
from torchvex.parameters import Bounded, Positive
from torchvex.state import State


class PowerLaw(nn.Module):
    """g = |∇u|ε^(p−2).

    Args:
        eps: ε, which bounds g where the image is flat.
        p: A fixed exponent; None reads the state's map.
        vector: Take |∇u| over all channels together.
    """

    def __init__(self, eps: float = 0.01, p: float | None = None, vector: bool = False) -> None:
        super().__init__()
        self.eps = None if p == 2 else Positive(eps, "eps")
        self.p, self.vector, self.takes = p, vector, ("exponent",) if p is None else ()

    def forward(self, state: State) -> Tensor:
        u, h = state.u, state.spacing
        numbers = state.p if self.p is None else self.p, 1.0 if self.eps is None else self.eps.like(u)
        if not self.vector:
            return evaluate(flows.power_law, h, u, state.gain, *numbers)
        square = evaluate(grid.energy, h, u, state.gain).mean(1, keepdim=True).expand_as(u)
        return evaluate(flows.shared_power_law, h, square, *numbers)


class PeronaMalik(nn.Module):
    """g = 1/(1 + (s/K)^order), or exp(−(s/K)²) for order 0. With no order, the state's map gives it."""

    def __init__(self, contrast: float, order: float | None) -> None:
        super().__init__()
        self.contrast, self.order = Positive(contrast, "contrast"), order
        self.takes = ("exponent",) if order is None else ()

    def forward(self, state: State) -> Tensor:
        arguments = state.spacing, state.u, state.gain, self.contrast.like(state.u)
        if self.order == 0:
            return evaluate(flows.exponential, *arguments)
        # The order 2(2 − p) runs from 0 where p = 2 to Perona and Malik's 2 where p = 1.
        return evaluate(flows.rational, *arguments, self.order or 4 - 2 * state.p)


class Huber(nn.Module):
    """g = 1/max(s, K)."""

    def __init__(self, contrast: float) -> None:
        super().__init__()
        self.contrast = Positive(contrast, "contrast")

    def forward(self, state: State) -> Tensor:
        return evaluate(flows.huber, state.spacing, state.u, state.gain, self.contrast.like(state.u))


class AdaptiveHuber(nn.Module):
    """g = 1/max(s, K(x)), where K is s/2 after one implicit heat step."""

    def __init__(self, eps: float, smoothing: float) -> None:
        super().__init__()
        self.eps, self.smoothing = Positive(eps, "eps"), Positive(smoothing, "smoothing")

    def forward(self, state: State) -> Tensor:
        s = evaluate(flows.magnitude, state.spacing, state.u, state.gain, self.eps.like(state.u))
        return 1 / torch.maximum(
            s, _kernels.aos(state.spacing, s / 2, torch.ones_like(s), self.smoothing.like(s))
        )


class Nonstandard(nn.Module):
    """g = |∇u|β^(p−2) below the threshold, and total variation's above it; u counts from 0 to 255."""

    takes = ("exponent",)

    def __init__(self, threshold: float, beta: float, convex: bool) -> None:
        super().__init__()
        self.threshold, self.beta, self.convex = (
            Positive(threshold, "threshold"),
            Positive(beta, "beta"),
            convex,
        )

    def peak(self) -> Tensor:
        return (1 / self.beta()).clamp(min=1)

    def direction(self, state: State) -> Tensor:
        """The exponent in force: p below the threshold, 1 above it."""
        s = evaluate(flows.magnitude, state.spacing, state.u, state.gain * 255, self.beta.like(state.u))
        return 1 + (state.p - 1) * (1 - flows.switch(s, self.threshold.like(s)))

    def forward(self, state: State) -> Tensor:
        u, formula = state.u, flows.nonstandard_convex if self.convex else flows.nonstandard
        return evaluate(
            formula, state.spacing, u, state.gain * 255, state.p, self.beta.like(u), self.threshold.like(u)
        )


class Hybrid(nn.Module):
    """α(x)·g, with g = 2a up to the threshold M and 2b + 2M(a − b)/s beyond; u counts from 0 to 255."""

    def __init__(self, a: float, b: float, threshold: float | None, quantile: float) -> None:
        super().__init__()
        if not 0 <= quantile <= 1:
            raise ValueError(f"quantile must lie between 0 and 1, but is {quantile}")
        self.a, self.ratio = Positive(a, "a"), Bounded(b / a, -2, 2, "b/a")
        self.threshold = Positive(1.0 if threshold is None else threshold, "threshold")
        self.quantile, self.per_image = quantile, threshold is None

    def derived(self) -> dict[str, Tensor]:
        return {"b": self.a() * self.ratio()}

    def peak(self) -> Tensor:
        return 2 * self.a() * self.ratio().clamp(min=1)

    def forward(self, state: State) -> Tensor:
        u, h, gain = state.u, state.spacing, state.gain * 255
        a, threshold = self.a.like(u), self.threshold.like(u)
        if self.per_image:
            s = evaluate(flows.magnitude, h, u, gain, 1e-2).flatten(2)
            # Midway between two ranks, so that no pixel sits on the kink of g.
            top = s.topk(
                min(s.shape[2], 2 + int((1 - self.quantile) * (s.shape[2] - 1))), sorted=False
            ).values
            level = top.topk(min(2, s.shape[2]), largest=False).values.mean(2)
            threshold = threshold * level.view(*level.shape, *[1] * len(h))
        return evaluate(flows.hybrid, h, u, gain, state.maps["alpha"], a, a * self.ratio.like(u), threshold)
