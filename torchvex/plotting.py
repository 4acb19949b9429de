"""Pictures of what a model did."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from torch import Tensor

from torchvex._files import atomic
from torchvex.core.state import State

# Levine, Stanich and Chen's colours: total variation blue, isotropic white, and green in between.
_DIRECTION = LinearSegmentedColormap.from_list(
    "direction", [(0, "blue"), (0.1, "green"), (0.85, "green"), (1, "white")]
)
_TITLES = {"p": "exponent p(x)", "q": "exponent q(x)", "g": "diffusivity g(x)", "direction": "direction map"}


def _plane(x: Tensor) -> np.ndarray:
    """The first image's middle slice: RGB if it has three channels, else its first channel."""
    x = x[0].detach().float().cpu()
    x = x[:, x.shape[1] // 2] if x.ndim == 4 else x
    return (x.permute(1, 2, 0) if len(x) == 3 else x[0]).numpy()


def draw(images: Mapping[str, Tensor], state: State | None = None, residual: bool = False) -> Figure:
    """Images on the last one's grey scale, then the first minus the last, then the last step's maps."""
    planes = {title: _plane(x) for title, x in images.items()}
    first = planes[next(iter(planes))]
    last = planes[next(reversed(planes))]
    low, high = np.quantile(last, [0.002, 0.998])
    panels: list[tuple[str, np.ndarray, dict]] = [
        (title, ((x - low) / ((high - low) or 1)).clip(0, 1), {"cmap": "gray", "vmin": 0, "vmax": 1})
        for title, x in planes.items()
    ]
    if residual:
        removed = np.atleast_3d(first - last).mean(2)
        panels.append(
            ("residual", removed, {"cmap": "RdBu_r", "vmin": -3 * removed.std(), "vmax": 3 * removed.std()})
        )
    maps = {} if state is None else state.maps
    for name in [n for n in _TITLES if n in maps and (n != "g" or "p" not in maps)]:
        style = {"cmap": _DIRECTION, "vmin": 1, "vmax": 2} if name == "direction" else {"cmap": "viridis"}
        remark = "\n(not how much was smoothed)" if "p_per_filter" in maps else ""
        panels.append(
            (f"{_TITLES[name]}, last step{remark}", np.atleast_3d(_plane(maps[name])).mean(2), style)
        )
    aspect = min(max(last.shape[0] / last.shape[1], 0.3), 2)
    figure = Figure((3.6 * len(panels), 3.5 * aspect + 1.0), dpi=110, layout="constrained")
    for i, (axes, (title, plane, style)) in enumerate(
        zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True)
    ):
        shown = axes.imshow(plane, **style)
        axes.set(title=title, xticks=[], yticks=[])
        if i >= len(planes):
            figure.colorbar(shown, cax=axes.inset_axes((0.1, -0.06, 0.8, 0.03)), orientation="horizontal")
    return figure


def write(figure: Figure, path: Path, overwrite: bool = True) -> None:
    with atomic(path, overwrite) as temporary:
        figure.savefig(temporary)
