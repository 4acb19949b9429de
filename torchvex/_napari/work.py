"""What the worker thread computes. Nothing here touches Qt or a layer."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

import torchvex as vx
from torchvex._napari.axis_roles import Axes

Report = Callable[[float], None]  # is told the share that is done, and may raise to cancel
Box = tuple[slice, ...]  # along each axis but the colours'
_LARGEST_FRAME = 2**24  # samples of a lazy frame that is denoised in one piece, when it is looked at


@dataclass(frozen=True)
class Inputs:
    """`view` is a small part that holds one frame, around what the user is looking at."""

    data: Any
    axes: Axes
    view: Box
    model: str | None = None
    strength: float = 1.0
    preserve: bool = True
    extras: frozenset[str] = field(default_factory=frozenset)  # of "residual", "lost signal" and "p(x)"
    coarser: tuple[Any, ...] = ()  # the further levels of a multiscale layer


class NewLayer(NamedTuple):
    kind: str
    data: Any  # a list of levels, for a multiscale layer
    box: Box | None = None  # where it lies, if it is not the whole


class Output(NamedTuple):
    layers: list[NewLayer]
    summary: str  # of the noise and the model


def _dtype(request: Inputs) -> np.dtype:
    """Return the result's type: floating point, except for colours, whose type tells napari their range."""
    own = request.data.dtype
    return own if request.axes.is_rgb else np.result_type(own, np.float32)


def _result(frame: Any, request: Inputs, report: Report | bool = False) -> vx.Result:
    """Denoise one frame. The widget shows the problems, which reach it as warnings."""
    axes = request.axes
    settings: dict[str, Any] = {
        "strength": request.strength,
        "preserve": request.preserve,
        "dtype": _dtype(request),
        "full_output": True,
    }
    result = vx.denoise(
        axes.with_channels(frame), model=request.model, progress=report, **settings, **axes.keywords()
    )
    for problem in result.problems:
        warnings.warn(problem, stacklevel=1)
    return replace(result, image=axes.without_channels(result.image))


def _lost(frame: Any, result: vx.Result, axes: Axes) -> np.ndarray:
    """Return the signal that is missing from a frame; of colours, from the one that lost most."""
    images = map(axes.with_channels, (frame, result.image))
    lost = vx.assess(*images, **axes.keywords()).lost
    return np.take_along_axis(lost, np.abs(lost).argmax(-1, keepdims=True), -1)[..., 0]


def _counts(request: Inputs) -> list[int]:
    return [request.data.shape[axis] for axis in request.axes.separate()]


def _only_frame(axes: Axes) -> tuple:
    return axes.frame([0] * len(axes.separate()))


def _denoised_block(block: np.ndarray, request: Inputs) -> np.ndarray:
    return _result(block[_only_frame(request.axes)], request).image.reshape(block.shape)


def _lazily(request: Inputs) -> da.Array:
    """Return the lazy result. A series of small frames is not read at all until one is shown."""
    data, axes = request.data, request.axes
    separate = axes.separate()
    if separate and data.size <= _LARGEST_FRAME * math.prod(_counts(request)):
        by_frame = data.rechunk([1 if axis in separate else -1 for axis in range(data.ndim)])
        empty = np.empty([0] * data.ndim, _dtype(request))
        return by_frame.map_blocks(partial(_denoised_block, request=request), meta=empty)
    frames = [_result(data[axes.frame(place)], request).image for place in np.ndindex(*_counts(request))]
    stacked = da.stack(frames).reshape(*_counts(request), *frames[0].shape)
    return da.moveaxis(stacked, range(len(separate)), separate)


def _eagerly(request: Inputs, report: Report) -> Output:
    """Denoise all frames. The summary is that of the frame in view."""
    data, axes = request.data, request.axes
    result = np.empty(data.shape, _dtype(request))
    lost = np.zeros(data.shape[: len(request.view)], np.float32) if "lost signal" in request.extras else None
    places = list(np.ndindex(*_counts(request)))
    summaries = {}
    for done, place in enumerate(places):

        def report_frame(share: float, done: int = done) -> None:
            report((done + share) / len(places))

        at = axes.frame(place)
        frame = np.asarray(data[at])
        own = _result(frame, request, report_frame)
        result[at] = own.image
        summaries[place] = str(own)
        if lost is not None:
            lost[at] = _lost(frame, own, axes)
    layers = [NewLayer("denoised", result), *([] if lost is None else [NewLayer("lost signal", lost)])]
    return Output(layers, summaries[tuple(request.view[axis].start for axis in axes.separate())])


def _exponent(frame: np.ndarray, request: Inputs) -> np.ndarray:
    """Return p(x), as a mean over the colours."""
    axes = request.axes
    settings: dict[str, Any] = {"model": request.model, "strength": request.strength} | axes.keywords()
    return np.nanmean(vx.exponent_map(axes.with_channels(frame), **settings), -1)


def _in_view(request: Inputs) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return the frame in view, and the shape of a map of it among the layer's axes."""
    part = np.asarray(request.data[request.view])
    return part[_only_frame(request.axes)], part.shape[: len(request.view)]


def preview(request: Inputs, report: Report) -> Output:
    frame, shape = _in_view(request)
    result = _result(frame, request, report)
    shown = result.image.reshape(*shape, *request.data.shape[len(shape) :])
    return Output([NewLayer("preview", shown, request.view)], str(result))


def _residual(axes: Axes, data: Any, result: Any) -> Any:
    residual = data.astype(np.result_type(data.dtype, np.float32)) - result
    return residual.mean(-1) if axes.is_rgb else residual


def whole(request: Inputs, report: Report) -> Output:
    """Denoise the whole layer. The summary is of the frame in view; for a lazy layer, of the view."""
    data, axes = request.data, request.axes
    seen, shape = _in_view(request)
    if isinstance(data, da.Array):
        made = [NewLayer("denoised", _lazily(request))]
        result = _result(seen, request, report)
        summary = str(result)
        if "lost signal" in request.extras:
            made.append(NewLayer("lost signal", _lost(seen, result, axes).reshape(shape), request.view))
    else:
        made, summary = _eagerly(request, report)
    # Each level is denoised by itself, so that showing a coarse one does not compute the finest.
    results = [made[0].data, *(_lazily(replace(request, data=level)) for level in request.coarser)]
    made[0] = NewLayer("denoised", results if request.coarser else results[0])
    if "residual" in request.extras:
        residuals = list(map(partial(_residual, axes), (data, *request.coarser), results))
        made.append(NewLayer("residual", residuals if request.coarser else residuals[0]))
    if "p(x)" in request.extras:
        made.append(NewLayer("p(x)", _exponent(seen, request).reshape(shape), request.view))
    return Output(made, summary)
