"""Pictures of a validation image, for TensorBoard."""

from collections.abc import Sequence

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from torchvex.core.unrolled import Unrolled
from torchvex.training.inputs import Batch

_MOST_STEPS = 8  # whose maps are shown, side by side


def _plane(images: Tensor) -> Tensor:
    """Return the first image's middle slice, as ``(1 or 3, H, W)``."""
    image = images[0].float()
    image = image[:, image.shape[1] // 2] if image.ndim == 4 else image
    return image if len(image) == 3 else image[:1]


def _pictures(model: nn.Module, batch: Batch, result: Tensor) -> dict[str, Tensor]:
    reference = _plane(result if batch.clean is None else batch.clean)
    span = (reference.max() - reference.min()).clamp(min=1e-30)
    images = {"noisy": batch.noisy, "result": result, "clean": batch.clean}
    found = {name: (_plane(x) - reference.min()) / span for name, x in images.items() if x is not None}
    if isinstance(model, Unrolled):
        states = model.states(batch.noisy[:1], batch.sigma[:1], **batch.keywords)
        maps = [_plane(state.p).mean(0, keepdim=True) for state in states if "p" in state.maps]
        if maps:
            shown = maps[:: 1 + (len(maps) - 1) // _MOST_STEPS]
            found["p"] = torch.cat(shown, 2) - 1  # black is total variation, and white is smooth
    return found


def log(loggers: Sequence[object], model: nn.Module, batch: Batch, result: Tensor, step: int) -> None:
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            for name, picture in _pictures(model, batch, result).items():
                logger.experiment.add_image(f"validation/{name}", picture.clamp(0, 1), step)
