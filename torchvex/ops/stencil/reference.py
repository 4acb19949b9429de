"""A formula is its own reference. In a graph, and in the kernels' cache, it goes by its name."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.ops.grid import FORMULAS


class Options(NamedTuple):
    formula: str
    spacing: tuple[float, ...]
    outputs: int


def run(options: Options, *tensors: Tensor) -> list[Tensor]:
    found = FORMULAS[options.formula](options.spacing, *tensors)
    return [found] if options.outputs == 1 else list(found)


class Kind(NamedTuple):
    """How an argument broadcasts to the image, which is the first."""

    is_field: bool  # else it is one number for a plane
    by_image: bool
    by_channel: bool


def kinds_of(tensors: Sequence[Tensor]) -> tuple[Kind, ...]:
    shapes = tuple(tensor.shape for tensor in tensors)
    return _kinds(shapes) if torch.compiler.is_compiling() else _remembered_kinds(shapes)


def _kinds(shapes: tuple[torch.Size, ...]) -> tuple[Kind, ...]:
    """An axis of length 1 could count either way. It counts as it most often would if it were longer."""
    batch, channels = shapes[0][:2]
    kinds = [Kind(True, True, True)]
    for images, own_channels, *space in shapes[1:]:
        if images not in (1, batch) or own_channels not in (1, channels):
            raise ValueError(
                f"a map of shape {(images, own_channels, *space)} does not broadcast to {tuple(shapes[0])}"
            )
        if all(length == 1 for length in space):
            kinds.append(Kind(False, _is(images > 1), _is(own_channels > 1)))
        else:
            kinds.append(Kind(True, _is(images == batch), _is(own_channels == channels)))
    return tuple(kinds)


_remembered_kinds = lru_cache(maxsize=1024)(_kinds)


def _is(condition: bool) -> bool:
    """Under the compiler a comparison of sizes is symbolic, until something branches on it."""
    return True if condition else False  # noqa: SIM210


def arrange(tensors: Sequence[Tensor], kinds: Sequence[Kind]) -> list[Tensor]:
    """The tensors as kernels read them: contiguous, and with every field of the image's size."""
    space = tensors[0].shape[2:]
    arranged = []
    for tensor, kind in zip(tensors, kinds, strict=True):
        if kind.is_field and tensor.shape[2:] != space:
            tensor = tensor.expand(-1, -1, *space)
        arranged.append(tensor.contiguous())
    return arranged
