"""The hot functions of `torchvex.functional`, each run by the best back end that there is."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchvex._kernels.autograd import launch, module, needs_grad
from torchvex._kernels.switch import choose, current
from torchvex.functional import bank, lines, smoothing, structure
from torchvex.functional.grid import Spacing

_BROKEN: set[str] = set()


def _triton_works(name: str, x: Tensor) -> bool:
    if name not in _BROKEN and current() == "auto":
        try:
            module(name).check(x.device)
        except Exception as error:  # a build can fail in the compiler, the driver or the C toolchain
            warnings.warn(
                f"the Triton kernel {name} failed to build, so the reference runs: {error}", stacklevel=2
            )
            _BROKEN.add(name)
    return name not in _BROKEN or current() != "auto"


# What `torch.compiler.assume_constant_result` does, without importing the compiler and Triton with it.
_triton_works._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _plain(options: Any, *tensors: Tensor) -> Any:
    return options[0](options[1], *tensors)


def evaluate(
    formula: Callable[..., Any], h: Spacing, x: Tensor, *args: Tensor | float, outputs: int = 1
) -> Any:
    """``formula(h, x, *args)``, fused into one loop on the CPU. A compiler fuses it by itself."""
    tensors = [x, *(a if isinstance(a, Tensor) else x.new_full([1] * x.ndim, a) for a in args)]
    if choose(tensors) != "numba" or torch.compiler.is_compiling():
        return formula(h, *tensors)
    results = launch("cpu.stencil", _plain, (formula, h, outputs), tensors)
    return results[0] if outputs == 1 else tuple(results)


def _correlate(options: Sequence[float], x: Tensor, taps: Tensor) -> tuple[Tensor]:
    return (smoothing.correlate(x, taps, int(options[0])),)


def separable(x: Tensor, taps: Sequence[Tensor]) -> Tensor:
    """Filter each spatial axis with its own symmetric taps."""
    fast = choose([x]) == "numba"
    for axis in range(-len(taps), 0):
        inputs = [x, taps[axis]]
        (x,) = launch("cpu.blur", _correlate, [axis], inputs) if fast else _correlate([axis], *inputs)
    return x


def taps_per_axis(sigma: Tensor, bound: float, h: Spacing) -> list[Tensor]:
    made = {
        step: smoothing.gaussian_taps(sigma if step == 1 else sigma / step, bound / step)
        for step in sorted(set(h))
    }
    return [made[step] for step in h]


def gaussian(x: Tensor, sigma: Tensor, bound: float, h: Spacing) -> Tensor:
    """G_σ ∗ x, with one σ or one per channel, in the units of `h`."""
    return separable(x, taps_per_axis(sigma.to(x.dtype).reshape(-1), bound, h))


def aos(h: Spacing, u: Tensor, g: Tensor, tau: Tensor) -> Tensor:
    tensors = [u, g.expand_as(u), tau]
    backend = choose(tensors)
    if backend == "numba" or (backend == "triton" and _triton_works("gpu.aos", u)):
        return launch("cpu.aos" if backend == "numba" else "gpu.aos", lines.aos, h, tensors)[0]
    return lines.aos(h, *tensors)[0]


def outer(h: Spacing, u: Tensor, gain: Tensor) -> tuple[Tensor, ...]:
    return evaluate(structure.outer, h, u, gain, outputs=len(h) * (len(h) + 1) // 2)


def scale_space(entries: Sequence[Tensor], taps: Sequence[Tensor]) -> list[list[Tensor]]:
    """A tensor's entries at every scale; each axis's taps are (C or 1, scales, radius + 1)."""
    stacked, each = torch.cat(list(entries)), zip(*[t.unbind(1) for t in taps], strict=True)
    return [list(separable(stacked, own).unflatten(0, (len(entries), -1)).unbind()) for own in each]


def choose_scale(h: Spacing, tensors: Sequence[Sequence[Tensor]], values: Tensor) -> Tensor:
    entries = [entry for tensor in tensors for entry in tensor]
    numbers = [v.reshape(1, -1, *[1] * len(h)) for v in values.unbind(1)]
    return evaluate(structure.multiscale_exponent, h, *entries, *numbers)


def _coherence_in_stages(h: Any, u: Tensor, gain: Tensor, values: Tensor, *taps: Tensor) -> tuple[Tensor]:
    return (choose_scale(h, scale_space(outer(h, u, gain), taps), values),)


def coherence(h: Spacing, u: Tensor, gain: Tensor, values: Tensor, taps: Sequence[Tensor]) -> Tensor:
    """MTTV's default exponent map: fused in 2-D, and otherwise a kernel for each stage."""
    tensors = [u, gain, values, *taps]
    backend = choose(tensors) if len(h) == 2 else "reference"
    if backend == "triton" and not needs_grad(tensors) and _triton_works("gpu.coherence", u):
        return launch("gpu.coherence", _coherence_in_stages, h, tensors)[0]
    if backend == "numba" and taps[0].shape[1] == 4:
        return launch("cpu.coherence", _coherence_in_stages, h, tensors)[0]
    return _coherence_in_stages(h, *tensors)[0]


def bank_flow(
    layout: Sequence[float], u: Tensor, hidden: Tensor, sigma: Tensor, weights: bank.Weights
) -> Sequence[Tensor]:
    tensors = [u, hidden, sigma, *weights]
    if choose(tensors) != "numba" or needs_grad([sigma]):
        return bank.bank_flow(layout, *tensors)
    return launch("cpu.bank", bank.bank_flow, layout, tensors, outputs=2)
