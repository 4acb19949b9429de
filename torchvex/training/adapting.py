"""``--config adapt``: go on from the model that `denoise` would choose for a folder."""

import math
from pathlib import Path

from torchvex import io
from torchvex.core.spec import ModelSpec
from torchvex.data import listing, stacks
from torchvex.data.listing import Files
from torchvex.models.catalogue import default_name
from torchvex.noise import names
from torchvex.training import loading
from torchvex.training.folders import Opener

_SURVEYED = 8  # files


def _is_grey(path: Path) -> bool:
    stack = stacks.of(path, 3, 2)[0]
    corner = stack.read(0, (slice(512), slice(512)))
    return not corner.diff(dim=0).nan_to_num(0).any()


def start(folder: Path, is_repeated: bool, noise: str | None) -> str:
    """The name of that model. If the files differ, it is one that can take them all."""
    paths = io.find(folder)
    paths = paths[:: math.ceil(len(paths) / _SURVEYED)]
    forms = [listing.form_of(path, folder, is_repeated) for path in paths]
    channels, dimensions = map(min, zip(*forms, strict=True))
    if dimensions == 3:
        return default_name(False, 3, False, True)
    channels = 1 if channels == 3 and all(map(_is_grey, paths)) else channels
    if noise is not None:
        return default_name(names.resolve(noise).is_white, 2, channels == 3, True)
    scenes = [Files(noisy=(path,)) for path in paths]
    recordings = [one for files in scenes for one in Opener(channels, 2)(files)]
    return default_name(loading.is_white(recordings), 2, channels == 3, True)


def crops_for(spec: ModelSpec) -> list[str]:
    """Options that keep a step about equally long for any model."""
    if 2 not in spec.dimensions:
        return ["--data.crop", "[16, 48, 48]", "--data.batch_size", "1"]
    return ["--data.channels", "3"] if spec.channels == 3 else []
