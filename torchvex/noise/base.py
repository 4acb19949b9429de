"""What a kind of noise is. Training draws from the objects with which `denoise` measures."""

import inspect
import math
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex.noise import blocks, holes, levels, magnitudes, sampling
from torchvex.noise.blocks import Blocks
from torchvex.noise.draws import Draws
from torchvex.noise.growth import SMOOTHING, Growth
from torchvex.noise.treatment import PLAIN, Treatment

Generator = torch.Generator | None
_TINY = 1e-12
TABLE: dict[str, type["Noise"]] = {}  # the one table of names; a class enters it by being defined
ALIASES = {"gaussian": "white", "camera2": "camera", "any": "auto"}


class Measured(NamedTuple):
    """The noise of one image."""

    kind: str
    sigma: list[float]  # for each channel, or one for all; in the units that its treatment leaves
    treatments: list[Treatment]  # for each channel
    is_white: bool = True  # after them; else it takes a model for any spectrum

    def spread(self, x: Tensor) -> Tensor:
        """σ at each pixel of ``(C, …, H, W)``, in the image's units. `x` has no holes."""
        levels = np.broadcast_to(self.sigma, len(x)).tolist()
        channels = zip(levels, self.treatments, x, strict=True)
        return torch.stack([sigma * treatment.spread(channel) for sigma, treatment, channel in channels])


class Drawn(NamedTuple):
    noisy: Tensor
    sigma: Tensor  # what a model is told about it


def nearby(level: Tensor) -> Tensor:
    """What a measurement can know of a map: one channel, and no detail that would give the scene away."""
    return holes.smoothed(level.mean(1, keepdim=True), SMOOTHING)


def is_ours(kind: type["Noise"]) -> bool:
    return kind.__module__.startswith("torchvex.")


class Noise:
    """A kind of noise, whose standard deviation at a pixel is σ times its `growth` there.

    For one of your own, override whichever of `growth`, `draw` and `estimate` it needs. Once the class is
    defined, its name works too. A model that is fitted to it remembers the name and the constructor's
    arguments, so keep those to numbers, strings and lists.

    Attributes:
        name: By default, the class's.
        is_white: Whether the noise of neighbours is independent. If not, `denoise` takes a model for any
            spectrum.

    Example:
        >>> class Relative(vx.noise.Noise):
        ...     def growth(self, brightness):
        ...         return brightness.abs()
        >>> noisy = Relative().draw(torch.full((1, 1, 64, 64), 100.0), sigma=0.2)[0, 0]
        >>> round(Relative().estimate(noisy), 1)
        0.2
        >>> bool(vx.denoise(noisy, noise=Relative()).std() < 4)
        True
    """

    name: ClassVar[str] = "plain"
    is_white: ClassVar[bool] = True
    _arguments: dict[str, object]

    def __init_subclass__(cls) -> None:
        if is_ours(cls):
            if "name" in vars(cls):  # the others are private variants
                TABLE[cls.name] = cls
            return
        cls.name = vars(cls).get("name", cls.__name__)
        if cls.name in ALIASES or (cls.name in TABLE and is_ours(TABLE[cls.name])):
            raise ValueError(f"torchvex has a kind of noise called {cls.name!r}; give yours another name")
        TABLE[cls.name] = cls

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        self = super().__new__(cls)
        vars(self)["_arguments"] = _by_name(cls, args, kwargs)
        return self

    def __init__(self) -> None:
        """Without this, `__new__` would let any arguments pass."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Noise) and type(other) is type(self) and other._arguments == self._arguments

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._arguments.items())
        return f"{type(self).__name__}({listed})"

    def growth(self, brightness: Tensor) -> Tensor:
        """What σ is multiplied by at each of these values, of any shape. By default 1.

        They are in the image's own units, and in training from 0 to 1. Noise can make them negative.
        """
        return torch.ones_like(brightness)

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        """`clean`, ``(B, C, *space)``, with this noise and not clipped. By default it is Gaussian and white.

        Args:
            clean: In floating point.
            sigma: A number, or a tensor that broadcasts to `clean`.
            generator: On the device of `clean`. Draw from it alone, so that a seed repeats a fit.
        """
        level = sigma * self.growth(clean) if self._grows() else sigma
        return clean + level * Draws(clean, generator).field()

    def estimate(self, plane: Tensor) -> float:
        """σ, from one channel's plane ``(H, W)``, which is NaN where it has no data.

        If you override it, `denoise` calls it on a few windows of each channel, and takes their median.
        """
        if plane.ndim != 2:
            raise ValueError(f"the plane must be (H, W), not {tuple(plane.shape)}; or use estimate_sigma")
        return self._level(blocks.of_channels(sampling.windows(plane[None])))

    # Our own kinds refine what follows. `found` is always the blocks of each of an image's channels.

    def _grows(self) -> bool:
        return type(self).growth is not Noise.growth

    def _estimates(self) -> bool:
        return type(self).estimate is not Noise.estimate

    def _level(self, found: list[Blocks]) -> float:
        """One σ for all these channels."""
        if self._grows():
            found = list(map(Growth(self.growth, self.name).evened, found))
        elif self.is_white:
            found = list(map(magnitudes.without_air, found))
        variance = levels.white_variance if self.is_white else levels.typical_power
        return math.sqrt(sum(map(variance, found)) / len(found))

    def _measure(self, found: list[Blocks], color: bool) -> Measured:
        """`color` says that the channels are red, green and blue."""
        return self._of_levels([self._level([channel]) for channel in found])

    def _treatment(self, sigma: float) -> Treatment:
        """For a σ that the user gives."""
        return Growth(self.growth, self.name) if self._grows() else PLAIN

    def _of_levels(self, sigma: list[float]) -> Measured:
        return Measured(self.name, sigma, list(map(self._treatment, sigma)), self.is_white)

    def _corrupt(self, clean: Tensor, sigma: Tensor, generator: Generator = None) -> Drawn:
        noisy = self.draw(clean, sigma, generator)
        if not isinstance(noisy, Tensor) or noisy.shape != clean.shape:
            raise ValueError(f"{type(self).__name__}.draw must return the noisy images, shaped like `clean`")
        factor = self.growth(clean) if self._grows() else None
        if not self.is_white:  # a measurement counts slow variations for less, whatever `draw` means by σ
            even = noisy - clean if factor is None else (noisy - clean) / factor.clamp(min=_TINY)
            sigma = blocks.mean_power(even).sqrt()
        return Drawn(noisy, sigma if factor is None else sigma * nearby(factor))


def _by_name(kind: type[Noise], args: tuple[object, ...], kwargs: dict[str, object]) -> dict[str, object]:
    """A constructor's arguments, without those that are at their defaults."""
    _, *parameters = inspect.signature(kind.__init__).parameters.values()
    given = dict(zip([parameter.name for parameter in parameters], args, strict=False)) | kwargs
    defaults = {parameter.name: repr(parameter.default) for parameter in parameters}
    return {name: value for name, value in given.items() if repr(value) != defaults.get(name)}
