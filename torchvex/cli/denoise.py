"""``torchvex denoise``."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from torchvex import io
from torchvex.cli import EXPECTED, complain
from torchvex.cli.common import check_free, explain
from torchvex.inference import tiling
from torchvex.inference.choice import Plan, choose, pick_device, placed

_HELD = 20_000_000  # samples of files waiting for a batch to fill


@dataclass
class _Job:
    source: Path
    target: Path
    picture: io.Picture
    images: Any
    plans: list[Plan]


def _pairs(inputs: list[Path], output: Path) -> list[tuple[Path, Path]]:
    def is_folder(path: Path) -> bool:
        return path.is_dir() and io.suffix(path) is None

    if len(inputs) == 1 and not is_folder(inputs[0]) and not is_folder(output) and output.suffix:
        io.known(output)
        return [(inputs[0], output)]
    if output.is_file() or io.suffix(output):
        raise ValueError(f"several images need a folder to go to, but {output} names a file")
    pairs: dict[Path, Path] = {}
    for place in inputs:
        nested = output.resolve() != place.resolve() and output.resolve().is_relative_to(place.resolve())
        for source in io.find(place) if is_folder(place) else [place]:
            if nested and source.resolve().is_relative_to(output.resolve()):
                continue  # an earlier result
            target = output / (source.relative_to(place) if is_folder(place) else source.name)
            if pairs.setdefault(target, source) != source:
                raise ValueError(
                    f"{pairs[target]} and {source} would both become {target}; run them separately"
                )
    return [(source, target) for target, source in pairs.items()]


def _figure(target: Path) -> Path:
    return target.with_name(f"{target.name}.compare.png")


def _open(source: Path, target: Path, arguments: Namespace) -> _Job:
    for path in [target, *[_figure(target)] * arguments.compare]:
        check_free(path, arguments.overwrite)
    picture = io.read(source, arguments.max_pixels, arguments.axes)
    images = picture.images()
    # A picture's dots per inch say nothing about its content; a volume's voxel size does.
    spacing = arguments.spacing or (picture.steps() if "Z" in picture.axes else None)
    options = {"noise": arguments.noise, "strength": arguments.strength, "device": arguments.device}
    plans = [
        choose(x, arguments.sigma, arguments.model, spacing=spacing, colour="S" in picture.axes, **options)
        for x in images
    ]
    return _Job(source, target, picture, images, plans)


def _finish(jobs: list[_Job], arguments: Namespace) -> int:
    """Denoise and write; returns the number of failures."""
    try:
        if hasattr(jobs[0].images, "dask"):
            outs = [
                np.stack(
                    [tiling.lazy(*pair, arguments.tile) for pair in zip(job.plans, job.images, strict=True)]
                )
                for job in jobs
            ]
        else:
            outs = [np.empty_like(job.images) for job in jobs]
            plans, images = [p for job in jobs for p in job.plans], [x for job in jobs for x in job.images]
            tiling.in_memory(plans, images, [x for out in outs for x in out], arguments.tile)
    except EXPECTED as error:
        if len(jobs) > 1:
            return sum(_finish([job], arguments) for job in jobs)
        complain(f"{jobs[0].source}: {error}")
        return 1
    failures = 0
    for job, out in zip(jobs, outs, strict=True):
        try:
            if arguments.compare:
                explain(job.plans[0], job.images[0], _figure(job.target), residual=False)
            io.write(job.target, job.picture.with_images(out))
            more = f" (first of {len(job.plans)} images)" if len(job.plans) > 1 else ""
            tqdm.write(f"{job.source} -> {job.target}: axes {job.picture.axes}; {job.plans[0]}{more}")
        except EXPECTED as error:
            complain(f"{job.target}: {error}")
            failures += 1
    return failures


def run(arguments: Namespace) -> int:
    pairs, device = _pairs(arguments.inputs, arguments.output), pick_device(arguments.device)
    if arguments.model:
        placed(arguments.model, device)  # a wrong name is one error, not one per file
    waiting: list[_Job] = []
    failures = 0
    for source, target in tqdm(pairs, unit="file", disable=None if len(pairs) > 1 else True):
        try:
            job = _open(source, target, arguments)
        except EXPECTED as error:
            complain(error)
            failures += 1
            continue
        if hasattr(job.images, "dask"):
            failures += _finish([job], arguments)
            continue
        waiting.append(job)
        if len(waiting) >= arguments.batch_size or sum(j.images.size for j in waiting) > _HELD:
            failures += _finish(waiting, arguments)
            waiting = []
    return int(failures + (_finish(waiting, arguments) if waiting else 0) > 0)
