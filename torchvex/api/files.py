"""`denoise_file`: read, denoise, check and write one file."""

import json
import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchvex import io
from torchvex._arrays import Array, is_lazy
from torchvex._files import check_free
from torchvex.api import pictures, provenance
from torchvex.api.result import Result, estimates_of, record_of, summary_of
from torchvex.diagnostics.problems import ALREADY_DENOISED, METADATA_LOST, SOURCE_DOUBTFUL, Problem
from torchvex.io import destinations, dicom, sidecars
from torchvex.io.picture import Picture
from torchvex.io.sources import Source
from torchvex.models.loading import LoadedModel, Model, with_cpu_as_default
from torchvex.pipeline.job import Job, NoiseArgument, Settings
from torchvex.pipeline.outcome import Outcome
from torchvex.pipeline.planning import plan
from torchvex.pipeline.run import run

_BAR_AFTER = 10.0  # seconds
File = str | os.PathLike[str]


class FileWarning(UserWarning):
    """One of the problems that `denoise_file` also returns."""


@dataclass(frozen=True, eq=False)
class FileResult(Result):
    _members: list[Path] = field(repr=False)  # the files that were read as parts of the source


@with_cpu_as_default
def denoise_file(
    source: File | Source,
    target: File,
    sigma: float | None = None,
    model: Model | LoadedModel | None = None,
    *,
    noise: NoiseArgument = "auto",
    strength: float = 1.0,
    preserve: bool = True,
    joint: bool | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    temporal: bool = False,
    mask: File | None = None,
    dtype: Any = None,
    tile: int | None = None,
    batch_size: int | None = None,
    device: str | torch.device | None = None,
    max_pixels: int = io.MAX_PIXELS,
    report: bool = False,
    compare: bool = False,
    overwrite: bool = False,
    progress: bool | Callable[[float], None] = False,
    run_id: str = "",
) -> FileResult:
    """Denoise one image file into another, as ``torchvex denoise`` does for each of its inputs.

    Each problem is a warning, and is in the result too. The arguments are the command's options.

    Args:
        source: A file, or a folder that holds one DICOM series.
        target: A file, whose suffix gives its format; or a folder.
        sigma: The noise's standard deviation in the file's stored values. None estimates it.
        model: As in `denoise`.
        noise: As in `denoise`.
        strength: As in `denoise`.
        preserve: As in `denoise`.
        joint: As in `denoise`.
        axes: A letter for each axis, such as ``"TZYX"``, in place of the file's own.
        spacing: The voxel size as Z, Y, X, in place of the file's own.
        temporal: Denoise the frames along T together, whether or not that is estimated to win.
        mask: An image file. Pixels where it is 0 stay as they are.
        dtype: The result's, if it is to differ from the file's.
        tile: As in `denoise`.
        batch_size: The most images of the file that the model gets at once. None is as many as fit.
        device: As in `denoise`.
        max_pixels: A larger file is refused.
        report: Also draw what was removed, as ``TARGET.report.png``.
        compare: Also draw before, after and p(x), as ``TARGET.compare.png``.
        overwrite: Replace files that exist.
        progress: Show a bar once the work has taken ten seconds; or call this with the share that is done.
        run_id: DICOM files of one series stay in one series if their calls have the same.

    Returns:
        A `Result`, whose image has the file's axes. For a file of several series it is a list.

    Example:
        >>> np.save("noisy.npy", np.random.default_rng(0).normal(100, 10, (64, 64)))
        >>> vx.denoise_file("noisy.npy", "clean.npy").record["model"]
        'vexnet2'
    """
    watcher = progress if callable(progress) else _BAR_AFTER if progress else None
    settings = Settings.create(model, noise, device, strength, tile, preserve, watcher, batch_size)
    source, target = (source, Path(target)) if isinstance(source, Source) else _only_pair(source, target)
    dtype = result_dtype(dtype)
    figures = {
        kind: figure_path(target, kind) for kind, on in (("report", report), ("compare", compare)) if on
    }

    # All that can refuse a file comes before any work on it.
    for path in (*io.files_of(target, source.slices), *figures.values()):
        check_free(path, overwrite)
    stored = _read(source, target, max_pixels, axes)
    series = [pictures.with_true_zero(one, settings, sigma) for one in stored]
    source_format = dicom.DICOM if source.slices else io.known(source.path)
    lost = io.check(series, source_format, target, dtype)
    beside = sidecars.contents(source.path, target)
    _check_target(source, stored, target, lost)
    for path in beside:
        check_free(path, overwrite)
    mask = None if mask is None else Path(mask)
    origin = _origin(
        source, stored, provenance.options(settings, sigma, joint, axes, spacing, temporal, mask, dtype)
    )
    known_problems = _problems_of_files(source.path, target, series, lost, origin)

    with _noting(source.path):
        requests = [pictures.request(one, sigma, spacing, temporal, joint, mask, axes) for one in series]
        jobs = [plan(replace(request, dtype=dtype), settings) for request in requests]
        if source_format.on_demand:
            jobs = [_loaded_unless_a_series(job, max_pixels) for job in jobs]
        outcomes = list(map(partial(run, checks_at_once=report), jobs))
    denoised = [one.with_images(outcome.images()) for one, outcome in zip(series, outcomes, strict=True)]
    is_rescaled = series[0] is not stored[0]

    def result() -> FileResult:
        """Return it as it stands. The chunks of a lazy one are checked only as they are written."""
        found = [Problem(one.code, f"{source.path}: {one}") for each in outcomes for one in each.problems()]
        return _result(denoised, outcomes, known_problems + found, _members(stored), is_rescaled, origin)

    latest = result if any(is_lazy(outcome.results) for outcome in outcomes) else cache(result)
    with _noting(f"{source.path} -> {target}"):
        _draw(figures, outcomes, overwrite)  # first, so that no result exists without its figures
        with _lazy_progress(outcomes[0].results, progress):
            io.write(target, denoised, overwrite, run_id, lambda: json.dumps(latest().record), beside)
    done = latest()
    for problem in done.problems:
        warnings.warn(problem, FileWarning, stacklevel=3)
    return done


def check_done(source: Source, target: Path, options: dict[str, Any]) -> list[Path]:
    """Refuse unless `target` is what `denoise_file` makes with these keywords. Return the source's parts."""
    settings = Settings.create(
        options["model"],
        options["noise"],
        options["device"],
        options["strength"],
        preserve=options["preserve"],
    )
    described = {key: options[key] for key in ("sigma", "joint", "axes", "spacing", "temporal", "mask")}
    stored = _read(source, target, options["max_pixels"], options["axes"])
    wanted = _origin(
        source, stored, provenance.options(settings, **described, dtype=result_dtype(options["dtype"]))
    )
    for path in io.files_of(target, source.slices):
        reason = provenance.difference(_record_or_none(path), wanted) if path.exists() else "is missing"
        if reason:
            raise FileExistsError(
                f"{path} {reason}, so {source.path} is not done; pass --overwrite, or another output"
            )
    return _members(stored)


def _read(source: Source, target: Path, max_pixels: int, axes: str | None) -> list[Picture]:
    return io.read_all(source.path, max_pixels, axes, source.slices, io.writable(target).streams())


def _record_or_none(path: Path) -> dict[str, Any] | None:
    with suppress(ValueError):  # it is no sound file of its format
        return io.read_record(path)
    return None


def _members(series: list[Picture]) -> list[Path]:
    """Return the files that a source was read from, if there are several."""
    return sorted({member.resolve() for members in {one.members for one in series} for member in members})


def _origin(source: Source, series: list[Picture], options: dict[str, Any]) -> dict[str, Any]:
    """Return the entries of a record that tell what a result was made from."""
    earlier = _record_or_none(source.path)
    origin = {"input_sha256": provenance.sha256([source.path, *_members(series)]), "options": options}
    return origin | ({"input_record": earlier} if earlier else {})


def _problems_of_files(
    source: Path, target: Path, series: list[Picture], lost: list[str], origin: dict[str, Any]
) -> list[Problem]:
    problems = [Problem(SOURCE_DOUBTFUL, doubt) for doubt in io.doubts(series)]
    was_denoised = origin.get("input_record", {}).get("options", {}).get("strength")
    if was_denoised and origin["options"]["strength"]:
        problems.append(
            Problem(ALREADY_DENOISED, f"{source} is already a result of torchvex; denoise its original")
        )
    if lost:
        problems.append(Problem(METADATA_LOST, f"{target} does not keep the {', '.join(lost)} of {source}"))
    return problems


def _loaded_unless_a_series(job: Job, max_pixels: int) -> Job:
    """Return a job on a long stack with its volume in memory, if that is allowed. In chunks it is slower."""
    is_series = job.is_series() or job.plans[0].subspace is not None
    if is_series or not is_lazy(job.images) or math.prod(job.images.shape) > max_pixels:
        return job
    return replace(job, images=np.asarray(job.images))


def result_dtype(dtype: Any) -> np.dtype | None:
    if dtype is None:
        return None
    if (isinstance(dtype, str) and dtype not in np.sctypeDict) or np.dtype(dtype).kind not in "iuf":
        raise ValueError(f"--dtype must be a real type such as float32 or uint16, not {dtype}")
    return np.dtype(dtype)


def figure_path(target: Path, kind: str) -> Path:
    return target.with_name(f"{target.name}.{kind}.png")


def _only_pair(source: File, target: File) -> tuple[Source, Path]:
    pairs = destinations.pairs([Path(source)], Path(target), None)
    if len(pairs) > 1:
        raise ValueError(f"{source} holds {len(pairs)} images; call denoise_file for each")
    return pairs[0]


def _check_target(source: Source, series: list[Picture], target: Path, lost: list[str]) -> None:
    """Refuse a target that would replace a part of the source, or all of it with a loss."""
    members = _members(series)
    if target.resolve() in members:
        raise ValueError(
            f"{target} is one of {len(members)} files that belong together; write to another folder"
        )
    if lost and target.resolve() == source.path.resolve():
        raise ValueError(f"replacing {target} would lose its {', '.join(lost)}; write to another file")


@contextmanager
def _noting(files: object) -> Iterator[None]:
    """Add a note that names these files to any error inside the block."""
    try:
        yield
    except Exception as error:
        error.add_note(str(files))
        raise


def _draw(figures: dict[str, Path], outcomes: list[Outcome], overwrite: bool) -> None:
    if not figures:
        return
    from torchvex import plotting
    from torchvex.api import compare_figure, report_figure

    if "report" in figures:
        problems, worst = max(((one.problems(), one) for one in outcomes), key=lambda pair: len(pair[0]))
        plotting.write(report_figure.draw(worst, problems), figures["report"], overwrite)
    if "compare" in figures:
        plotting.write(
            compare_figure.draw(outcomes[0].job, outcomes[0].results), figures["compare"], overwrite
        )


def _lazy_progress(results: Array, progress: object) -> AbstractContextManager:
    """Return a bar for a lazy result, which is computed while it is written."""
    if not is_lazy(results) or progress is not True:
        return nullcontext()
    from tqdm.dask import TqdmCallback

    from torchvex._progress_bar import DelayedBar

    return TqdmCallback(tqdm_class=DelayedBar, desc="denoising", delay=_BAR_AFTER, leave=False, disable=None)


def _result(
    series: list[Picture],
    outcomes: list[Outcome],
    problems: list[Problem],
    members: list[Path],
    is_rescaled: bool,
    origin: dict[str, Any],
) -> FileResult:
    jobs = [outcome.job for outcome in outcomes]
    lines = [
        f"axes {one.letters}; {summary_of(outcome)}" for one, outcome in zip(series, outcomes, strict=True)
    ]
    estimates = [replace(one, is_rescaled=is_rescaled) for job in jobs for one in estimates_of(job)]
    noise = estimates[0] if len(estimates) == 1 else estimates
    image = series[0].data if len(series) == 1 else [picture.data for picture in series]
    record = record_of(outcomes, noise, problems) | origin
    return FileResult(image, noise, problems, record, outcomes[0].rank(), "\n".join(lines), members)
