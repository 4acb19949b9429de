"""From a napari layer to its data and its view, and from results to layers like it."""

from typing import Any

import dask.array as da
import numpy as np

from torchvex._napari.axis_roles import Axes, Role
from torchvex._napari.work import Box, NewLayer

_WIDEST_VIEW = 384  # pixels; a preview should follow the slider
_NARROWEST_VIEW = 128  # enough to measure the noise on
_DEPTH_OF_VIEW = 9
_GEOMETRY = ("scale", "translate", "rotate", "shear", "affine", "axis_labels", "units")
_LOOK = ("rgb", "contrast_limits", "colormap", "gamma", "blending", "opacity")
_LOST_LIMIT = 10  # standard errors


def data_of(layer: Any) -> Any:
    """The finest level. An array that stays on disk, such as Zarr's, becomes a lazy one."""
    data = layer.data[0] if layer.multiscale else layer.data
    return data if isinstance(data, np.ndarray | da.Array) else da.asarray(data)


def coarser_levels(layer: Any) -> tuple[da.Array, ...]:
    return tuple(map(da.asarray, list(layer.data)[1:])) if layer.multiscale else ()


def _around(centre: float, length: int, limit: int) -> slice:
    start = int(np.clip(round(centre - length / 2), 0, max(limit - length, 0)))
    return slice(start, min(start + length, limit))


def view_of(layer: Any, viewer: Any, axes: Axes) -> Box:
    """What is on the screen, within limits, with a few slices on either side."""
    shape = data_of(layer).shape[: layer.ndim]
    point = np.clip(np.round(layer.world_to_data(viewer.dims.point)), 0, np.subtract(shape, 1))
    corners = layer.corner_pixels * (layer.downsample_factors[layer.data_level] if layer.multiscale else 1)
    box = []
    for axis, (low, high) in enumerate(np.transpose(corners)):
        is_shown = axis + viewer.dims.ndim - layer.ndim in viewer.dims.displayed
        if axis < len(axes.roles):
            length = 1 if axes.roles[axis] is Role.SEPARATE else _DEPTH_OF_VIEW
        else:
            length = int(np.clip(high - low + 1, _NARROWEST_VIEW, _WIDEST_VIEW))
        centre = (low + high + 1) / 2 if is_shown and length > 1 else point[axis] + 0.5
        box.append(_around(centre, length, shape[axis]))
    return tuple(box)


def _copied(layer: Any, names: tuple[str, ...]) -> dict[str, Any]:
    _, settings, _ = layer.as_layer_data_tuple()
    return {name: settings[name] for name in names}


def _look(made: NewLayer, source: Any) -> dict[str, Any]:
    if made.kind in ("denoised", "preview"):
        return _copied(source, _LOOK)
    if made.kind == "p(x)":
        return {
            "rgb": False,
            "colormap": "viridis",
            "contrast_limits": (float(made.data.min()), float(made.data.max()) + 1e-3),
        }
    limit = _LOST_LIMIT if made.kind == "lost signal" else np.ptp(source.contrast_limits) / 4
    colormap = "PiYG" if made.kind == "lost signal" else "gray"
    return {"rgb": False, "colormap": colormap, "contrast_limits": (-limit, limit)}


def settings_for(made: NewLayer, source: Any) -> dict[str, Any]:
    """Keywords of `add_image`. Only a result is shown at first, since the others would hide it."""
    settings = _copied(source, _GEOMETRY) | _look(made, source)
    if made.box is not None:
        corner = source.data_to_world([side.start for side in made.box])
        settings["translate"] = source.affine.inverse(corner)
    settings["multiscale"] = isinstance(made.data, list)
    settings["affine"] = source.affine.affine_matrix
    return settings | {"name": f"{source.name}, {made.kind}", "visible": made.kind in ("denoised", "preview")}
