"""`Result`: a denoised image, with its noise, its problems and a record of how it was made."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import torchvex
from torchvex.diagnostics.problems import Problem
from torchvex.noise.estimate import NoiseEstimate
from torchvex.pipeline.job import Job
from torchvex.pipeline.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Result:
    """What `denoise` returns with ``full_output=True``, and `denoise_file` always. It prints as a summary.

    Attributes:
        image: The denoised image.
        noise: The `NoiseEstimate` that was used. It is a list if several images each have their own.
        problems: Each is a sentence with a `code`, such as ``"signal_missing"``. For a lazy image, the list
            grows as chunks are computed.
        record: How the image was made, as a dict for JSON. It holds no path and no file's name.
        rank: If a series was denoised together, the most components that any block of it had; else None.
    """

    image: Any = field(repr=False)
    noise: Any
    problems: list[Problem]
    record: dict[str, Any] = field(repr=False)
    rank: int | None
    _summary: str = field(repr=False)

    def __str__(self) -> str:
        return self._summary


def estimates_of(job: Job) -> list[NoiseEstimate]:
    """Return the job's estimates: one for a series, or else one for each image."""
    return [plan.noise for plan in (job.plans[:1] if job.shares_one_estimate() else job.plans)]


def summary_of(outcome: Outcome) -> str:
    """Return a line on the noise, the model, and what was made of a series."""
    job = outcome.job
    first = job.plans[0]
    strength = "" if job.settings.strength == 1 else f", strength {job.settings.strength:g}"
    parts = [f"{first}{strength}"]
    if job.order.first_is_series:
        parts.insert(0, f"taken for a series along its {'last' if job.order.axes[0] else 'first'} axis")
    elif job.request.may_be_series and job.images.ndim == 5:
        parts.insert(0, "taken for a volume")
    if first.subspace:
        members = "frames" if first.subspace.along_frames else "channels"
        blocks = f" in blocks of {first.subspace.block}" if first.subspace.block else ""
        parts.append(f"{members} together, rank {outcome.rank()}{blocks}")
    elif job.is_series():
        parts.append("frames apart")
    others = "" if job.shares_one_estimate() else f" (first of {len(job.plans)} images)"
    return "; ".join(parts) + others


def one_or_each(values: list[Any]) -> Any:
    """Return the value that all have, or else the list."""
    return values[0] if values and all(value == values[0] for value in values) else values


def noise_record(estimate: NoiseEstimate) -> dict[str, Any]:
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
        "joint_frames": request.joint_frames if job.is_series() else None,
        "spacing": None if request.spacing is None else np.asarray(request.spacing, float).tolist(),
        "mask": request.mask is not None,
        "tile": settings.tile and int(settings.tile),
        "dtype": str(job.dtype).removeprefix("torch."),
        "device": settings.device.type,
    }


def _subspace_record(outcome: Outcome) -> dict[str, Any] | None:
    subspace = next((plan.subspace for plan in outcome.job.plans if plan.subspace), None)
    if subspace is None:
        return None
    along = "frames" if subspace.along_frames else "channels"
    return {"along": along, "block": subspace.block, "rank": outcome.rank()}


def record_of(outcomes: Sequence[Outcome], noise: Any, problems: Sequence[Problem]) -> dict[str, Any]:
    """Return the record of these outcomes. An entry in which their images differ is a list."""
    jobs = [outcome.job for outcome in outcomes]
    models = [plan.applied_model for job in jobs for plan in job.plans]
    return {
        "version": torchvex.__version__,
        "model": one_or_each([model.public_name() for model in models]),
        "weights_sha256": one_or_each([model.weights_sha256 for model in models]),
        "noise": list(map(noise_record, noise)) if isinstance(noise, list) else noise_record(noise),
        "subspace": one_or_each(list(map(_subspace_record, outcomes))),
        "settings": one_or_each(list(map(_settings_record, jobs))),
        "problems": [problem.code for problem in problems],
    }
