"""The row of a report that shows a series: its first components, and one trace before and after."""

import numpy as np
import torch
from matplotlib.figure import SubFigure
from torch import Tensor

from torchvex._arrays import as_tensor
from torchvex._boxes import Box
from torchvex.diagnostics.bands import in_planes
from torchvex.pipeline.outcome import Outcome
from torchvex.pipeline.series import windows

_COMPONENTS = 3
_REACH = 2  # pixels; the trace is the mean of a square that reaches so far from its middle


def _component_images(centred: Tensor) -> Tensor:
    """Return the images of the first principal components of ``(members, H, W)``."""
    rows = centred.flatten(1)
    smoothed = in_planes(centred.float(), _REACH).flatten(1).double()  # the dither is then no component
    directions = torch.linalg.eigh(smoothed @ smoothed.T).eigenvectors.flip(1)[:, :_COMPONENTS].T
    signs = directions.gather(1, directions.abs().argmax(1, keepdim=True)).sign()
    return (signs * directions @ rows).view(-1, *centred.shape[1:])


def _most_varying(centred: Tensor) -> tuple[int, int]:
    spread = in_planes(centred.std(0).float(), _REACH)
    y, x = np.unravel_index(int(spread.argmax()), spread.shape)
    return int(y), int(x)


def draw(row: SubFigure, outcome: Outcome, index: int, channel: int, core: Box) -> None:
    """Draw the window of the series that has this image and channel, within the `core` of one plane."""
    series = next(one for one in windows.all_series(outcome.job) if (index, channel) in one.places)
    member = series.places.index((index, channel))
    first, last = next(cut for cut in windows.cut(series.members.images.shape) if member < cut[1])
    members = series.members[first:last].within((slice(0, 1), *core[1:]))
    has_data = members.is_noisy().cpu().flatten(0, -3)
    stacks = members.images, outcome.results[series.selection][first:last, *core[1:]]
    noisy, result = (
        as_tensor(one).cpu().double().flatten(0, -3).where(has_data, torch.nan) for one in stacks
    )
    centred = (result - result.nanmean((1, 2), keepdim=True)).nan_to_num(0)

    *image_axes, trace_axes = row.subplots(1, _COMPONENTS + 1)
    y, x = _most_varying(centred)
    for axes in image_axes:
        axes.set_axis_off()
    for number, (axes, image) in enumerate(zip(image_axes, _component_images(centred), strict=False), 1):
        axes.imshow(image.numpy(), cmap="gray")
        axes.set_title(f"component {number} of the result")
    image_axes[0].plot(x, y, "s", color="tab:orange", fillstyle="none", markersize=10)
    square = slice(None), *(slice(max(at - _REACH, 0), at + _REACH + 1) for at in (y, x))
    for label, values, color in [("input", noisy, "0.65"), ("result", result, "tab:orange")]:
        trace_axes.plot(range(first, last), values[square].nanmean((1, 2)).numpy(), color=color, label=label)
    along = "frame" if series.subspace.along_frames else "channel"
    trace_axes.set(title="the mean in the marked square", xlabel=along, ylabel="the image's units")
    trace_axes.legend()
