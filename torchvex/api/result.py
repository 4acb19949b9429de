"""`Result`: a denoised image, with its noise, its problems and a record of how it was made."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import torchvex
from torchvex.diagnostics.problems import Problem
from torchvex.noise.estimate import NoiseEstimate
from torchvex.pipeline.job import Job


@dataclass(frozen=True, eq=False)
class Result:
    """What `denoise` returns with ``full_output=True``, and `denoise_file` always. It prints as a summary.

    Attributes:
        image: The denoised image.
        noise: The `NoiseEstimate` that was used. It is a list if several images each have their own.
        problems: Each is a sentence with a `code`, such as ``"signal_missing"``. For a lazy image, the list
            grows as chunks are computed.
        record: How the image was made, as a dict for JSON. It holds no path and no file's name.
    """

    image: Any = field(repr=False)
    noise: Any
    problems: list[Problem]
    record: dict[str, Any] = field(repr=False)
    _summary: str = field(repr=False)

    def __str__(self) -> str:
        return self._summary


def estimates_of(job: Job) -> list[NoiseEstimate]:
    """Return the job's estimates: one for a series, or else one for each image."""
    return [plan.noise for plan in (job.plans[:1] if job.shares_one_estimate() else job.plans)]


def summary_of(job: Job) -> str:
    others = "" if job.shares_one_estimate() else f" (first of {len(job.plans)} images)"
    strength = "" if job.settings.strength == 1 else f", strength {job.settings.strength:g}"
    return f"{job.plans[0]}{strength}{others}"


def one_or_each(values: list[Any]) -> Any:
    """Return the value that all have, or else the list."""
    return values[0] if values and all(value == values[0] for value in values) else values


def _noise_record(estimate: NoiseEstimate) -> dict[str, Any]:
    try:
        return estimate.to_dict()
    except ValueError:  # a user's kind of noise may have arguments that JSON cannot hold
        return {"kind": estimate.kind, "sigma": float(estimate.sigma)}


def _settings_record(job: Job) -> dict[str, Any]:
    settings = job.settings
    request = job.request
    sigma = request.sigma
    return {
        "noise": "given estimate" if settings.estimates else settings.kind.name,
        "sigma": None if sigma is None else "given map" if np.ndim(sigma) else float(sigma),
        "strength": float(settings.strength),
        "preserve": bool(settings.preserve),
        "joint": request.joint,
        "temporal": bool(request.has_time),
        "spacing": None if request.spacing is None else np.asarray(request.spacing, float).tolist(),
        "mask": request.mask is not None,
        "tile": settings.tile and int(settings.tile),
        "dtype": str(job.dtype).removeprefix("torch."),
        "device": settings.device.type,
    }


def record_of(jobs: Sequence[Job], noise: Any, problems: Sequence[Problem]) -> dict[str, Any]:
    """Return the record of these jobs. An entry in which their images differ is a list."""
    models = [plan.model for job in jobs for plan in job.plans]
    return {
        "version": torchvex.__version__,
        "model": one_or_each([model.public_name() for model in models]),
        "weights_sha256": one_or_each([model.weights_sha256 for model in models]),
        "noise": list(map(_noise_record, noise)) if isinstance(noise, list) else _noise_record(noise),
        "settings": one_or_each(list(map(_settings_record, jobs))),
        "problems": [problem.code for problem in problems],
    }
