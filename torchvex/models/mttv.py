"""Multiscale Tikhonov–total variation (Prasath, Vorotnikov, Pelapur, Jose, Seetharaman, Palaniappan 2015)."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchvex.core.call import Call, full_precision
from torchvex.core.unrolled import Unrolled
from torchvex.noise.kinds import Gamma, Noise
from torchvex.parts import fusing
from torchvex.parts.coherence import Coherence
from torchvex.parts.diffusivities import PowerLaw
from torchvex.parts.exponents import Constant
from torchvex.parts.steps import AOS, is_multiplicative


class _Defaults(NamedTuple):
    tau: float
    eps: float
    fidelity: float


_FOR_GAUSSIAN = _Defaults(tau=0.2, eps=10.0, fidelity=0.0)
_FOR_GAMMA = _Defaults(tau=0.02, eps=0.01, fidelity=120.0)
_PAPERS_EPS = 0.01


def _eps(given: float | None, defaults: _Defaults, contrast: float | None) -> float:
    if given is not None:
        return given
    return defaults.eps if contrast is None else _PAPERS_EPS


class MTTV(Unrolled):
    """u_t = div(|∇u|ε^(p−2) ∇u) − μ (u − f), with p = 1 + exp(−α C − β H) from the structure tensor.

    Args:
        dynamic: Compute p from the current image at every step (D-MTTV), not once from the input.
        update_every: Compute it every so many steps instead: the lagged form.
        k: Structure weaker than this counts as flat.
        alpha: The weight α of the corner measure C = λ₊λ₋/(k + λ₊ + λ₋).
        beta: The weight β of the edge measure H = ((λ₊ − λ₋)/(k + λ₊ + λ₋))².
        scale_min: The first of the tensor's evenly spaced Gaussian widths.
        scale_max: The last of them.
        scales: How many there are.
        temperature: How softly a scale is chosen; 0 is the paper's hard choice.
        presmooth: The width ρ of a Gaussian applied before the gradient; 0 for none.
        scale_rule: Choose by the ``"largest"`` λ₊, by each eigenvalue's own maximum (``"separate"``),
            or by the largest ``"exponent"``.
        normalize: Divide the eigenvalues by a ``"fixed"`` 0.1, or by each image's range (``"minmax"``).
        multichannel: One exponent for all channels, from their joint tensor (M-MTTV).
        noise: ``"gaussian"``, or ``"gamma"`` for multiplicative noise, whose σ is relative.
        tau: The step size; by default 0.2, or 0.02 for Gamma noise.
        eps: ε; by default 10, or 0.01 with a `contrast` or for Gamma noise.
        fidelity: μ; by default 0 (off), or 120 for Gamma noise.
        contrast: s₀ in g = (|∇u|ε/s₀)^(p−2), which is then learned; None means 1. With a small ε and a
            smaller s₀, p = 1 is total variation, and diffuses less than p = 2.
        exponent: Your own module from a `State` to p(x), or a number for one learnable constant.
        diffusivity: Your own module from a `State` to g(x).
        **stack: `Unrolled`'s keywords: `steps`, `tied`, `channels`, `frozen`, `checkpoint`.

    Example:
        >>> layer = vx.MTTV(steps=5, dynamic=True)
        >>> layer(torch.rand(2, 1, 32, 32), sigma=0.1).mean().backward()
        >>> layer.describe()["k"].shape
        torch.Size([5])
    """

    def __init__(
        self,
        *,
        dynamic: bool = False,
        update_every: int | None = None,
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
        noise: str | Noise = "gaussian",
        tau: float | None = None,
        eps: float | None = None,
        fidelity: float | None = None,
        contrast: float | None = None,
        exponent: nn.Module | float | None = None,
        diffusivity: nn.Module | None = None,
        **stack: Any,
    ) -> None:
        multiplicative = is_multiplicative(noise)
        defaults = _FOR_GAMMA if multiplicative else _FOR_GAUSSIAN
        if exponent is None:
            exponent = Coherence(
                k,
                alpha,
                beta,
                scale_min,
                scale_max,
                scales,
                temperature,
                presmooth,
                scale_rule,
                normalize,
                multichannel,
            )
        elif not isinstance(exponent, nn.Module):
            exponent = Constant(exponent)
        if diffusivity is None:
            diffusivity = PowerLaw(_eps(eps, defaults, contrast), contrast=contrast)
        tau = defaults.tau if tau is None else tau
        fidelity = defaults.fidelity if fidelity is None else fidelity
        update_every = int(dynamic) if update_every is None else update_every
        super().__init__(AOS(diffusivity, tau, fidelity, noise), exponent, update_every=update_every, **stack)
        if multiplicative:
            self.spec = replace(self.spec, noise=Gamma())

    def _last_image(self, call: Call) -> Tensor:
        each_has_its_own = (
            call.own_exponent
            and self._update_every == 1
            and len(self.layers) == len(self.exponents) == self.steps
        )
        if each_has_its_own and not self._recomputes() and not torch.compiler.is_compiling():
            with full_precision(call.first.u):
                together = fusing.run_together(list(self.exponents), list(self.layers), call.first)
            if together is not None:
                return together
        return super()._last_image(call)
