"""VexNet: a learned bank of filters, each with its own exponent map."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchvex.filterbank import BankStep
from torchvex.parameters import one_of
from torchvex.state import Sigma, State
from torchvex.unrolled import Unrolled


class VexNet(Unrolled):
    """Explicit steps of u_t = −Kᵀ[w (1 + z²)^((p−2)/2) z], z = K u/σ, with p and w learned for each filter.

    Args:
        steps: The number of layers; each has its own parameters.
        filters: Filters per layer.
        hidden: Channels of the state that layers share, on a grid of half the resolution.
        context: Channels from which the exponents are read, at full resolution.
        rings: Filters are 5×5, with eight more taps at this distance (0 for none); cycled over the layers.
        color: Filter three channels together. Otherwise each channel is denoised alone.
        adaptive: Which of p and w vary over the image: ``"pw"``, ``"p"``, ``"w"`` or ``""``.
        checkpoint: Recompute each layer in the backward pass.

    Example:
        >>> vx.VexNet(steps=2)(torch.rand(1, 1, 16, 16), 0.1).shape
        torch.Size([1, 1, 16, 16])
    """

    def __init__(
        self,
        *,
        steps: int = 8,
        filters: int = 32,
        hidden: int = 40,
        context: int = 16,
        rings: Sequence[int] = (4, 3, 5),
        color: bool = False,
        adaptive: str = "pw",
        checkpoint: bool = False,
    ) -> None:
        one_of(adaptive, ("pw", "p", "w", ""), "adaptive")
        if not rings or any(ring and not 3 <= ring <= 15 for ring in rings):
            raise ValueError(f"each of rings must be 0 or from 3 to 15, not {rings}")
        if min(filters - 4, hidden, context) < 1:
            raise ValueError("VexNet needs at least 5 filters, and 1 hidden and 1 context channel")
        layers = []
        for t in range(steps):
            ring = rings[t % len(rings)]
            taps = [(2, ring), *[(1, max(ring - 1, 0))] * (2 * color)]  # luminance, then chroma
            layers.append(BankStep(taps, filters, hidden, context, 1 + t % 2, t / steps, adaptive))
        super().__init__(layers, steps=steps, channels=3 if color else None, checkpoint=checkpoint)

    def _start(self, x: Tensor, sigma: Sigma, *args: Any, **kwargs: Any) -> tuple[State, Tensor | None]:
        state, silent = super()._start(x, sigma, *args, **kwargs)
        if x.ndim == 5:
            raise ValueError("VexNet takes 2-D images, (B, C, H, W); for volumes use 'dmttv-3d'")
        if state.spacing != (1, 1):
            raise ValueError("VexNet's filters cannot use `spacing`; leave it out, or use 'dmttv'")
        return state, silent

    def run(
        self,
        x: Tensor,
        sigma: Sigma = None,
        *,
        until: float | str = 1e-4,
        max_steps: int = 800,
        **keywords: Any,
    ) -> Tensor:
        """Not offered: VexNet's layers are fitted as one sequence, and repeating one is not stable."""
        raise ValueError(
            "VexNet has a fixed number of steps and cannot `run` to a stop rule; call model(x, sigma)"
        )
