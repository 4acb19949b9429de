"""Completing a parsed config from its data: the model to adapt, and crops that suit the model."""

import math
from dataclasses import replace
from pathlib import Path

from jsonargparse import Namespace
from lightning.pytorch.cli import instantiate_class

from torchvex.data import listing
from torchvex.data.preprocess import NoiseEstimates
from torchvex.models.catalogue import default_name
from torchvex.models.module_spec import spec_of
from torchvex.models.storage import resolve
from torchvex.training.datamodule import Images

AUTOMATIC = "auto"  # as the weights: those that `denoise` would choose
_SURVEYED = 8  # files, for their channels and dimensions
# A step takes about equally long with each of these.
_FOR_IMAGES = {"crop": (96, 96), "batch_size": 4, "channels": 1}
_FOR_COLOURS = _FOR_IMAGES | {"channels": 3}
_FOR_VOLUMES = {"crop": (16, 48, 48), "batch_size": 1, "channels": 1}


def choose_model(data: Namespace) -> tuple[str, NoiseEstimates | None]:
    """Return the model that `denoise` would choose for the noisy files, and the estimates that it took."""
    if not (data.noisy or data.repeats):
        raise ValueError("--config adapt needs --data.noisy or --data.repeats")
    folder = Path(data.noisy or data.repeats)
    scenes = listing.of_noisy(folder)
    some = scenes[:: math.ceil(len(scenes) / _SURVEYED)]
    forms = [listing.form_of(files, folder, is_repeated=bool(data.repeats)) for files in some]
    channels, dimensions = map(min, zip(*forms, strict=True))  # if they differ, the model has to take all
    if dimensions == 3:
        return default_name(is_white=False, dimensions=3, color=False, isotropic=True), None
    reading = {
        key: data[key] for key in ("clean", "noisy", "repeats", "mask", "value_range", "match_exposure")
    }
    noise = instantiate_class((), data.noise.as_dict()) if isinstance(data.noise, Namespace) else data.noise
    source = Images(**reading, noise=noise, channels=channels)._source
    return source.default_model(), source.estimates


def fill_crops(config: Namespace) -> None:
    """Give the crop, the batch size and the channels values that suit the model, where they have none."""
    unset = [key for key in _FOR_IMAGES if config.data[key] is None]
    suitable = _FOR_IMAGES
    if unset and config.model.weights and not config.model.network:
        spec = spec_of(resolve(config.model.weights))
        suitable = (
            _FOR_VOLUMES if 2 not in spec.dimensions else _FOR_COLOURS if spec.channels == 3 else suitable
        )
    for key in unset:
        config.data[key] = suitable[key]


def hand_over(estimates: NoiseEstimates, data: Images) -> None:
    """Let the data module reuse the estimates, so that no file's noise is recognised again."""
    data._source = replace(data._source, estimates=estimates)
