"""Diffusivities: modules from a `State` to g(x) ≥ 0. In the formulas, s is |∇u|."""

import torch
from torch import Tensor

from torchvex.core.parameters import Positive, Share, along_channels
from torchvex.core.part import Diffusivity, Term
from torchvex.core.state import State
from torchvex.ops import grid, lines
from torchvex.ops.stencil import evaluate, flows

GREY_LEVELS = 255  # two papers state their constants for intensities from 0 to this
_FLAT = 1e-2  # grey levels; keeps the gradient of |∇u| finite where a quantile ranks it


class PowerLaw(Diffusivity):
    """g = |∇u|ε^(p−2).

    Args:
        eps: ε, which bounds g where the image is flat.
        p: A fixed exponent; None reads the state's map.
        vector: Take |∇u| over all channels together.
    """

    def __init__(self, eps: float = 0.01, p: float | None = None, vector: bool = False) -> None:
        super().__init__()
        self.eps = None if p == 2 else Positive(eps, "eps")
        self.p = p
        self.vector = vector
        self.takes = ("exponent",) if p is None else ()

    def forward(self, state: State) -> Tensor:
        u = state.u
        p = state.p if self.p is None else self.p
        eps = 1.0 if self.eps is None else self.eps.like(u)
        if not self.vector:
            return evaluate(flows.power_law, state.spacing, u, state.gain, p, eps)
        square = evaluate(grid.energy, state.spacing, u, state.gain).mean(1, keepdim=True)
        return evaluate(flows.shared_power_law, state.spacing, square.expand_as(u), p, eps)


class PeronaMalik(Diffusivity):
    """g = 1/(1 + (s/K)^order), or exp(−(s/K)²) for order 0. With no order, the state's map gives it."""

    def __init__(self, contrast: float, order: float | None) -> None:
        super().__init__()
        self.contrast = Positive(contrast, "contrast")
        self.order = order
        self.takes = ("exponent",) if order is None else ()

    def forward(self, state: State) -> Tensor:
        contrast = self.contrast.like(state.u)
        if self.order == 0:
            return evaluate(flows.exponential, state.spacing, state.u, state.gain, contrast)
        if self.order is None:
            return evaluate(flows.rational_by_exponent, state.spacing, state.u, state.gain, contrast, state.p)
        return evaluate(flows.rational, state.spacing, state.u, state.gain, contrast, self.order)


class Huber(Diffusivity):
    """g = 1/max(s, K)."""

    def __init__(self, contrast: float) -> None:
        super().__init__()
        self.contrast = Positive(contrast, "contrast")

    def forward(self, state: State) -> Tensor:
        return evaluate(flows.huber, state.spacing, state.u, state.gain, self.contrast.like(state.u))


class AdaptiveHuber(Diffusivity):
    """g = 1/max(s, K(x)), where K is s/2 after one implicit heat step."""

    def __init__(self, eps: float, smoothing: float) -> None:
        super().__init__()
        self.eps = Positive(eps, "eps")
        self.smoothing = Positive(smoothing, "smoothing")

    def forward(self, state: State) -> Tensor:
        s = evaluate(flows.magnitude, state.spacing, state.u, state.gain, self.eps.like(state.u))
        smoothed = lines.aos(state.spacing, s, torch.ones_like(s), self.smoothing.like(s))
        return evaluate(flows.adaptive_huber, state.spacing, s, smoothed)


class NonstandardGrowth(Term):
    """What the forms of the nonstandard model share: a threshold, above which the exponent is 1."""

    takes = ("exponent",)

    def __init__(self, threshold: float, beta: float) -> None:
        super().__init__()
        self.threshold = Positive(threshold, "threshold")
        self.beta = Positive(beta, "beta")

    def peak(self) -> Tensor:
        return (1 / self.beta()).clamp(min=1)

    def direction(self, state: State) -> Tensor:
        """The exponent in force: p below the threshold, 1 above it."""
        gain = state.gain * GREY_LEVELS
        s = evaluate(flows.magnitude, state.spacing, state.u, gain, self.beta.like(state.u))
        return 1 + (state.p - 1) * (1 - flows.switch(s, self.threshold.like(s)))

    def shown(self, state: State) -> dict[str, Tensor]:
        return {"direction": self.direction(state)}


class Nonstandard(NonstandardGrowth, Diffusivity):
    """g = |∇u|β^(p−2) below the threshold, and total variation's above it; u counts in grey levels."""

    def __init__(self, threshold: float, beta: float, convex: bool) -> None:
        super().__init__(threshold, beta)
        self.convex = convex

    def forward(self, state: State) -> Tensor:
        u = state.u
        formula = flows.nonstandard_convex if self.convex else flows.nonstandard
        gain = state.gain * GREY_LEVELS
        return evaluate(formula, state.spacing, u, gain, state.p, self.beta.like(u), self.threshold.like(u))


class Hybrid(Diffusivity):
    """α(x)·g, with g = 2a up to the threshold M and 2b + 2M(a − b)/s beyond; u counts in grey levels."""

    def __init__(self, a: float, b: float, threshold: float | None, quantile: float) -> None:
        super().__init__()
        if not 0 <= quantile <= 1:
            raise ValueError(f"quantile must lie between 0 and 1, but is {quantile}")
        self.a = Positive(a, "a")
        self.ratio = Share(b / a, -2, 2, "b/a")
        self.threshold = Positive(1.0 if threshold is None else threshold, "threshold")
        self.quantile = quantile
        self.per_image = threshold is None
        self.export_obstacle = "a quantile of the image" if self.per_image else None

    def shares(self) -> dict[str, tuple[Share, Tensor]]:
        return {"b": (self.ratio, self.a())}

    def peak(self) -> Tensor:
        a = self.a()
        return 2 * a * self.ratio.given(a).clamp(min=1)

    def _slope_quantile(self, state: State, gain: Tensor) -> Tensor:
        """Of each image and channel. It lies midway between two ranks, so no pixel sits on the kink of g."""
        slopes = evaluate(flows.magnitude, state.spacing, state.u, gain, _FLAT).flatten(2)
        count = slopes.shape[2]
        above = min(count, 2 + int((1 - self.quantile) * (count - 1)))
        steepest = slopes.topk(above, sorted=False).values
        level = steepest.topk(min(2, count), largest=False).values.mean(2)
        return level.view(*level.shape, *[1] * len(state.spacing))

    def forward(self, state: State) -> Tensor:
        u = state.u
        gain = state.gain * GREY_LEVELS
        a = self.a.like(u)
        b = a * along_channels(self.ratio.given(self.a()), u)
        threshold = self.threshold.like(u)
        if self.per_image:
            threshold = threshold * self._slope_quantile(state, gain)
        return evaluate(flows.hybrid, state.spacing, u, gain, state.maps["alpha"], a, b, threshold)
