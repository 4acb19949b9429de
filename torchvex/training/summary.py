"""What ``torchvex fit`` says about its result."""

import warnings
from pathlib import Path

from torch import nn

from torchvex.core.unrolled import Unrolled
from torchvex.data.example import Example
from torchvex.data.recordings import View
from torchvex.data.splits import HeldOutView
from torchvex.evaluation import baseline
from torchvex.evaluation.baseline import HeldOut
from torchvex.models.module_spec import spec_of
from torchvex.training import interval_patches
from torchvex.training.datamodule import Images
from torchvex.training.module import Denoiser

_PASSES = 50  # that intervals make over their images; they should take no longer than the fit did
_ROUNDING = 1e-6
_MOST_PIXELS = 1_200_000  # that the verdict is reached on, beyond the first image


def print_scores(before: dict[str, float], after: dict[str, float]) -> None:
    for name, value in after.items():
        print(f"{name}: {value:.3f} (before training: {before[name]:.3f})")
    if after and not after["val_loss"] <= before["val_loss"] + _ROUNDING:
        warnings.warn(
            "the model is worse than before training; lower --model.lr, or train for longer", stacklevel=1
        )


def intervals(module: Denoiser, data: Images) -> str | None:
    """Return the table of intervals, or why there is none; None for a model that is mostly a network."""
    if not module._is_physical or not isinstance(module.model, Unrolled):
        return None
    crops_seen = module.global_step * data._batch_size
    affordable = max(2 * interval_patches.ENOUGH_IMAGES, crops_seen // _PASSES)
    try:
        return str(module.intervals(data._independent_batches(min(affordable, interval_patches.MOST_IMAGES))))
    except ValueError as error:
        return f"No intervals: {error}."


def _held_out(data: Images, model: nn.Module) -> list[HeldOut]:
    """Return the held-out images, in the units of the files if the model remembers those."""
    patches = data._loaded()
    spec = spec_of(model)
    low, high = spec.value_range or (0, 1)
    estimates = data._source.estimates
    found = []
    room = _MOST_PIXELS
    for view, stack in patches.held_out or [HeldOutView(_as_view(batch)) for batch in patches.validation]:
        noisy, target = (None if image is None else low + (high - low) * image for image in view[:2])
        assert noisy is not None
        image = HeldOut(noisy, target, view.target_noise)
        if stack is not None and spec.value_range is None:  # the estimates are in the fit's units
            image = image._replace(
                default_noise=estimates.of(stack), fitted_noise=estimates.of(stack, spec=spec)
            )
        found.append(image)
        room -= noisy[0].numel()
        if room <= 0:
            break
    return found


def _as_view(batch: Example) -> View:
    assert batch.noisy is not None
    clean = batch.image if batch.known is None else batch.image.where(batch.known > 0, float("nan"))
    return View(batch.noisy[0], clean[0])


def print_verdict(model: nn.Module, data: Images) -> bool:
    """Print the verdict, and return whether the model has been shown to beat the default."""
    keywords = data._in_every_batch["keywords"]
    if "operator" in keywords:
        print("No comparison: the default does not undo a blur, so compare with `torchvex.restore` yourself.")
        return False
    found = baseline.compare(model, _held_out(data, model), keywords.get("spacing"))
    if found is None:
        warnings.warn(
            "no comparison: the default finds no noise in the held-out images, so look at the result",
            stacklevel=1,
        )
        return False
    print(found)
    if not found.is_better():
        warnings.warn(
            "the trained model did not beat the default, so for quality use `torchvex denoise` with no "
            "--model; or train for longer, on more images, or with no model named",
            stacklevel=1,
        )
    elif found.is_estimated():
        print(
            "That is an estimate from noisy images alone. To be sure, record a few repeats, and run "
            "`torchvex evaluate auto MODEL --repeats DIR`."
        )
    print("assess, on the first held-out image:", "; ".join(found.problems) or "no problems.")
    return found.is_better()


def print_no_model(steps: int, checkpoint: Path) -> None:
    print(
        f"No model was saved: after {steps:,} steps, the model has not been shown to beat `torchvex denoise` "
        f"with no settings, so use that. To go on from {checkpoint}, add --resume and a higher "
        "--trainer.max_steps or --trainer.max_time."
    )
