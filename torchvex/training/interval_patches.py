"""Cutting a loader's images into the independent samples from which intervals are measured."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from random import Random
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchvex._boxes import Box
from torchvex.training.inputs import Batch

ENOUGH_IMAGES = 12  # with fewer, each is cut into several patches
MOST_IMAGES = 256
_FEWEST_WHOLE = 32  # if fewer images fill the budget, they are cropped so that this many do
_MARGINS = {2: 12, 3: 4}  # pixels that a model sees beyond a cut, and that are not scored; by dimensions
_LEAST_SIDE = 8
_BATCH_PIXELS = 64_000
_IMAGE_FIELDS = ("noisy", "clean", "sigma", "probe", "known")


@runtime_checkable
class CountedImages(Protocol):
    """Data that knows how many independent images it has, as `Images` does."""

    def _independent_batches(self, most: int) -> list[Any]: ...


class PatchSample(NamedTuple):
    batches: list[Batch]  # of one patch each
    description: str


def _in_batch(box: Box) -> Box:
    return slice(None), slice(None), *box


def _tensors_of(batch: Batch) -> dict[str, Tensor]:
    """Return those of its images and maps that it has."""
    return {name: vars(batch)[name] for name in _IMAGE_FIELDS if vars(batch)[name] is not None}


def _within(batch: Batch, box: Box) -> Batch:
    """Return that part of a batch. Its σ may have axes of length 1, which stay."""

    def part(x: Tensor) -> Tensor:
        return x[
            tuple(side if length > 1 else slice(None) for side, length in zip(box, x.shape, strict=False))
        ]

    parts: dict[str, Any] = {name: part(x) for name, x in _tensors_of(batch).items()}
    return replace(batch, **parts)


def _images(batches: Iterable[Batch]) -> Iterator[Batch]:
    for batch in batches:
        for index in range(len(batch.noisy)):
            yield _within(batch, (slice(index, index + 1),))


def _first_images(batches: Iterable[Batch], pixels: int) -> list[Batch]:
    found: list[Batch] = []
    for image in islice(_images(batches), MOST_IMAGES):
        pixels -= image.noisy.numel()
        if pixels < 0 and len(found) >= _FEWEST_WHOLE:
            break
        found.append(image)
    return found


def _patch(image: Batch, core: Box) -> Batch:
    """Return the `core` with its margins, and with only the core marked as known."""
    margin = _MARGINS[len(core)]
    is_core = torch.zeros_like(image.noisy)
    is_core[_in_batch(core)] = 1
    known = is_core if image.known is None else is_core * image.known
    box = tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in core)
    return _within(replace(image, known=known), _in_batch(box))


def _has_data(image: Batch, core: Box) -> bool:
    return image.known is None or bool(image.known[_in_batch(core)].any())


def _cores(space: Sequence[int], count: int, pixels: float, random: Random) -> list[Box]:
    """Return up to `count` boxes of at most so many pixels, spread evenly over an image."""
    parts = [1] * len(space)
    while math.prod(parts) < count:
        longest = max(range(len(space)), key=lambda axis: space[axis] / parts[axis])
        if space[longest] // (parts[longest] + 1) < _LEAST_SIDE:
            break
        parts[longest] += 1
    cells = [length // part for length, part in zip(space, parts, strict=True)]
    side = max(cells)
    while side > _LEAST_SIDE and math.prod(min(cell, side) for cell in cells) > pixels:
        side -= 1
    by_axis = []
    for cell, part in zip(cells, parts, strict=True):
        length = min(cell, side)
        starts = (index * cell + random.randint(0, cell - length) for index in range(part))
        by_axis.append([slice(start, start + length) for start in starts])
    return list(product(*by_axis))[:count]


def cut(batches: Iterable[Batch], pixels: int) -> PatchSample:
    """Return patches of the first images, with about so many pixels in all."""
    images = _first_images(batches, pixels)
    if not images:
        raise ValueError("there are no images to measure intervals on; pass a loader that has some")
    each = 1 if len(images) >= ENOUGH_IMAGES else math.ceil(2 * ENOUGH_IMAGES / len(images))
    random = Random(0)  # the middle of a photograph is not typical of it
    found = []
    for image in images:
        channels, *space = image.noisy.shape[1:]
        cores = _cores(space, each, pixels / (len(images) * each * channels), random)
        found += [_patch(image, core) for core in cores if _has_data(image, core)]
    if each == 1:
        return PatchSample(found, f"{len(found)} images")
    return PatchSample(
        found, f"{len(found)} patches of {len(images)} image(s), and may not hold for other scenes"
    )


def _joined(alike: Sequence[Batch]) -> Batch:
    tensors = list(map(_tensors_of, alike))
    parts: dict[str, Any] = {name: torch.cat([own[name] for own in tensors]) for name in tensors[0]}
    return replace(alike[0], **parts)


def in_batches(patches: list[Batch]) -> list[Batch]:
    """Join patches of one shape, which is faster wherever only their sum is needed."""
    by_shape = defaultdict(list)
    for patch in patches:
        shapes = tuple((name, x.shape) for name, x in _tensors_of(patch).items())
        by_shape[shapes].append(patch)
    batches = []
    for alike in by_shape.values():
        size = math.ceil(_BATCH_PIXELS / alike[0].noisy.numel())
        batches += [_joined(alike[start : start + size]) for start in range(0, len(alike), size)]
    return batches
