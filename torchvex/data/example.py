"""`Example`: one image to learn from, or a batch of patches of such images."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

MAPS = "level", "known", "probe_level"  # each counts as 1 where an example lacks it
IMAGES = "clean", "noisy", "probe", *MAPS


@dataclass(frozen=True)
class Example:
    """Its images are ``(C, *space)``, or ``(B, C, *space)`` in a batch. It has `clean`, `noisy` or both.

    Attributes:
        clean: The target. Without `noisy`, noise is simulated on it for each batch.
        sigma: The level of the noise in `noisy`. It has the images' rank.
        level: A map with one channel that multiplies `sigma`.
        known: 1 where there is data, and 0 elsewhere.
        probe: For `noisy` without a target: other noise like its own, as Stein's estimate needs.
        probe_kernel: The filter that makes a probe from white noise.
        probe_level: The map that multiplies that.
        is_drawing: Whether it is line art, which often gets very little noise.
        is_pair: In a batch that mixes pairs with clean images, which are the pairs.
    """

    clean: Tensor | None = None
    noisy: Tensor | None = None
    sigma: Tensor | None = None
    level: Tensor | None = None
    known: Tensor | None = None
    probe: Tensor | None = None
    probe_kernel: Tensor | None = None
    probe_level: Tensor | None = None
    is_drawing: Tensor | None = None
    is_pair: Tensor | None = None

    @property
    def image(self) -> Tensor:
        """The clean image, or else the noisy one."""
        found = self.noisy if self.clean is None else self.clean
        assert found is not None
        return found

    @property
    def space(self) -> torch.Size:
        """The size of one image that is not in a batch."""
        return self.image.shape[1:]

    def tensors(self) -> dict[str, Tensor]:
        """Return those that it has, by their names."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def map_images(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return it with `function` applied to each of its images and maps."""
        return replace(self, **{name: function(x) for name, x in self.tensors().items() if name in IMAGES})

    def as_batch(self) -> Self:
        return type(self)(**{name: value[None] for name, value in self.tensors().items()})
