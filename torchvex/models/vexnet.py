"""VexNet: a learned bank of filters, each with its own exponent map."""

from collections.abc import Sequence

from torchvex.core.arguments import one_of
from torchvex.core.unrolled import Unrolled
from torchvex.ops.filter_bank.layout import Steps
from torchvex.parts.filterbank import BankStep

_WIDEST_RING = 15
_WIDEST_DILATION = 32


def _check_reach(dimensions: int, color: bool, rings: Sequence[int], dilations: Sequence[int]) -> None:
    if dimensions not in (2, 3):
        raise ValueError(f"dimensions must be 2 or 3, not {dimensions!r}")
    nearest = 2 if dimensions == 3 and not color else 3  # outside the dense block, in every channel
    if not rings or any(ring and not nearest <= ring <= _WIDEST_RING for ring in rings):
        raise ValueError(f"each of rings must be 0 or from {nearest} to {_WIDEST_RING}, not {rings}")
    if not dilations or any(not 1 <= dilation <= _WIDEST_DILATION for dilation in dilations):
        raise ValueError(f"each of dilations must be from 1 to {_WIDEST_DILATION}, not {dilations}")


class VexNet(Unrolled):
    """Explicit steps of u_t = −Kᵀ[w (1 + z²)^((p−2)/2) z], z = K u/σ, with p and w learned for each filter.

    Args:
        steps: The number of layers; each has its own parameters.
        filters: Filters per layer.
        hidden: Channels of the state that layers share, on a grid of half the resolution.
        context: Channels from which the exponents are read, at full resolution.
        rings: Filters are 5×5, with eight more taps at this distance (0 for none); cycled over the layers.
            In 3-D they are 3×3×3, with six more.
        dilations: Of the 3×3 kernel that smooths the shared state; cycled over the layers.
        dimensions: 2 for images, 3 for volumes and movies. Put the coarsest axis first.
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
        dilations: Sequence[int] = (1, 2),
        dimensions: int = 2,
        color: bool = False,
        adaptive: str = "pw",
        checkpoint: bool = False,
    ) -> None:
        one_of(adaptive, ("pw", "p", "w", ""), "adaptive")
        _check_reach(dimensions, color, rings, dilations)
        if min(filters - 4, hidden, context) < 1:
            raise ValueError("VexNet needs at least 5 filters, and 1 hidden and 1 context channel")
        layers = []
        for index in range(steps):
            layout = Steps(
                dimensions=int(dimensions),
                color=bool(color),
                filters=int(filters),
                hidden=int(hidden),
                context=int(context),
                adaptive=adaptive,
                rings=(int(rings[index % len(rings)]),),
                dilations=(int(dilations[index % len(dilations)]),),
                first=index,
                total=int(steps),
                pauses=True,
            )
            layers.append(BankStep(layout))
        super().__init__(layers, steps=steps, checkpoint=checkpoint)
