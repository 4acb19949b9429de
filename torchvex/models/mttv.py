"""Multiscale Tikhonov–total variation (Prasath, Vorotnikov, Pelapur, Jose, Seetharaman, Palaniappan 2015)."""

from typing import Any

from torch import Tensor, nn

from torchvex.diffusivities import PowerLaw
from torchvex.exponents import Coherence, Constant
from torchvex.state import State
from torchvex.steps import AOS, brightness
from torchvex.unrolled import Unrolled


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
        eps: ε; by default 10, or 0.01 for Gamma noise. Above 1, a lower p means less diffusion.
        fidelity: μ; by default 0 (off), or 120 for Gamma noise.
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
        noise: str = "gaussian",
        tau: float | None = None,
        eps: float | None = None,
        fidelity: float | None = None,
        exponent: nn.Module | float | None = None,
        diffusivity: nn.Module | None = None,
        **stack: Any,
    ) -> None:
        gamma = noise == "gamma"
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
        step = AOS(
            PowerLaw((0.01 if gamma else 10.0) if eps is None else eps)
            if diffusivity is None
            else diffusivity,
            (0.02 if gamma else 0.2) if tau is None else tau,
            120.0 * gamma if fidelity is None else fidelity,
            noise,
        )
        every = int(dynamic) if update_every is None else update_every
        super().__init__(
            step,
            exponent if isinstance(exponent, nn.Module) else Constant(exponent),
            update_every=every,
            **stack,
        )
        self._gamma = gamma
        if gamma:
            self._sigma_ref = 1 / 3

    def _scale(self, f: Tensor, sigma: Tensor) -> Tensor:
        return super()._scale(f, sigma) * brightness(f) if self._gamma else super()._scale(f, sigma)

    def _residual(self, state: State) -> Tensor:
        relative = (state.u / brightness(state.f)).abs().clamp(min=1e-2) if self._gamma else 1
        return super()._residual(state) / relative
