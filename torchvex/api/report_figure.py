"""The figure of a check: input, result, residual and missing signal, each with its scale."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy import ndimage

from torchvex import _boxes
from torchvex._boxes import Box
from torchvex.api import series_figure
from torchvex.diagnostics import bands, detection
from torchvex.pipeline.checking import Check
from torchvex.pipeline.outcome import Outcome

_SIDE = 512  # pixels that are shown; more would be averaged on the screen, and hide the noise
_RESIDUAL = 4  # σ; the scales are fixed, so that two figures can be compared
_MOST_MISSING = 12  # standard errors
_PANEL = 4.2  # inches


class _Plane(NamedTuple):
    noisy: np.ndarray
    result: np.ndarray
    residual: np.ndarray  # in units of the noise's standard deviation
    lost: np.ndarray


def _shown(outcome: Outcome, check: Check) -> tuple[int, Box]:
    """Return a channel, and the part of one plane that has the worst loss, or else lies in the middle."""
    channels, *space = outcome.results.shape[1:]
    worst = None if outcome.threshold(check) is None else check.total.worst
    *plane, y, x = worst.position if worst else [length // 2 for length in space]
    corner = [
        np.clip(at - _SIDE // 2, 0, max(n - _SIDE, 0)) for at, n in zip((y, x), space[-2:], strict=True)
    ]
    sides = [slice(at, at + 1) for at in plane] + [slice(int(at), int(at) + _SIDE) for at in corner]
    return worst.channel if worst else (channels - 1) // 2, (slice(0, channels), *sides)


def _plane(outcome: Outcome, index: int, channel: int, core: Box) -> _Plane:
    check = outcome.checks[index]
    noise = check.calibration.noise[channel]
    box = _boxes.grown(core, bands.REACH[1 - len(core) :])
    piece = outcome.piece(index, box)
    residual = check.calibration.residual(piece, channel)
    scores = detection.z_scores(noise, residual)
    lost = scores.where(scores >= (outcome.threshold(check) or torch.inf), 0)
    volumes = (
        piece.noisy[channel].double(),
        piece.result[channel].double(),
        noise.standardised(residual),
        lost,
    )
    parts = [one[_boxes.within(core, box)[1:]] for one in volumes]
    return _Plane(*(part.reshape(part.shape[-2:]).numpy(force=True) for part in parts))


def _grey_scale(plane: _Plane) -> dict[str, Any]:
    values = np.concatenate([plane.noisy.ravel(), plane.result.ravel()])
    values = values[np.abs(values) < 1e30]
    low, high = np.quantile(values, [0.002, 0.999]) if len(values) else (0, 1)
    return {"cmap": "gray", "vmin": low, "vmax": high}


def _caption(outcome: Outcome, index: int, channel: int, core: Box, notes: Sequence[str]) -> str:
    parts = [f"image {index}"] * (len(outcome.results) > 1)
    parts += [f"channel {channel}"] * (outcome.results.shape[1] > 1)
    parts += [f"plane {side.start}" for side in core[1:-2]]
    shown = f" Shown: {', '.join(parts)}." if parts else ""
    sentences = [f"{note[0].upper()}{note[1:]}." for note in notes] or ["No problem was found."]
    rank = "" if outcome.rank() is None else f" Rank: {outcome.rank()}."
    lines = [f"Removed: {outcome.removed():.2f} σ.{rank}{shown}", *sentences]
    return "\n".join(textwrap.fill(line, 170) for line in lines)


def draw(outcome: Outcome, notes: Sequence[str]) -> Figure:
    """Draw the image that is most worth a look. `notes` are the sentences below it."""
    index = outcome.worst()
    channel, core = _shown(outcome, outcome.checks[index])
    plane = _plane(outcome, index, channel, core)
    height, width = plane.noisy.shape
    visible = ndimage.maximum_filter(plane.lost, 1 + 2 * (max(height, width) // 200))  # a pixel may not show
    grey = _grey_scale(plane)
    residual = {"cmap": "RdBu_r", "vmin": -_RESIDUAL, "vmax": _RESIDUAL}
    missing = {"cmap": colormaps["YlOrRd"].with_extremes(bad="0.93"), "vmin": 0, "vmax": _MOST_MISSING}
    panels = [
        ("input", plane.noisy, "the image's units", grey),
        ("result", plane.result, "the image's units", grey),
        ("input − result", plane.residual, "σ of the noise", residual),
        (
            "missing signal" + ("" if plane.lost.any() else ": none"),
            np.ma.masked_equal(visible, 0),
            "standard errors",
            missing,
        ),
    ]
    caption = _caption(outcome, index, channel, core, notes)
    aspect = min(max(height / width, 0.25), 2)
    is_series = outcome.job.plans[index].subspace is not None
    heights = [0.93 * _PANEL * aspect + 1.5] + [max(0.93 * _PANEL * aspect, 2.5)] * is_series  # inches
    inches = sum(heights) + 0.2 * len(caption.splitlines())
    figure = Figure((4 * _PANEL, inches), dpi=130, layout="constrained")
    rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    if is_series:
        series_figure.draw(rows[1], outcome, index, channel, core)
    top, left = (side.start - 0.5 for side in core[-2:])
    for axes, (title, values, unit, style) in zip(rows[0].subplots(1, 4, sharey=True), panels, strict=True):
        shown = axes.imshow(values, extent=(left, left + width, top + height, top), **style)
        axes.set_title(title)
        rows[0].colorbar(shown, ax=axes, location="bottom", label=unit, shrink=0.8, pad=0.02, aspect=30)
    figure.supxlabel(caption, x=0.01, ha="left", fontsize=11)
    return figure
