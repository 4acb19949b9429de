"""From folders of images to examples in memory."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex import io
from torchvex.io.pairs import listed
from torchvex.training.crops import Example, space_of

_SMALLEST = 4  # pixels along a side


def shots(path: Path, channels: int | None, dimensions: int | None) -> Tensor:
    """A file as ``(frames, images, C, *space)``: 8-bit data over 255, other data as stored."""
    picture = io.read(path)
    stored = np.asarray(picture.images())
    x = torch.from_numpy(stored.astype(np.float32)) / (255 if stored.dtype == np.uint8 else 1)
    if not x.isfinite().all():
        raise ValueError(f"{path} has NaN or infinite pixels; fill them, or leave the file out")
    if dimensions == 2 and x.ndim == 5:
        x = x.transpose(1, 2).flatten(0, 1)
    if dimensions == 3 and x.ndim == 4:
        raise ValueError(f"{path} is not a volume, but the crop is 3-D; use volumes, or a 2-D model")
    if channels == 1 and x.shape[1] == 3 and "S" in picture.letters:
        from kornia.color import rgb_to_grayscale

        x = rgb_to_grayscale(x.flatten(2, -2)).view(len(x), 1, *x.shape[2:])
    if channels == 3 and x.shape[1] not in (1, 3):
        raise ValueError(
            f"{path} has {x.shape[1]} channels, not 3; set --data.channels 1 to fit on each alone"
        )
    return x[:, :, None] if channels == 1 else x.expand(-1, channels or -1, *x.shape[2:])[:, None]


def images(path: Path, channels: int | None, dimensions: int | None) -> list[Tensor]:
    return list(shots(path, channels, dimensions).flatten(0, 1))


def in_unit_range(x: Tensor, reference: Tensor) -> Tensor:
    """Scaled by the range of `reference`, unless that is about [0, 1] already."""
    low = float(reference.min())
    high = float(reference.max())
    is_near = low >= -0.5 and 0.05 < high <= 1.5
    return x if is_near or high == low else (x - low) / (high - low)


def _without_tiny(loaded: dict[Path, list[Example]], crop: Sequence[int]) -> list[list[Example]]:
    """The crop shrinks to fit the smallest image, so one far smaller than the rest would spoil the fit."""
    sizes = {path: np.array(space_of(group[0])) for path, group in loaded.items()}
    least = np.minimum(np.median(list(sizes.values()), 0), crop) / 2
    least[-2:] = least[-2:].clip(min=min(_SMALLEST, *crop))
    tiny = [path for path, size in sizes.items() if (size < least).any()]
    if len(tiny) == len(loaded):
        raise ValueError(f"too small to learn from: {listed(tiny)}; use larger images")
    if tiny:
        warnings.warn(
            f"skipped as far smaller than the crop and the other images: {listed(tiny)}", stacklevel=2
        )
    return [group for path, group in loaded.items() if path not in tiny]


def load(files: Sequence[dict[str, Path]], channels: int, crop: Sequence[int]) -> list[list[Example]]:
    """The examples of each file or pair of files, scaled to about [0, 1] if they were not."""
    loaded = {}
    unequal = []
    for paths in files:
        found = {role: shots(path, channels, len(crop)).flatten(0, 1) for role, path in paths.items()}
        if len({x.shape for x in found.values()}) > 1:
            unequal.append(paths["noisy"])
            continue
        reference = next(iter(found.values()))
        scaled = [in_unit_range(x, reference) for x in found.values()]
        loaded[next(iter(paths.values()))] = [
            dict(zip(found, parts, strict=True)) for parts in zip(*scaled, strict=True)
        ]
    if unequal:
        raise ValueError(f"unequal in size to its clean partner: {listed(unequal)}; crop each pair alike")
    return _without_tiny(loaded, crop)


class Split(NamedTuple):
    train: list[Example]
    held_out: list[Example]


def hold_out(groups: list[list[Example]]) -> Split:
    """Every tenth file validates; of a single file, every tenth slice, or else its last rows."""
    if len(groups) == 1:
        groups = [[example] for example in groups[0]]
    if len(groups) == 1:
        (example,) = groups[0]
        cut = max(1, space_of(example)[-2] * 4 // 5)
        upper = {role: image[..., :cut, :] for role, image in example.items()}
        lower = {role: image[..., cut - 1 :, :] for role, image in example.items()}
        return Split([upper], [lower])
    held = range(len(groups) - 1, -1, -10)
    train = [example for index, group in enumerate(groups) if index not in held for example in group]
    return Split(train, [example for index in held for example in groups[index]])
