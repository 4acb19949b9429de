"""Repeated noisy shots of one scene, each the target of the others (Noise2Noise; Lehtinen et al. 2018)."""

import re
from collections import defaultdict
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex import io
from torchvex.training import folders
from torchvex.training.crops import Example

_NUMBER = re.compile(r"[-_. ]*\d+$")
_PATCH = 8  # pixels, over which shots are averaged to be compared
_ALIKE = 0.5  # the least correlation of those averages
_HOW = "put each scene's shots into one stack, or into files whose names differ only in a last number"


def _scenes(folder: Path, channels: int, dimensions: int) -> list[tuple[Path, Tensor]]:
    """Each scene's first file, and its shots ``(shots, images, C, *space)``."""
    scenes = []
    single = defaultdict(list)
    for path in io.find(folder):
        shots = folders.shots(path, channels, dimensions)
        if len(shots) > 1:
            scenes.append((path, shots))
        else:
            single[path.parent, _NUMBER.sub("", io.stem(path))].append((path, shots[0]))
    for members in single.values():
        paths, images = zip(*members, strict=True)
        if len(images) == 1:
            raise ValueError(f"{paths[0]} has no repeat; {_HOW}")
        if len({image.shape for image in images}) > 1:
            raise ValueError(f"{paths[0]} and its repeats differ in size; {_HOW}")
        scenes.append((paths[0], torch.stack(images)))
    return scenes


def _check_alike(path: Path, shots: Tensor) -> None:
    coarse = F.avg_pool2d(shots.flatten(1, -3), _PATCH, ceil_mode=True).flatten(1)
    if coarse.shape[1] > _PATCH and torch.corrcoef(coarse)[0].min() < _ALIKE:
        raise ValueError(f"the shots of {path} do not show one scene; {_HOW}")


def load(folder: Path, channels: int, dimensions: int) -> list[list[Example]]:
    """For each scene, every shot with the mean of the others as its target."""
    groups = []
    for path, stored in _scenes(folder, channels, dimensions):
        _check_alike(path, stored)
        shots = folders.in_unit_range(stored, stored)
        others = (shots.sum(0) - shots) / (len(shots) - 1)
        pairs = zip(shots.flatten(0, 1), others.flatten(0, 1), strict=True)
        groups.append([{"noisy": shot, "clean": target} for shot, target in pairs])
    return groups
