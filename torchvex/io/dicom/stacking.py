"""From frames in any order to volumes, each with its axes and its placement."""

from typing import Any, NamedTuple

import numpy as np

from torchvex.io import axes, itk_geometry
from torchvex.io.axes import Axis
from torchvex.io.dicom.frames import AXES_OF_VECTORS, Frame, vectors_of

_UNEVEN = 0.02  # of a step, by which a slice may lie off its place
_SAME_PLACE = 1e-5  # mm; with a share of the thickness on top
_PARALLEL = 1e-3


class Layout(NamedTuple):
    frames: list[Frame]  # in the order of the picture's planes
    leading: dict[Axis, int]  # the axes before Y, with their lengths
    placement: np.ndarray | None


def _are_alike(one: Frame, other: Frame) -> bool:
    is_parallel = np.allclose(one.directions, other.directions, atol=_PARALLEL)
    is_as_fine = np.allclose(one.spacing or 0, other.spacing or 0, rtol=_PARALLEL)
    return one.kind == other.kind and is_parallel and is_as_fine


def _stacks(frames: list[Frame]) -> list[list[Frame]]:
    """A localiser, or the phase beside the magnitude, is a stack of its own."""
    stacks: list[list[Frame]] = []
    for frame in frames:
        stack = next((one for one in reversed(stacks) if _are_alike(one[0], frame)), None)
        stacks.append([frame]) if stack is None else stack.append(frame)
    return stacks


def _slices(stack: list[Frame]) -> list[list[Frame]]:
    """The frames at each place, from the lowest along the normal."""
    normal = stack[0].normal()
    tolerance = _SAME_PLACE + _UNEVEN * min(abs(stack[0].thickness or 0.05), 1)
    heights = np.array([frame.position for frame in stack]) @ normal
    order = np.argsort(heights, kind="stable")
    starts = np.flatnonzero(np.diff(heights[order]) > tolerance) + 1
    return [sorted((stack[i] for i in part), key=lambda one: one.rank) for part in np.split(order, starts)]


def _placement(first: Frame, step: np.ndarray) -> np.ndarray:
    in_plane = first.directions.T * (first.spacing or (1, 1))
    origin = np.zeros(3) if first.position is None else first.position
    return itk_geometry.placement_of(np.column_stack([in_plane, step]), origin)


def _time_axis(frames: list[Frame], datasets: list[Any]) -> Axis:
    """Return that of one slice's frames. Without their times, a repeated MR scan has its repetition time."""
    times = [frame.seconds for frame in frames if frame.seconds is not None]
    if len(set(times)) > 1:
        step = axes.even_step(times) if len(times) == len(frames) else None
        return axes.axis("T", step and round(step, 4), "s")
    timings = {
        (str(one.get("RepetitionTime") or 0), str(one.get("EchoTime")))
        for one in (datasets[f.file] for f in frames)
    }
    return axes.axis("T", float(min(timings)[0]) / 1e3 if len(timings) == 1 else None, "s")


def _by_position(stack: list[Frame], datasets: list[Any]) -> Layout | None:
    """None unless they fill an even grid. A tilted gantry gives a sheared matrix."""
    slices = _slices(stack)
    if len({len(frames) for frames in slices}) > 1:
        return None
    places = np.array([[frame.position for frame in frames] for frames in slices])
    first = slices[0][0]
    has_depth = len(slices) > 1
    step = (places[-1, 0] - places[0, 0]) / (len(slices) - 1) if has_depth else _lone_step(first)
    expected = places[0, 0] + np.arange(len(slices))[:, None, None] * step
    if np.linalg.norm(places - expected, axis=2).max() > _UNEVEN * np.linalg.norm(step):
        return None
    volumes = list(zip(*slices, strict=True))
    time = {_time_axis(slices[0], datasets): len(volumes)} if len(volumes) > 1 else {}
    depth = {axes.axis("Z", float(np.linalg.norm(step)), "mm"): len(slices)}
    return Layout([frame for volume in volumes for frame in volume], time | depth, _placement(first, step))


def _lone_step(frame: Frame) -> np.ndarray:
    return frame.normal() * abs(frame.thickness or 1)


def _in_file_order(stack: list[Frame], dataset: Any) -> Layout:
    """Of a classic file: a film, views of several detectors or angles, or slices a stated step apart."""
    first = stack[0]
    step = first.normal() * (first.thickness or 1)
    is_film = len(stack) > 1 and ("FrameTime" in dataset or "FrameTimeVector" in dataset)
    vectors = vectors_of(dataset) if len(stack) > 1 else []
    letter = AXES_OF_VECTORS.get(vectors[-1].keyword, "Q") if vectors else "T" if is_film else "Z"
    if letter == "Z":
        has_depth = first.spacing and (first.thickness or len(stack) == 1)
        axis = axes.axis("Z", float(np.linalg.norm(step)), "mm" if has_depth else None)
    else:
        stated = dataset.get("FrameTime") or axes.even_step(
            np.cumsum(dataset.get("FrameTimeVector") or 0).tolist()
        )
        axis = axes.axis(letter, float(stated or 0), "ms")
    return Layout(stack, {axis: len(stack)}, _placement(first, step))


def layouts(frames: list[Frame], datasets: list[Any]) -> list[Layout]:
    """One file's frames that fill no grid are independent images. In a series, a file must be missing."""
    found = []
    stacks = _stacks(frames)
    for stack in stacks:
        is_one_file = len({frame.file for frame in stack}) == 1
        is_placed = all(frame.position is not None for frame in stack)
        if is_placed and (layout := _by_position(stack, datasets)):
            found.append(layout)
        elif not is_one_file:
            raise ValueError(
                "its slices are not evenly spaced, as when one is missing; "
                "name its files one by one, or convert it with dcm2niix"
            )
        elif is_placed:
            found.append(Layout(stack, {axes.axis("Q"): len(stack)}, None))
        else:
            found.append(_in_file_order(stack, datasets[stack[0].file]))
    return found
