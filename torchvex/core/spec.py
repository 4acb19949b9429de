"""What a model can do, for the code that has to decide how to call it."""

import math
from dataclasses import dataclass, field

from torchvex.noise import names
from torchvex.noise.kinds import Noise, White


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """What a model can do. `denoise`, training and export read a module's `spec` attribute, if it has one.

    The defaults describe a module that has none.

    Attributes:
        dimensions: The numbers of spatial axes that it takes. One without 3 gets a volume plane by plane.
        channels: The number of channels that it needs, if it needs one.
        color: Whether those are red, green and blue. Other images are then given to it as grey pictures.
        spacing: Whether it takes a grid spacing other than 1.
        stride: Its result repeats exactly only for shifts by a multiple of this, so tiles start at one.
        noise: What it was made for, and so what its σ means. A name is turned into its `Noise`.
        tiles: Whether a tile with enough overlap gives the result of the whole image.
        export_obstacle: What keeps it out of an exported graph, if anything does.
        value_range: The stored values that it knows as 0 and 1, if it works only in such units. `denoise`
            scales an image so, unless that is in floating point and about [0, 1] already.

    Example:
        >>> network = torch.nn.Conv2d(1, 1, 3, padding=1)
        >>> network.spec = vx.ModelSpec(dimensions=(2,), channels=1, noise="correlated")
        >>> vx.create_model("vexnet2-color").spec.channels
        3
    """

    dimensions: tuple[int, ...] = (2, 3)
    channels: int | None = None
    color: bool = False
    spacing: bool = True
    stride: int = 2  # a network of one's own may well hold a VexNet, or halve the resolution
    noise: Noise = field(default_factory=White)
    tiles: bool = True
    export_obstacle: str | None = None
    value_range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "noise", names.resolve(self.noise))
        if not isinstance(self.dimensions, tuple | list) or set(self.dimensions) not in ({2}, {3}, {2, 3}):
            raise ValueError(f"dimensions must be (2,), (3,) or (2, 3), not {self.dimensions!r}")
        object.__setattr__(self, "dimensions", tuple(sorted(self.dimensions)))
        if self.color and self.channels != 3:
            raise ValueError("a model for colour needs channels=3")
        if self.value_range is not None:
            low, high = map(float, self.value_range)
            if not -math.inf < low < high < math.inf:
                raise ValueError(
                    f"value_range must be (low, high), with low below high, not {self.value_range}"
                )
            object.__setattr__(self, "value_range", (low, high))
        if self.stride < 1:
            raise ValueError(f"stride must be at least 1, not {self.stride}")
