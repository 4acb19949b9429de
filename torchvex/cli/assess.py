"""``torchvex assess``."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchvex import io
from torchvex._files import check_free
from torchvex.api import assessment, pictures
from torchvex.cli import warn
from torchvex.diagnostics.problems import Problem
from torchvex.io.picture import Picture
from torchvex.io.sources import only_source
from torchvex.pipeline.job import Settings
from torchvex.pipeline.outcome import Outcome
from torchvex.pipeline.planning import plan

_FIGURES = (".png", ".pdf", ".svg", ".jpg")


class _Series(NamedTuple):
    outcome: Outcome
    problems: list[Problem]


def _images_like(noisy: Picture, result: Picture, arguments: Namespace) -> Any:
    """Return the result's images, laid out like the noisy ones and in their stored units."""
    if result.orientation != noisy.orientation:
        raise ValueError(
            f"{arguments.result} is stored another way up than {arguments.noisy}; save both upright"
        )
    # Other programs often drop the names of the axes, and their calibration.
    is_unnamed = result.data.shape == noisy.data.shape and sorted(result.letters) != sorted(noisy.letters)
    named = replace(noisy, data=result.data) if is_unnamed else result
    images = named.images()
    if images.shape != noisy.images().shape:
        raise ValueError(
            f"{arguments.result} has the shape {result.data.shape} ({result.letters}), "
            f"but {arguments.noisy} has {noisy.data.shape} ({noisy.letters}); give a result of the same size"
        )
    if result.scale == noisy.scale:
        return images
    return (images * result.scale.slope + result.scale.intercept - noisy.scale.intercept) / noisy.scale.slope


def _assess_all(arguments: Namespace) -> list[_Series]:
    settings = Settings.create(noise=arguments.noise, device=arguments.device)
    inputs, results = (
        io.read_all(source.path, arguments.max_pixels, arguments.axes, source.slices)
        for source in map(only_source, (arguments.noisy, arguments.result))
    )
    if len(inputs) != len(results):
        raise ValueError(
            f"{arguments.noisy} holds {len(inputs)} series, but {arguments.result} holds {len(results)}"
        )
    for doubt in io.doubts([*inputs, *results]):
        warn(doubt)
    found = []
    for stored, result in zip(inputs, results, strict=True):
        noisy = pictures.with_true_zero(stored, settings, arguments.sigma)
        described = (
            arguments.sigma,
            arguments.spacing,
            arguments.temporal,
            arguments.joint,
            arguments.mask,
            arguments.axes,
        )
        images = _images_like(noisy, result, arguments)
        outcome = assessment.check(
            plan(replace(pictures.request(noisy, *described), joint_frames=False), settings), images
        )
        print(f"{outcome.job.plans[0].describe_noise()}; removed: {outcome.removed():.2f} σ")
        found.append(_Series(outcome, assessment.problems_of(outcome)))
        print("\n".join(f"problem: {one}" for one in found[-1].problems) or "No problem was found.")
    return found


def _draw(series: _Series, path: Path, overwrite: bool) -> None:
    from torchvex import plotting
    from torchvex.api import report_figure

    plotting.write(report_figure.draw(series.outcome, series.problems), path, overwrite)
    print(f"Wrote {path}")


def run(arguments: Namespace) -> int:
    figure = arguments.output
    if figure is not None:
        if figure.suffix.lower() not in _FIGURES:
            raise ValueError(f"the figure {figure} must end in one of {' '.join(_FIGURES)}")
        if figure.resolve() in (arguments.noisy.resolve(), arguments.result.resolve()):
            raise ValueError(
                f"the figure would replace {figure}, which is to be assessed; give it another name"
            )
        check_free(figure, arguments.overwrite)
    worst = max(_assess_all(arguments), key=lambda series: len(series.problems))
    if figure is not None:
        _draw(worst, figure, arguments.overwrite)
    return 1 if worst.problems else 0
