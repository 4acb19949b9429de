"""``--config adapt``: go on from the model that `denoise` would choose for a folder."""

import math
from pathlib import Path

from torchvex.core.spec import ModelSpec
from torchvex.data import listing, recordings
from torchvex.inference.planner import Planner
from torchvex.models.catalogue import default_name
from torchvex.training import loading, preparing

_SURVEYED = 8  # files


def start(folder: Path, is_repeated: bool, noise: str | None, mask: Path | None) -> str:
    """Return the name of that model. If the files differ, it is one that can take them all."""
    scenes = listing.of_noisy(folder)
    scenes = scenes[:: math.ceil(len(scenes) / _SURVEYED)]
    forms = [listing.form_of(files, folder, is_repeated) for files in scenes]
    channels, dimensions = map(min, zip(*forms, strict=True))
    if dimensions == 3:
        return default_name(False, 3, False, True)
    if mask is not None:
        scenes = listing.with_masks(scenes, mask, folder, are_repeats=is_repeated)
    planner = Planner(noise=noise or "auto", device="cpu")
    opened = [one for files in scenes for one in recordings.of(files, channels, dimensions)]
    plans = [preparing.plan_for(planner, one) for one in loading.some_of(opened)]
    is_color = 2 * sum(plan.runner.spec.color for plan in plans) > len(plans)
    return default_name(loading.are_white(plans), 2, is_color, isotropic=True)


def crops_for(spec: ModelSpec) -> list[str]:
    """Options that keep a step about equally long for any model."""
    if 2 not in spec.dimensions:
        return ["--data.crop", "[16, 48, 48]", "--data.batch_size", "1"]
    return ["--data.channels", "3"] if spec.channels == 3 else []
