"""Diffusivities: modules from a `State` to g(x) ≥ 0. In the formulas, s is |∇u|."""

import torch
from torch import Tensor

from torchvex.core.parameters import Positive, Share, along_channels
from torchvex.core.part import Diffusivity, Term
from torchvex.core.penalties import Gradient, JointGradient, Penalty
from torchvex.core.state import State
from torchvex.ops import grid, tridiagonal
from torchvex.ops.stencil import evaluate, flows

GREY_LEVELS = 255  # two papers state their constants for intensities from 0 to this
_TINY = 1e-6  # in place of a divisor of 0
_FLAT = 1e-2  # grey levels; keeps the gradient of |∇u| finite where a quantile ranks it


def power_potential(square: Tensor, floor: Tensor, p: Tensor) -> Tensor:
    """((square + floor)^(p/2) − floor^(p/2))/p, without the cancellation. At p = 0 it is a logarithm."""
    p = p.clamp(min=_TINY)
    return floor ** (p / 2) * (p / 2 * (square / floor).log1p()).expm1() / p


def _huber_potential(square: Tensor, contrast: Tensor) -> Tensor:
    """Of g = 1/max(s, K)."""
    within = square.minimum(contrast**2)
    return within / (2 * contrast) + square.maximum(contrast**2).sqrt() - contrast


def _alpha(state: State) -> Tensor:
    if "alpha" not in state.maps:
        raise ValueError(
            "this model has no map α; give it one, such as EdgeStop(flat=1, steep=0, name='alpha')"
        )
    return state.maps["alpha"]


class PowerLaw(Diffusivity):
    """g = (|∇u|ε/s₀)^(p−2), shaped like `state.u`.

    Args:
        eps: ε, which bounds g where the image is flat.
        p: A fixed exponent; None reads the state's map.
        vector: Take |∇u| over all channels together.
        contrast: s₀, which is then learned; None means 1. Where the slope is above it, a lower p diffuses
            less.

    Example:
        >>> model = vx.Unrolled(vx.parts.AOS(vx.parts.PowerLaw(p=1.5), tau=0.04))
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def __init__(
        self, eps: float = 0.01, p: float | None = None, vector: bool = False, contrast: float | None = None
    ) -> None:
        super().__init__()
        if vector and contrast is not None:
            raise ValueError("a contrast cannot go with `vector`; leave one out")
        self.contrast = None if contrast is None else Positive(contrast, "contrast")
        self.eps = None if p == 2 else Positive(eps, "eps")
        self.p = p
        self.vector = vector
        self.takes = ("exponent",) if p is None else ()

    def forward(self, state: State) -> Tensor:
        u = state.u
        p = state.p if self.p is None else self.p
        eps = 1.0 if self.eps is None else self.eps.like(u)
        if self.contrast is not None:
            return evaluate(
                flows.power_law_in_units, state.spacing, u, state.gain, p, eps, self.contrast.like(u)
            )
        if not self.vector:
            return evaluate(flows.power_law, state.spacing, u, state.gain, p, eps)
        square = evaluate(grid.energy, state.spacing, u, state.gain).mean(1, keepdim=True)
        return evaluate(flows.shared_power_law, state.spacing, square.expand_as(u), p, eps)

    def _penalties(self, state: State) -> list[Penalty]:
        u = state.u
        derivative = JointGradient(state.spacing) if self.vector else Gradient(state.spacing)
        if self.eps is None:
            return [Penalty(derivative, lambda square: square / 2)]
        p = state.p if self.p is None else u.new_full((), self.p)
        area = 1.0 if self.contrast is None else self.contrast.like(u) ** 2
        floor = self.eps.like(u) ** 2 / area
        return [Penalty(derivative, lambda square: area * power_potential(square / area, floor, p), p >= 1)]


class GaussTV(Diffusivity):
    """g = 2 up to a threshold, and 1/s beyond it; u counts in grey levels."""

    def __init__(self, threshold: float, eps: float) -> None:
        super().__init__()
        self.threshold = Positive(threshold, "threshold")
        self.eps = Positive(eps, "eps")

    def forward(self, state: State) -> Tensor:
        constants = self.eps.like(state.u), self.threshold.like(state.u)
        return evaluate(flows.gauss_tv, state.spacing, state.u, state.gain * GREY_LEVELS, *constants)


class Weighted(Diffusivity):
    """Another diffusivity, times the state's map α(x)."""

    def __init__(self, inner: Diffusivity) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, state: State) -> Tensor:
        return _alpha(state) * self.inner(state)

    def potential(self, state: State) -> Tensor:
        return _alpha(state) * self.inner.potential(state)

    def _penalties(self, state: State) -> list[Penalty]:
        return [penalty.times(_alpha(state)) for penalty in self.inner._penalties(state)]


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

    def density(self, square: Tensor, state: State) -> Tensor:
        return _huber_potential(square, self.contrast.like(state.u))


class AdaptiveHuber(Diffusivity):
    """g = 1/max(s, K(x)), where K is s/2 after one implicit heat step."""

    def __init__(self, eps: float, smoothing: float) -> None:
        super().__init__()
        self.eps = Positive(eps, "eps")
        self.smoothing = Positive(smoothing, "smoothing")

    def _slopes(self, image: Tensor, state: State) -> tuple[Tensor, Tensor]:
        """s, and s smoothed."""
        s = evaluate(flows.magnitude, state.spacing, image, state.gain, self.eps.like(image))
        return s, tridiagonal.aos(state.spacing, s, torch.ones_like(s), self.smoothing.like(s))

    def forward(self, state: State) -> Tensor:
        return evaluate(flows.adaptive_huber, state.spacing, *self._slopes(state.u, state))

    def _penalties(self, state: State) -> list[Penalty]:
        """K(x) is a map, and so comes from the guide."""
        contrast = self._slopes(state.source, state)[1] / 2
        floor = self.eps.like(state.u) ** 2
        where_flat = _huber_potential(floor.expand_as(contrast), contrast)
        return [
            Penalty(
                Gradient(state.spacing),
                lambda square: _huber_potential(square + floor, contrast) - where_flat,
            )
        ]


class NonstandardGrowth(Term):
    """What the forms of the nonstandard model share: a threshold, above which the exponent is 1."""

    takes = ("exponent",)

    def __init__(self, threshold: float = 150.0, beta: float = 1.0) -> None:
        super().__init__()
        self.threshold = Positive(threshold, "threshold")
        self.beta = Positive(beta, "beta")

    def peak(self) -> Tensor:
        return (1 / self.beta()).clamp(min=1)

    def _direction(self, state: State) -> Tensor:
        """The exponent in force: p below the threshold, 1 above it."""
        gain = state.gain * GREY_LEVELS
        s = evaluate(flows.magnitude, state.spacing, state.u, gain, self.beta.like(state.u))
        return 1 + (state.p - 1) * (1 - flows.switch(s, self.threshold.like(s)))

    def shown(self, state: State) -> dict[str, Tensor]:
        return {"direction": self._direction(state)}


class Nonstandard(NonstandardGrowth, Diffusivity):
    """g = |∇u|β^(p−2) below the threshold, and total variation's above it; u counts in grey levels.

    It is shaped like `state.u`. The arguments are `torchvex.NonstandardDiffusion`'s; `convex` is that form.

    Example:
        >>> model = vx.Unrolled(vx.parts.Explicit(vx.parts.Nonstandard(), tau=0.05), vx.parts.EdgeStop())
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def __init__(self, threshold: float = 150.0, beta: float = 1.0, convex: bool = False) -> None:
        super().__init__(threshold, beta)
        self.convex = convex

    def forward(self, state: State) -> Tensor:
        u = state.u
        formula = flows.nonstandard_convex if self.convex else flows.nonstandard
        gain = state.gain * GREY_LEVELS
        return evaluate(formula, state.spacing, u, gain, state.p, self.beta.like(u), self.threshold.like(u))

    def _penalties(self, state: State) -> list[Penalty]:
        """Return the convex form with the paper's sharp threshold, which a step only smooths."""
        if not self.convex:
            return []
        p = state.p.clamp(1, 2)
        floor = self.beta.like(state.u) ** 2
        knee = (self.threshold.like(state.u) ** 2).maximum(floor)

        def density(square: Tensor) -> Tensor:
            in_grey_levels = square * GREY_LEVELS**2
            below = power_potential(in_grey_levels.minimum(knee - floor), floor, p)
            above = knee ** ((p - 1) / 2) * ((in_grey_levels + floor).maximum(knee).sqrt() - knee.sqrt())
            return (below + above) / GREY_LEVELS**2

        return [Penalty(Gradient(state.spacing), density)]


class Hybrid(Diffusivity):
    """α(x)·g, with g = 2a up to the threshold M and 2b + 2M(a − b)/s beyond; u counts in grey levels.

    It is shaped like `state.u`, and α is the map ``"alpha"``. The arguments are `torchvex.HybridDiffusion`'s.

    Example:
        >>> alpha = vx.parts.EdgeStop(k=1.0, order=1, flat=1, steep=0, name="alpha")
        >>> model = vx.Unrolled(vx.parts.Explicit(vx.parts.Hybrid()), alpha)
        >>> model(torch.rand(1, 1, 8, 8), 0.1).shape
        torch.Size([1, 1, 8, 8])
    """

    def __init__(
        self, a: float = 8.0, b: float = 1.0, threshold: float | None = None, quantile: float = 0.9
    ) -> None:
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

    @property
    def b(self) -> Tensor:
        return self.ratio.of(self.a())

    @b.setter
    def b(self, value: float | Tensor) -> None:
        self.ratio.assign_quantity(value, self.a(), "b/a")

    def peak(self) -> Tensor:
        a = self.a()
        return 2 * a * self.ratio.given(a).clamp(min=1)

    def _slope_quantile(self, image: Tensor, state: State) -> Tensor:
        """Of each image and channel. It lies midway between two ranks, so no pixel sits on the kink of g."""
        slopes = evaluate(flows.magnitude, state.spacing, image, state.gain * GREY_LEVELS, _FLAT).flatten(2)
        count = slopes.shape[2]
        above = min(count, 2 + int((1 - self.quantile) * (count - 1)))
        steepest = slopes.topk(above, sorted=False).values
        level = steepest.topk(min(2, count), largest=False).values.mean(2)
        return level.view(*level.shape, *[1] * len(state.spacing))

    def _constants(self, image: Tensor, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """a, b and M."""
        a = self.a.like(image)
        b = a * along_channels(self.ratio.given(self.a()), image)
        threshold = self.threshold.like(image)
        return a, b, threshold * self._slope_quantile(image, state) if self.per_image else threshold

    def forward(self, state: State) -> Tensor:
        gain = state.gain * GREY_LEVELS
        constants = self._constants(state.u, state)
        return evaluate(flows.hybrid, state.spacing, state.u, gain, _alpha(state), *constants)

    def _penalties(self, state: State) -> list[Penalty]:
        """Return the paper's φ, which stays level from where its g would turn negative. M is the guide's."""
        a, b, threshold = self._constants(state.source, state)
        last = threshold * (a - b).abs() / (-b).clamp(min=_TINY * a.detach())

        def density(square: Tensor) -> Tensor:
            in_grey_levels = square * GREY_LEVELS**2
            s = in_grey_levels.maximum(threshold**2).sqrt()
            s = torch.where(b < 0, s.minimum(last), s)
            beyond = b * (s**2 - threshold**2) + 2 * threshold * (a - b) * (s - threshold)
            return (a * in_grey_levels.minimum(threshold**2) + beyond) / GREY_LEVELS**2

        return [Penalty(Gradient(state.spacing), density, b >= 0).times(_alpha(state))]
