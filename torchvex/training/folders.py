"""From folders of images to examples in memory."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvex import io
from torchvex.training.crops import Example, space_of

_ROLE = r"real|mean|noisy|noise|clean|gt|truth|target|input|ref|reference|low|high|raw"
_AFFIX = re.compile(rf"(^|(?<=/))({_ROLE})[-_. ]|[-_. ]({_ROLE})(?=$|[-_. /])", re.IGNORECASE)


def _names(paths: Sequence[Path]) -> str:
    return ", ".join(map(str, paths[:5])) + (f" and {len(paths) - 5} more" if len(paths) > 5 else "")


def match(clean: Path, noisy: Path) -> list[tuple[Path, Path]]:
    """Pair files by name, whatever their format and such affixes as ``_real`` and ``_mean``."""
    sides: list[dict[str, Path]] = []
    for folder in (clean, noisy):
        sides.append({})
        for path in io.find(folder):
            name = _AFFIX.sub("", path.relative_to(folder).as_posix()[: -len(io.suffix(path) or "")]).lower()
            if sides[-1].setdefault(name, path) != path:
                raise ValueError(f"{sides[-1][name]} and {path} would pair with the same file; rename one")
    alone = [path for side, other in (sides, sides[::-1]) for name, path in side.items() if name not in other]
    if alone:
        raise ValueError(f"no partner for {_names(alone)}; give each pair one name, or remove the file")
    return [(path, sides[1][name]) for name, path in sides[0].items()]


def images(path: Path, channels: int | None, dimensions: int | None) -> list[Tensor]:
    """Float images ``(C, *space)`` of a file: 8-bit data over 255, other data as stored."""
    picture = io.read(path)
    stored = np.asarray(picture.images())
    x = torch.from_numpy(stored.astype(np.float32)) / (255 if stored.dtype == np.uint8 else 1)
    if not x.isfinite().all():
        raise ValueError(f"{path} has NaN or infinite pixels; fill them, or leave the file out")
    if dimensions == 2 and x.ndim == 5:
        x = x.transpose(1, 2).flatten(0, 1)
    if dimensions == 3 and x.ndim == 4:
        raise ValueError(f"{path} is not a volume, but the crop is 3-D; use volumes, or a 2-D model")
    if channels == 1 and x.shape[1] == 3 and "S" in picture.axes:
        from kornia.color import rgb_to_grayscale

        x = rgb_to_grayscale(x.flatten(2, -2)).view(len(x), 1, *x.shape[2:])
    if channels == 3 and x.shape[1] not in (1, 3):
        raise ValueError(
            f"{path} has {x.shape[1]} channels, not 3; set --data.channels 1 to fit on each alone"
        )
    return list(x.flatten(0, 1)[:, None] if channels == 1 else x.expand(-1, channels or -1, *x.shape[2:]))


def load(files: Sequence[dict[str, Path]], channels: int, dimensions: int) -> list[list[Example]]:
    """The examples of each file or pair of files, scaled to about [0, 1] if they were not."""
    loaded = []
    unequal = []
    for paths in files:
        found = {role: images(path, channels, dimensions) for role, path in paths.items()}
        if len({(len(x), x[0].shape) for x in found.values()}) > 1:
            unequal.append(paths["noisy"])
            continue
        reference = torch.stack(next(iter(found.values())))
        low = float(reference.min())
        high = float(reference.max())
        if high > low and not (low >= -0.5 and 0.05 < high <= 1.5):
            found = {role: [(x - low) / (high - low) for x in xs] for role, xs in found.items()}
        loaded.append([dict(zip(found, parts, strict=True)) for parts in zip(*found.values(), strict=True)])
    if unequal:
        raise ValueError(f"unequal in size to its clean partner: {_names(unequal)}; crop each pair alike")
    return loaded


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
