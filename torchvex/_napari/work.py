"""What the worker thread computes. Nothing here touches Qt or a layer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

import torchvex as vx
from torchvex._napari.axes import Axes

Report = Callable[[float], None]  # is told the share that is done, and may raise to cancel
Box = tuple[slice, ...]  # along each axis but the colours'
_LARGEST_FRAME = 2**24  # samples of a lazy frame that is denoised in one piece, when it is looked at


@dataclass(frozen=True)
class Request:
    """`view` is a small part that holds one frame, around what the user is looking at."""

    data: Any
    axes: Axes
    view: Box
    model: str | None = None
    strength: float = 1.0
    preserve: bool = True
    extras: frozenset[str] = field(default_factory=frozenset)  # of "residual", "lost signal" and "p(x)"


class Made(NamedTuple):
    kind: str
    data: Any
    box: Box | None = None  # where it lies, if it is not the whole


class Outcome(NamedTuple):
    layers: list[Made]
    noise: str
    model: str


def _dtype(request: Request) -> np.dtype:
    """Rounding would spoil a dim image. Colours keep their type, which tells napari their range."""
    own = request.data.dtype
    return own if request.axes.is_rgb else np.result_type(own, np.float32)


def _denoised(frame: Any, request: Request, report: Report | bool = False) -> Any:
    axes = request.axes
    settings: dict[str, Any] = {
        "strength": request.strength,
        "preserve": request.preserve,
        "dtype": _dtype(request),
    }
    result = vx.denoise(
        axes.with_channels(frame), model=request.model, progress=report, **settings, **axes.keywords()
    )
    return axes.without_channels(result)


def _assessed(frame: Any, result: Any, axes: Axes) -> Any:
    return vx.assess(axes.with_channels(frame), axes.with_channels(result), **axes.keywords())


def _lost(assessment: Any) -> np.ndarray:
    """Of colours, the one that lost most."""
    lost = assessment.lost
    return np.take_along_axis(lost, np.abs(lost).argmax(-1, keepdims=True), -1)[..., 0]


def _counts(request: Request) -> list[int]:
    return [request.data.shape[axis] for axis in request.axes.separate()]


def _only_frame(axes: Axes) -> tuple:
    return axes.frame([0] * len(axes.separate()))


def _denoised_block(block: np.ndarray, request: Request) -> np.ndarray:
    return _denoised(block[_only_frame(request.axes)], request).reshape(block.shape)


def _lazily(request: Request) -> da.Array:
    """A series of small frames is not read at all until one is shown."""
    data, axes = request.data, request.axes
    separate = axes.separate()
    if separate and data.size <= _LARGEST_FRAME * math.prod(_counts(request)):
        by_frame = data.rechunk([1 if axis in separate else -1 for axis in range(data.ndim)])
        empty = np.empty([0] * data.ndim, _dtype(request))
        return by_frame.map_blocks(partial(_denoised_block, request=request), meta=empty)
    frames = [_denoised(data[axes.frame(place)], request) for place in np.ndindex(*_counts(request))]
    stacked = da.stack(frames).reshape(*_counts(request), *frames[0].shape)
    return da.moveaxis(stacked, range(len(separate)), separate)


def _eagerly(request: Request, report: Report) -> list[Made]:
    data, axes = request.data, request.axes
    result = np.empty(data.shape, _dtype(request))
    lost = np.zeros(data.shape[: len(request.view)], np.float32) if "lost signal" in request.extras else None
    places = list(np.ndindex(*_counts(request)))
    for done, place in enumerate(places):

        def report_frame(share: float, done: int = done) -> None:
            report((done + share) / len(places))

        at = axes.frame(place)
        frame = np.asarray(data[at])
        result[at] = _denoised(frame, request, report_frame)
        if lost is not None:
            lost[at] = _lost(_assessed(frame, result[at], axes))
    return [Made("denoised", result), *([] if lost is None else [Made("lost signal", lost)])]


def _exponent(frame: np.ndarray, request: Request) -> np.ndarray:
    """As a mean over the colours."""
    axes = request.axes
    settings: dict[str, Any] = {"model": request.model, "strength": request.strength} | axes.keywords()
    return np.nanmean(vx.exponent_map(axes.with_channels(frame), **settings), -1)


def _in_view(request: Request) -> tuple[np.ndarray, tuple[int, ...]]:
    """Its frame, and the shape of a map of it among the layer's axes."""
    part = np.asarray(request.data[request.view])
    return part[_only_frame(request.axes)], part.shape[: len(request.view)]


def preview(request: Request, report: Report) -> Outcome:
    frame, shape = _in_view(request)
    result = _denoised(frame, request, report)
    found = _assessed(frame, result, request.axes)
    shown = result.reshape(*shape, *request.data.shape[len(shape) :])
    return Outcome([Made("preview", shown, request.view)], found.noise, request.model or found.model)


def whole(request: Request, report: Report) -> Outcome:
    """The noise that it names is that of the frame in view; of a lazy layer, that of the view."""
    data, axes = request.data, request.axes
    seen, shape = _in_view(request)
    if isinstance(data, da.Array):
        made = [Made("denoised", _lazily(request))]
        found = _assessed(seen, _denoised(seen, request, report), axes)
        if "lost signal" in request.extras:
            made.append(Made("lost signal", _lost(found).reshape(shape), request.view))
    else:
        made = _eagerly(request, report)
        at = axes.frame([request.view[axis].start for axis in axes.separate()])
        found = _assessed(np.asarray(data[at]), made[0].data[at], axes)
    if "residual" in request.extras:
        residual = data.astype(np.result_type(data.dtype, np.float32)) - made[0].data
        made.append(Made("residual", residual.mean(-1) if axes.is_rgb else residual))
    if "p(x)" in request.extras:
        made.append(Made("p(x)", _exponent(seen, request).reshape(shape), request.view))
    return Outcome(made, found.noise, request.model or found.model)
