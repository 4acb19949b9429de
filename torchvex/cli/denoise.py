"""``torchvex denoise``."""

import math
import uuid
from argparse import Namespace
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from torchvex import io
from torchvex._arrays import Array, is_lazy
from torchvex._files import check_free
from torchvex.cli import EXPECTED, compiling, complain, destinations, warn
from torchvex.cli.common import described, explain, model_of, with_true_zero
from torchvex.cli.summary import Summary
from torchvex.inference import advice, lanes
from torchvex.inference.bar import DelayedBar
from torchvex.inference.job import Job
from torchvex.inference.outcome import Outcome
from torchvex.inference.pipeline import Pipeline
from torchvex.inference.planner import Planner
from torchvex.io import dicom
from torchvex.io.picture import Picture
from torchvex.io.sources import Source

_HELD = 20_000_000  # samples of files waiting for a batch to fill
_BAR_AFTER = 10.0  # seconds


@dataclass
class _File:
    source: Path
    target: Path
    pictures: list[Picture]
    jobs: list[Job]  # for each
    lost: list[str]  # what the target will not keep


def _dtype(name: str | None) -> np.dtype | None:
    if name is None:
        return None
    if name not in np.sctypeDict or np.dtype(name).kind not in "iuf":
        raise ValueError(f"--dtype must be a real type such as float32 or uint16, not {name}")
    return np.dtype(name)


def _figure(target: Path, kind: str) -> Path:
    return target.with_name(f"{target.name}.{kind}.png")


def _draw_report(path: Path, outcomes: list[Outcome], overwrite: bool) -> None:
    """Of the series about which there is most to say."""
    from torchvex import plotting
    from torchvex.inference.checks import figure

    advised = [(advice.on_result(outcome), outcome.inspection) for outcome in outcomes]
    remarks, inspection = max(advised, key=lambda one: len(one[0]))
    plotting.write(figure.draw(inspection, remarks), path, overwrite)


def _progress_of(result: Array) -> AbstractContextManager:
    """A lazy result is computed while it is written."""
    if not is_lazy(result):
        return nullcontext()
    from tqdm.dask import TqdmCallback

    return TqdmCallback(tqdm_class=DelayedBar, desc="denoising", delay=_BAR_AFTER, leave=False)


class _Command:
    def __init__(self, arguments: Namespace, summary: Summary) -> None:
        self._summary = summary
        self._arguments = arguments
        self._dtype = _dtype(arguments.dtype)
        planner = Planner(
            model_of(arguments.model, arguments), arguments.noise, arguments.strength, arguments.device
        )
        self._pipeline = Pipeline(planner, arguments.tile, _BAR_AFTER, arguments.preserve)
        self._overlaps = lanes.is_separate(planner.device)
        self._computing: tuple[list[_File], Future] | None = None
        self._run = uuid.uuid4().hex
        # A figure without its result is left from a run that was cut short.
        self._replaces_figures = arguments.overwrite or arguments.skip_existing
        self._mask = io.read(arguments.mask) if arguments.mask else None
        self.done_with: dict[Path, Path] = {}  # files that were read as a part of another

    def _job(self, picture: Picture) -> Job:
        request = described(picture, self._arguments, self._mask)
        return self._pipeline.plan(replace(request, dtype=self._dtype))

    def open(self, source: Source, target: Path) -> _File:
        """All that can refuse a file comes before any work on it."""
        arguments = self._arguments
        check_free(target, arguments.overwrite)
        for kind, is_drawn in {"compare": arguments.compare, "report": arguments.report}.items():
            if is_drawn:
                check_free(_figure(target, kind), self._replaces_figures)
        pictures = io.read_all(source.path, arguments.max_pixels, arguments.axes, source.slices)
        members = {member.resolve() for picture in pictures for member in picture.members}
        if target.resolve() in members:
            raise ValueError(
                f"{target} is one of {len(members)} files that belong together; write to another folder"
            )
        for companion in io.files_of(target, pictures)[1:]:
            check_free(companion, arguments.overwrite)
        pictures = [with_true_zero(picture, arguments) for picture in pictures]
        lost = io.check(
            pictures, dicom.DICOM if source.slices else io.known(source.path), target, self._dtype
        )
        try:
            jobs = list(map(self._job, pictures))
        except EXPECTED as error:
            raise ValueError(f"{source.path}: {error}") from None
        self.done_with |= dict.fromkeys(members, source.path)
        return _File(source.path, target, pictures, jobs, lost)

    def _announce(self, file: _File, picture: Picture, job: Job) -> None:
        arguments = self._arguments
        more = "" if job.shares_one_estimate() else f" (first of {len(job.plans)} images)"
        tqdm.write(f"{file.source} -> {file.target}: axes {picture.letters}; {job.plans[0]}{more}")
        may_go_together = (
            not arguments.temporal and arguments.strength and len(job.plans) == picture.length("T")
        )
        if may_go_together and not is_lazy(job.images) and (hint := advice.on_series(job.images)):
            tqdm.write(f"{file.source}: {hint}")

    def _write(self, file: _File, outcomes: list[Outcome]) -> None:
        """The figures come first, so that ``--skip-existing`` finds no result without them."""
        arguments = self._arguments
        if arguments.report:
            _draw_report(_figure(file.target, "report"), outcomes, self._replaces_figures)
        if arguments.compare:
            first = outcomes[0].job
            figure = _figure(file.target, "compare")
            explain(first.plans[0], first.images[0], figure, False, self._replaces_figures)
        series = list(zip(file.pictures, outcomes, strict=True))
        denoised = [picture.with_images(outcome.result, arguments.temporal) for picture, outcome in series]
        with _progress_of(outcomes[0].result):
            io.write(file.target, denoised, arguments.overwrite, self._run)
        for picture, outcome in series:
            self._announce(file, picture, outcome.job)
        warnings = io.doubts(file.pictures)
        # Only now have the chunks of a lazy result been checked.
        warnings += [f"{file.source}: {remark}" for one in outcomes for remark in advice.on_result(one)]
        if file.lost:
            warnings.append(f"{file.target} does not keep the {', '.join(file.lost)} of {file.source}")
        for warning in warnings:
            warn(warning)
        self._summary.add_written(file.source, has_warnings=bool(warnings))

    def _run_jobs(self, files: list[_File]) -> list[Outcome]:
        jobs = [job for file in files for job in file.jobs]
        return self._pipeline.run(jobs, self._arguments.report)

    def begin(self, files: list[_File], thread: ThreadPoolExecutor) -> None:
        """On a GPU, these compute while the files before them are written, and the next are read."""
        if not self._overlaps:
            self.finish(files)
            return
        earlier = self._computing
        self._computing = files, thread.submit(self._run_jobs, files)
        if earlier:
            self.finish(*earlier)

    def drain(self) -> None:
        if self._computing:
            self.finish(*self._computing)

    def _results(self, files: list[_File], future: Future | None) -> list[Outcome]:
        if future is not None:
            try:
                return future.result()
            except RuntimeError as error:
                self._overlaps = False
                warn(f"computing beside reading failed, so they now take turns: {error}")
        return self._run_jobs(files)

    def finish(self, files: list[_File], future: Future | None = None) -> None:
        """Denoise and write."""
        try:
            results = iter(self._results(files, future))
        except EXPECTED as error:
            if len(files) == 1:
                complain(f"{files[0].source}: {error}")
                self._summary.failed.append(files[0].source)
                return
            for file in files:  # find out whose fault it is
                self.finish([file])
            return
        for file in files:
            try:
                self._write(file, [next(results) for _ in file.jobs])
            except EXPECTED as error:
                complain(f"{file.source} -> {file.target}: {error}")
                self._summary.failed.append(file.source)


def _is_ready(waiting: list[_File], batch_size: int) -> bool:
    images = [job.images for file in waiting for job in file.jobs]
    return (
        len(waiting) >= batch_size
        or sum(math.prod(one.shape) for one in images) > _HELD
        or any(map(is_lazy, images))
    )


def _denoise_all(
    pairs: list[tuple[Source, Path]], arguments: Namespace, thread: ThreadPoolExecutor
) -> Summary:
    summary = Summary()
    command = _Command(arguments, summary)
    waiting: list[_File] = []
    for source, target in tqdm(pairs, unit="file", disable=None if len(pairs) > 1 else True):
        if first := command.done_with.get(source.path.resolve()):
            tqdm.write(f"{source.path}: a part of {first}, whose result holds it too")
            continue
        # An input is not its own result, and is refused below.
        if arguments.skip_existing and target.exists() and target.resolve() != source.path.resolve():
            summary.skipped += 1
            continue
        try:
            waiting.append(command.open(source, target))
        except EXPECTED as error:
            complain(error)
            summary.failed.append(source.path)
            continue
        if _is_ready(waiting, arguments.batch_size):
            command.begin(waiting, thread)
            waiting = []
    command.drain()
    command.finish(waiting)
    return summary


def run(arguments: Namespace) -> int:
    pairs = destinations.pairs(arguments.inputs, arguments.output, arguments.format)
    for_vexnet = arguments.model is None or arguments.model.startswith("vexnet")
    with compiling.announced(for_vexnet), ThreadPoolExecutor(1) as thread:
        summary = _denoise_all(pairs, arguments, thread)
    if len(pairs) > 1 or summary.skipped:
        print(summary)
    return 1 if summary.failed else 0
