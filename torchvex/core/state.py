"""What one layer hands to the next."""

from dataclasses import dataclass, field

from torch import Tensor

from torchvex.core.operators import LinearMap
from torchvex.core.parameter_cache import Table
from torchvex.ops.grid import Spacing

SIGMA_REF = 25 / 255  # the noise level at which a model's parameters have their stated meaning


@dataclass(frozen=True)
class State:
    """The diffusion after some number of layers. Every part gets one.

    It is frozen: a step returns ``dataclasses.replace(state, u=…)``.

    Attributes:
        u: The current image ``(B, C, *space)``, in the units of the input.
        f: The noisy input.
        gain: σ_ref/σ, broadcastable to `u`. Multiply differences by it, and the model works in any units.
        spacing: The grid step along each spatial axis.
        maps: ``"p"`` is the exponent, where the model has one; else ``"g"`` is the diffusivity.
        guide: The image to compute maps from, if the caller gave one.
        operator: The blur or other linear map, if the caller gave one.
    """

    u: Tensor
    f: Tensor
    gain: Tensor
    spacing: Spacing
    maps: dict[str, Tensor] = field(default_factory=dict)
    guide: Tensor | None = None
    operator: LinearMap | None = None
    _carries: dict[str, object] = field(default_factory=dict, repr=False)  # by the kind of part
    _other_guide: Tensor | None = field(default=None, repr=False)  # with other channels; `guide` is its mean
    _shown: dict[str, Tensor] = field(default_factory=dict, repr=False)  # maps that steer no later layer
    _values: Table | None = field(default=None, repr=False)  # the model's, for this call
    _watched: bool = field(default=False, repr=False)  # whether anyone will look at optional maps

    @property
    def source(self) -> Tensor:
        """The image that maps are computed from: the guide, or else `u`."""
        return self.u if self.guide is None else self.guide

    @property
    def p(self) -> Tensor:
        """The exponent map in force."""
        if "p" not in self.maps:
            raise ValueError("this model has no exponent map; give it an exponent module, or pass `exponent`")
        return self.maps["p"]
