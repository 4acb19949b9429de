"""The base class of all kinds of noise. The same object simulates noise in a fit and measures it later."""

import math
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchvex._signatures import given_arguments
from torchvex.noise import sampling
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.measure import block_dct
from torchvex.noise.measure.block_dct import Blocks
from torchvex.noise.simulation import BatchRNG
from torchvex.noise.statistics import gaussian_in_planes
from torchvex.noise.variance import level_function, rician
from torchvex.noise.variance.growth import SMOOTHING, Growth
from torchvex.noise.variance.model import CONSTANT, VarianceModel

Generator = torch.Generator | None
_TINY = 1e-12
TABLE: dict[str, type["Noise"]] = {}  # the one table of names; a class enters it by being defined
ALIASES = {"gaussian": "white"}
FILE_LABELS = ("camera2", "any")  # saved models call kinds so, and no other kind may


class Simulated(NamedTuple):
    """Noisy images, and the σ that a model is told about them."""

    noisy: Tensor
    sigma: Tensor  # what a model is told about it


def measurable_level(level: Tensor) -> Tensor:
    """Return a map of σ as a measurement could know it: one channel, without the scene's detail."""
    return gaussian_in_planes(level.mean(1, keepdim=True), SMOOTHING)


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
        if cls.name in (*ALIASES, *FILE_LABELS) or (cls.name in TABLE and is_ours(TABLE[cls.name])):
            raise ValueError(f"torchvex has a kind of noise called {cls.name!r}; give yours another name")
        TABLE[cls.name] = cls

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        self = super().__new__(cls)
        vars(self)["_arguments"] = given_arguments(cls.__init__, (self, *args), kwargs, without_defaults=True)
        return self

    def __init__(self) -> None:
        """Refuse any arguments, which `__new__` alone would accept."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Noise) and type(other) is type(self) and other._arguments == self._arguments

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._arguments.items())
        return f"{type(self).__name__}({listed})"

    def growth(self, brightness: Tensor) -> Tensor:
        """Return the factor on σ at each of these values, of any shape. By default it is 1.

        They are in the image's own units, and in training from 0 to 1. Noise can make them negative.
        """
        return torch.ones_like(brightness)

    def draw(self, clean: Tensor, sigma: float | Tensor, generator: Generator = None) -> Tensor:
        """Return `clean`, ``(B, C, *space)``, with this noise and unclipped; by default white Gaussian.

        Args:
            clean: In floating point.
            sigma: A number, or a tensor that broadcasts to `clean`.
            generator: On the device of `clean`. Draw from it alone, so that a seed repeats a fit.
        """
        level = sigma * self.growth(clean) if self._grows() else sigma
        return clean + level * BatchRNG(clean, generator).field()

    def estimate(self, plane: Tensor) -> float:
        """Return σ, from one channel's plane ``(H, W)``, which is NaN where it has no data.

        If you override it, `denoise` calls it on a few windows of each channel, and takes their median.
        """
        if plane.ndim != 2:
            raise ValueError(f"the plane must be (H, W), not {tuple(plane.shape)}; or use estimate_sigma")
        return self._sigma(block_dct.of_channels(sampling.windows(plane[None])))

    def _grows(self) -> bool:
        return type(self).growth is not Noise.growth

    def _estimates(self) -> bool:
        return type(self).estimate is not Noise.estimate

    def _sigma(self, blocks: list[Blocks]) -> float:
        """Return one σ for the blocks of these channels. With a `growth`, it is relative to that."""
        if not self._grows():
            return self._typical_sigma(blocks)
        return _sigma_of_blocks(list(map(Growth(self).divided_out, blocks)), self.is_white)

    def _from_levels(self, levels: list[float]) -> NoiseEstimate:
        """Return the estimate that has this σ in each channel."""
        if self._grows() or self._estimates():
            models = [Growth(self) if self._grows() else CONSTANT] * len(levels)
        else:
            models = list(map(self._variance_model, levels))
        sigma = math.hypot(*levels) / math.sqrt(len(levels))
        return NoiseEstimate(self.name, sigma, tuple(levels), tuple(models), self.is_white)

    def _simulate(self, clean: Tensor, sigma: Tensor, generator: Generator = None) -> Simulated:
        """Return noisy images for training, with the σ that a model would be told."""
        users_classes = [cls for cls in type(self).__mro__ if not is_ours(cls)]
        is_redefined = any(vars(cls).keys() & {"draw", "growth"} for cls in users_classes)
        simulate = Noise._simulate_own if is_redefined else type(self)._simulate_own
        return simulate(self, clean, sigma, generator)

    # Our own kinds override the four that follow. A user's `growth`, `draw` and `estimate` take precedence.

    def _typical_sigma(self, blocks: list[Blocks]) -> float:
        """Return one σ for the blocks of these channels, in the image's units."""
        tissue = list(map(rician.without_air, blocks)) if self.is_white else blocks
        return _sigma_of_blocks(tissue, self.is_white)

    def _estimate(self, blocks: list[Blocks], is_color: bool) -> NoiseEstimate:
        """Measure the noise on each channel's blocks. `is_color` says that they are red, green and blue."""
        estimate = self._from_levels([self._sigma([channel]) for channel in blocks])
        return replace(estimate, sigma=self._sigma(blocks))

    def _variance_model(self, sigma: float) -> VarianceModel:
        """Return the variance model that goes with a known σ."""
        return CONSTANT

    def _simulate_own(self, clean: Tensor, sigma: Tensor, generator: Generator) -> Simulated:
        noisy = self.draw(clean, sigma, generator)
        if not isinstance(noisy, Tensor) or noisy.shape != clean.shape:
            raise ValueError(f"{type(self).__name__}.draw must return the noisy images, shaped like `clean`")
        factor = self.growth(clean) if self._grows() else None
        if not self.is_white:  # a measurement counts slow variations for less, whatever `draw` means by σ
            even = noisy - clean if factor is None else (noisy - clean) / factor.clamp(min=_TINY)
            sigma = block_dct.mean_power(even).sqrt()
        return Simulated(noisy, sigma if factor is None else sigma * measurable_level(factor))


def _sigma_of_blocks(blocks: list[Blocks], is_white: bool) -> float:
    variance = level_function.white_variance if is_white else level_function.typical_power
    return math.sqrt(sum(map(variance, blocks)) / len(blocks))
