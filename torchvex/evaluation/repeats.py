"""Scores with no truth. A result's error against another shot is its own error, plus that shot's noise."""

import math
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from torchvex import io
from torchvex.api.arrays import denoise
from torchvex.data import listing, recordings
from torchvex.data.recordings import Recording

_MOST_SHOTS = 8  # of a scene are denoised


class _Score(NamedTuple):
    """Mean squared errors, with a peak of 1."""

    of_result: float
    of_noisy: float
    seconds: float


def scenes(folder: Path) -> list[Recording]:
    first = io.find(folder)[0]
    channels, dimensions = listing.form_of(listing.Files(noisy=(first,)), folder, is_repeated=True)
    found = listing.of_repeats(folder, dimensions)
    return [one for files in found for one in recordings.open_scene(files, channels, dimensions)]


def _score(recording: Recording, model: nn.Module | None, device: torch.device) -> _Score:
    errors = []
    seconds = 0.0
    for frame in recording.frames[:: math.ceil(len(recording.frames) / _MOST_SHOTS)]:
        noisy, others, their_noise = recording.view(frame)
        assert noisy is not None and others is not None
        steps = recording.first.picture.steps() if noisy.ndim == 4 else None
        began = time.perf_counter()
        result = denoise(
            noisy, None, model, channel_axis=0, spacing=steps, device=device, full_output=True
        ).image
        seconds += time.perf_counter() - began
        of_noisy = float((noisy - others).square().nanmean()) / (1 + their_noise)
        of_result = float((result - others).square().nanmean()) - of_noisy * their_noise
        errors.append((of_result, of_noisy))
    low, high = recording.usual_scaling()
    of_result, of_noisy = np.mean(errors, 0) / (high - low) ** 2
    return _Score(of_result, of_noisy, seconds / len(errors))


def scores(found: list[Recording], model: nn.Module | None, device: torch.device) -> dict[str, float]:
    """Return means over the scenes. A PSNR is NaN if the shots are too few or small to show the error."""
    of_result, of_noisy, seconds = np.transpose([_score(one, model, device) for one in found])
    psnr = -10 * np.log10(np.where(of_result > 0, of_result, np.nan))
    noisy_psnr = -10 * np.log10(np.where(of_noisy > 0, of_noisy, np.nan))
    return {
        "scenes": len(found),
        "psnr": float(psnr.mean()),
        "isnr": float((psnr - noisy_psnr).mean()),
        "seconds": float(seconds.mean()),
    }
