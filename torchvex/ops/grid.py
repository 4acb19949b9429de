"""Neighbours and differences on a grid with half-sample mirror (Neumann) borders.

Images are ``(B, C, *space)``. Spatial axes are counted from the end, so ``h[axis]`` is an axis's spacing.

A *formula* is a function ``formula(h, *args)`` made only of what `tracing` lists, and of `shift` of its
own arguments. It is plain PyTorch, and each back end can also compile it into one fused loop.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchvex.ops.torch_private import in_transform

Spacing = tuple[float, ...]
Formula = Callable[..., Any]  # gives a tensor, or a tuple of them
Declared = TypeVar("Declared", bound=Formula)

FORMULAS: dict[str, Formula] = {}

# Differences in units of the noise saturate here, so that their fourth powers fit in float32.
HUGE = 1e6
UNIT_STIFFNESS = 8  # the largest eigenvalue of −Δ in 2-D at unit spacing


def formula(function: Declared) -> Declared:
    """Let `stencil.evaluate` find a formula by its name. It must live in `ops`, which keys the cache."""
    assert function.__name__ not in FORMULAS, "a formula's name is unique"
    FORMULAS[function.__name__] = function
    return function


def axes(h: Spacing) -> range:
    return range(-len(h), 0)


def stiffness(h: Spacing) -> float:
    """Return what bounds an explicit step: the largest eigenvalue of −Δ, but at least `UNIT_STIFFNESS`.

    A step is then never longer than at unit spacing in 2-D, so that a coarser grid means weaker coupling.
    """
    return max(UNIT_STIFFNESS, sum(4 / step**2 for step in h))


def space_axes(x: Tensor) -> tuple[int, ...]:
    return tuple(range(2, x.ndim))


def image_axes(x: Tensor) -> tuple[int, ...]:
    """All but the batch."""
    return tuple(range(1, x.ndim))


def is_map(sigma: Tensor) -> bool:
    """Whether a value ``(B, C, *space or ones)`` varies over the image."""
    return any(length > 1 for length in sigma.shape[2:])


def concrete(x: Tensor) -> bool:
    """Whether code may look at the values of `x` without breaking a trace or stalling a device."""
    return not traced() and type(x) in (Tensor, torch.nn.Parameter) and x.device.type == "cpu"


def traced() -> bool:
    return torch.compiler.is_compiling() or in_transform()


def shift(x: Any, axis: int, step: int) -> Tensor:
    """The neighbour ``x[i + step]`` along `axis`, for a step of ±1. The border pixel is its own neighbour."""
    if not isinstance(x, Tensor):
        return x.shift(axis, step)  # a formula is being compiled
    n = x.shape[axis]
    if step > 0:
        return torch.cat([x.narrow(axis, 1, n - 1), x.narrow(axis, n - 1, 1)], axis)
    return torch.cat([x.narrow(axis, 0, 1), x.narrow(axis, 0, n - 1)], axis)


def mirror(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Pad one axis by half-sample mirroring, as often as it takes."""
    return x.index_select(axis, _mirror_index(x.shape[axis], before, after, x.device))


def mirror_adjoint(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Add each padded sample back to the pixel that `mirror` took it from."""
    shape = list(x.shape)
    shape[axis] -= before + after
    spread = [1] * x.ndim
    spread[axis] = -1
    index = _mirror_index(shape[axis], before, after, x.device).view(spread).expand_as(x)
    return x.new_zeros(shape).scatter_add(axis, index, x)


def _mirror_index(n: int, before: int, after: int, device: torch.device) -> Tensor:
    period = torch.full((), 2 * n, device=device)
    index = torch.arange(-before, n + after, device=device) % period
    return torch.minimum(index, period - 1 - index)


def central(h: Spacing, u: Tensor, axis: int) -> Tensor:
    return (shift(u, axis, 1) - shift(u, axis, -1)) * (0.5 / h[axis])


def second(h: Spacing, u: Tensor, a: int, b: int) -> Tensor:
    """The entry (a, b) of the Hessian."""
    if a == b:
        return ((shift(u, a, 1) - u) + (shift(u, a, -1) - u)) * (1 / (h[a] * h[a]))
    return (central(h, shift(u, a, 1), b) - central(h, shift(u, a, -1), b)) * (0.5 / h[a])


def total(terms: Iterable[Any]) -> Tensor:
    first, *rest = terms
    return sum(rest, first)


@formula
def laplacian(h: Spacing, u: Tensor) -> Tensor:
    return total(second(h, u, a, a) for a in axes(h))


def divergence(h: Spacing, u: Tensor, g: Tensor) -> Tensor:
    """div(g ∇u) = −Dᵀ w D u: forward differences, their exact adjoint, and g averaged onto the links."""
    return total(
        total((shift(g, a, s) + g) * (shift(u, a, s) - u) for s in (1, -1)) * (0.5 / (h[a] * h[a]))
        for a in axes(h)
    )


@formula
def outflow(h: Spacing, u: Tensor, g: Tensor) -> Tensor:
    """−div(g ∇u), which is the gradient of ½ Σ g |∇u|²."""
    return -divergence(h, u, g)


@formula
def gradient_product(h: Spacing, u: Tensor, v: Tensor) -> Tensor:
    """∇u·∇v, averaged over the links of each pixel: ``<v, divergence(u, g)> = −<g, this>``."""
    return total(
        total((shift(u, a, s) - u) * (shift(v, a, s) - v) for s in (1, -1)) * (0.5 / (h[a] * h[a]))
        for a in axes(h)
    )


def scaled(difference: Tensor, gain: Tensor) -> Tensor:
    return (difference * gain).clamp(min=-HUGE, max=HUGE)


def axis_energy(h: Spacing, u: Tensor, gain: Tensor, axis: int) -> Tensor:
    ahead, behind = (scaled(shift(u, axis, s) - u, gain) for s in (1, -1))
    return (ahead * ahead + behind * behind) * (0.5 / (h[axis] * h[axis]))


@formula
def energy(h: Spacing, u: Tensor, gain: Tensor) -> Tensor:
    """|gain·∇u|² from both one-sided differences: it commutes with flips and sees a checkerboard."""
    return total(axis_energy(h, u, gain, a) for a in axes(h))


def gradient(h: Spacing, u: Tensor, gain: Tensor) -> list[Tensor]:
    """gain·∇u by central differences."""
    return [scaled(central(h, u, a), gain) for a in axes(h)]


def central_energy(h: Spacing, u: Tensor, gain: Tensor) -> Tensor:
    return total(d * d for d in gradient(h, u, gain))
