"""``torchvex denoise``."""

from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from torchvex import io
from torchvex._arrays import is_lazy
from torchvex.cli import EXPECTED, complain, destinations, masks, warn
from torchvex.cli.common import check_free, explain, request_for
from torchvex.cli.destinations import Source
from torchvex.inference import advice
from torchvex.inference.pipeline import Job, Pipeline
from torchvex.inference.planner import Planner
from torchvex.io import conversion, dicom
from torchvex.io.picture import Picture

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


def _figure(target: Path) -> Path:
    return target.with_name(f"{target.name}.compare.png")


def _progress_of(result: Any) -> AbstractContextManager:
    """A lazy result is computed while it is written."""
    if not is_lazy(result):
        return nullcontext()
    from tqdm.dask import TqdmCallback

    return TqdmCallback(desc="denoising", delay=_BAR_AFTER, leave=False)


class _Command:
    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._dtype = _dtype(arguments.dtype)
        planner = Planner(arguments.model or None, arguments.noise, arguments.strength, arguments.device)
        self._pipeline = Pipeline(planner, arguments.tile, _BAR_AFTER)
        self._mask = io.read(arguments.mask) if arguments.mask else None
        self.done_with: dict[Path, Path] = {}  # files that were read as a part of another

    def _job(self, picture: Picture) -> Job:
        arguments = self._arguments
        if arguments.temporal and "T" not in picture.letters:
            raise ValueError(
                f"--temporal needs a time axis, but the axes are {picture.letters}; name it, as in --axes TYX"
            )
        request = request_for(picture, arguments.sigma, arguments.spacing, arguments.temporal)
        if self._mask is not None:
            inside = masks.for_images(self._mask, arguments.mask, picture, arguments.temporal)
            request = replace(request, mask=inside if request.mask is None else inside & request.mask)
        return self._pipeline.plan(replace(request, dtype=self._dtype))

    def open(self, source: Source, target: Path) -> _File:
        """All that can refuse a file comes before any work on it."""
        arguments = self._arguments
        check_free(target, arguments.overwrite)
        if arguments.compare:
            check_free(_figure(target), arguments.overwrite)
        pictures = io.read_all(source.path, arguments.max_pixels, arguments.axes, source.slices)
        members = {member.resolve() for picture in pictures for member in picture.members}
        if target.resolve() in members:
            raise ValueError(
                f"{target} is one of {len(members)} files that belong together; write to another folder"
            )
        if arguments.noise in ("rician", "speckle") and arguments.sigma is None:  # which need the true zero
            pictures = [conversion.in_real_units(one) if one.scale.intercept else one for one in pictures]
        lost = io.check(
            pictures, dicom.DICOM if source.slices else io.known(source.path), target, self._dtype
        )
        try:
            jobs = list(map(self._job, pictures))
        except EXPECTED as error:
            raise ValueError(f"{source.path}: {error}") from None
        self.done_with |= dict.fromkeys(members, source.path)
        return _File(source.path, target, pictures, jobs, lost)

    def _denoised(self, picture: Picture, result: Any) -> Picture:
        temporal = self._arguments.temporal
        if picture.no_data is not None:  # no pixel with data may come to look as if it had none
            result = np.where(
                result == picture.no_data, picture.images(temporal).astype(result.dtype), result
            )
        return picture.with_images(result, temporal)

    def _report(self, file: _File, results: list[Any]) -> None:
        arguments = self._arguments
        for picture, job, result in zip(file.pictures, file.jobs, results, strict=True):
            is_shared = all(plan.sigma is job.plans[0].sigma for plan in job.plans)
            more = "" if is_shared else f" (first of {len(job.plans)} images)"
            tqdm.write(f"{file.source} -> {file.target}: axes {picture.letters}; {job.plans[0]}{more}")
            for remark in advice.on_result(job, result, arguments.strength):
                warn(f"{file.source}: {remark}")
            may_go_together = (
                not arguments.temporal and arguments.strength and len(job.plans) == picture.length("T")
            )
            if may_go_together and not is_lazy(job.images) and (hint := advice.on_series(job.images)):
                tqdm.write(f"{file.source}: {hint}")
        if file.lost:
            warn(f"{file.target} does not keep the {', '.join(file.lost)} of {file.source}")

    def _write(self, file: _File, results: list[Any]) -> None:
        if self._arguments.compare:
            explain(file.jobs[0].plans[0], file.jobs[0].images[0], _figure(file.target), residual=False)
        with _progress_of(results[0]):
            io.write(file.target, list(map(self._denoised, file.pictures, results)))
        self._report(file, results)

    def finish(self, files: list[_File]) -> int:
        """Denoise and write; returns the number of failures."""
        try:
            results = iter(self._pipeline.run([job for file in files for job in file.jobs]))
        except EXPECTED as error:
            if len(files) > 1:  # find out whose fault it is
                return sum(self.finish([file]) for file in files)
            complain(f"{files[0].source}: {error}")
            return 1
        failures = 0
        for file in files:
            try:
                self._write(file, [next(results) for _ in file.jobs])
            except EXPECTED as error:
                complain(f"{file.source} -> {file.target}: {error}")
                failures += 1
        return failures


def _is_ready(waiting: list[_File], batch_size: int) -> bool:
    images = [job.images for file in waiting for job in file.jobs]
    return len(waiting) >= batch_size or sum(one.size for one in images) > _HELD or any(map(is_lazy, images))


def run(arguments: Namespace) -> int:
    pairs = destinations.pairs(arguments.inputs, arguments.output)
    command = _Command(arguments)
    waiting: list[_File] = []
    failures = 0
    for source, target in tqdm(pairs, unit="file", disable=None if len(pairs) > 1 else True):
        if first := command.done_with.get(source.path.resolve()):
            tqdm.write(f"{source.path}: a part of {first}, whose result holds it too")
            continue
        try:
            waiting.append(command.open(source, target))
        except EXPECTED as error:
            complain(error)
            failures += 1
            continue
        if _is_ready(waiting, arguments.batch_size):
            failures += command.finish(waiting)
            waiting = []
    failures += command.finish(waiting)
    return 1 if failures else 0
