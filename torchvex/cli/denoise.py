"""``torchvex denoise``."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from torchvex import io
from torchvex._arrays import is_lazy
from torchvex.cli import EXPECTED, complain
from torchvex.cli.common import check_free, explain
from torchvex.inference.pipeline import Job, Pipeline
from torchvex.inference.planner import Planner

_HELD = 20_000_000  # samples of files waiting for a batch to fill


@dataclass
class _File:
    source: Path
    target: Path
    picture: io.Picture
    job: Job


def _is_folder(path: Path) -> bool:
    return path.is_dir() and io.suffix(path) is None


def _sources(place: Path, output: Path) -> dict[Path, Path]:
    """The images at `place`, each with the name that it keeps below `output`."""
    if not _is_folder(place):
        return {place: Path(place.name)}
    results = output.resolve()
    holds_results = results != place.resolve() and results.is_relative_to(place.resolve())
    found = [
        path for path in io.find(place) if not (holds_results and path.resolve().is_relative_to(results))
    ]
    return {path: path.relative_to(place) for path in found}


def _pairs(inputs: list[Path], output: Path) -> list[tuple[Path, Path]]:
    """Each source with its target."""
    if len(inputs) == 1 and not _is_folder(inputs[0]) and not _is_folder(output) and output.suffix:
        io.known(output)
        return [(inputs[0], output)]
    if output.is_file() or io.suffix(output):
        raise ValueError(f"several images need a folder to go to, but {output} names a file")
    source_of: dict[Path, Path] = {}
    for place in inputs:
        for source, name in _sources(place, output).items():
            target = output / name
            if source_of.setdefault(target, source) != source:
                raise ValueError(
                    f"{source_of[target]} and {source} would both become {target}; run them separately"
                )
    return [(source, target) for target, source in source_of.items()]


def _figure(target: Path) -> Path:
    return target.with_name(f"{target.name}.compare.png")


def _open(pipeline: Pipeline, source: Path, target: Path, arguments: Namespace) -> _File:
    check_free(target, arguments.overwrite)
    if arguments.compare:
        check_free(_figure(target), arguments.overwrite)
    picture = io.read(source, arguments.max_pixels, arguments.axes)
    job = plan_picture(pipeline, picture, picture.images(), arguments.sigma, arguments.spacing)
    return _File(source, target, picture, job)


def _write(file: _File, result: object, compare: bool) -> None:
    plans = file.job.plans
    if compare:
        explain(plans[0], file.job.images[0], _figure(file.target), residual=False)
    io.write(file.target, file.picture.with_images(result))
    more = f" (first of {len(plans)} images)" if len(plans) > 1 else ""
    tqdm.write(f"{file.source} -> {file.target}: axes {file.picture.axes}; {plans[0]}{more}")


def _finish(pipeline: Pipeline, files: list[_File], compare: bool) -> int:
    """Denoise and write; returns the number of failures."""
    try:
        results = pipeline.run([file.job for file in files])
    except EXPECTED as error:
        if len(files) > 1:  # find out whose fault it is
            return sum(_finish(pipeline, [file], compare) for file in files)
        complain(f"{files[0].source}: {error}")
        return 1
    failures = 0
    for file, result in zip(files, results, strict=True):
        try:
            _write(file, result, compare)
        except EXPECTED as error:
            complain(f"{file.target}: {error}")
            failures += 1
    return failures


def _is_ready(waiting: list[_File], batch_size: int) -> bool:
    samples = sum(file.job.images.size for file in waiting)
    return len(waiting) >= batch_size or samples > _HELD or is_lazy(waiting[-1].job.images)


def run(arguments: Namespace) -> int:
    pairs = _pairs(arguments.inputs, arguments.output)
    planner = Planner(arguments.model or None, arguments.noise, arguments.strength, arguments.device)
    pipeline = Pipeline(planner, arguments.tile)
    waiting: list[_File] = []
    failures = 0
    for source, target in tqdm(pairs, unit="file", disable=None if len(pairs) > 1 else True):
        try:
            waiting.append(_open(pipeline, source, target, arguments))
        except EXPECTED as error:
            complain(error)
            failures += 1
            continue
        if _is_ready(waiting, arguments.batch_size):
            failures += _finish(pipeline, waiting, arguments.compare)
            waiting = []
    failures += _finish(pipeline, waiting, arguments.compare)
    return 1 if failures else 0
