"""The axes of a picture, and their units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

_EVEN = 0.1  # of a time step, by which others may differ
METRES = {
    "m": 1.0,
    "cm": 1e-2,
    "mm": 1e-3,
    "µm": 1e-6,
    "nm": 1e-9,
    "Å": 1e-10,
    "pm": 1e-12,
    "km": 1e3,
    "in": 0.0254,
}
SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
LONG_NAMES = {
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "µm": "micrometer",
    "nm": "nanometer",
    "Å": "angstrom",
    "pm": "picometer",
    "km": "kilometer",
    "in": "inch",
    "s": "second",
    "ms": "millisecond",
    "µs": "microsecond",
    "ns": "nanosecond",
    "min": "minute",
    "h": "hour",
}
_SPELLINGS = {name: unit for unit, name in LONG_NAMES.items()} | {
    "um": "µm",
    "μm": "µm",
    "\\u00b5m": "µm",
    "micron": "µm",
    "microns": "µm",
    "å": "Å",
    "\\u00c5": "Å",
    "sec": "s",
    "msec": "ms",
    "usec": "µs",
    "us": "µs",
}


class Kind(StrEnum):
    """The values are the letters of ``--axes``."""

    X = "X"
    Y = "Y"
    Z = "Z"
    TIME = "T"
    CHANNEL = "C"
    SAMPLE = "S"  # of one pixel, as colours are
    OTHER = "Q"  # independent images


_NAMES = {
    "channel": Kind.CHANNEL,
    "band": Kind.CHANNEL,
    "time": Kind.TIME,
    "frame": Kind.TIME,
    "depth": Kind.Z,
    "row": Kind.Y,
    "height": Kind.Y,
    "lat": Kind.Y,
    "latitude": Kind.Y,
    "col": Kind.X,
    "column": Kind.X,
    "width": Kind.X,
    "lon": Kind.X,
    "longitude": Kind.X,
    "rgb": Kind.SAMPLE,
    "sample": Kind.SAMPLE,
}


def kind_of(name: str) -> Kind:
    """From a letter, or from an axis's name."""
    if name.upper() in list(Kind):
        return Kind(name.upper())
    return _NAMES.get(name.lower().removesuffix("s"), Kind.OTHER)


def unit_of(spelling: object) -> str | None:
    """Our symbol for a file's unit; None for one that is no length and no time."""
    text = str(spelling).strip()
    if text in METRES or text in SECONDS:
        return text
    return _SPELLINGS.get(text.lower().replace("metre", "meter"))


@dataclass(frozen=True)
class Axis:
    kind: Kind
    step: float | None = None  # from one pixel or frame to the next
    unit: str | None = None  # a key of METRES or of SECONDS; None if the file gives none

    def is_calibrated(self) -> bool:
        return self.step is not None and (self.unit is not None or self.step != 1)

    def step_in(self, unit: str | None) -> float | None:
        """A step without a unit is taken as it is."""
        if self.step is None or self.unit is None or unit is None:
            return self.step
        sizes = SECONDS if self.kind is Kind.TIME else METRES
        return self.step * (sizes[self.unit] / sizes[unit])


def axis(name: str, step: object = None, unit: object = None) -> Axis:
    """From what a file says. A step that is not positive, or is in a unit of another kind, is unknown."""
    kind = kind_of(name)
    size = abs(float(step)) if isinstance(step, int | float) else math.nan
    if kind not in "XYZT" or not 0 < size < math.inf:
        return Axis(kind)
    symbol = unit_of(unit)
    return Axis(kind, size, symbol if symbol in (SECONDS if kind is Kind.TIME else METRES) else None)


def even_step(times: Sequence[float]) -> float | None:
    """Return the step between frames, or None if they were taken at several rates."""
    steps = np.diff(times)
    if not steps.size:
        return None
    return float(steps.mean()) if np.allclose(steps, steps.mean(), rtol=_EVEN) else None


def plain(letters: str) -> tuple[Axis, ...]:
    return tuple(axis(letter) for letter in letters)


def guessed(shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """For formats that name none. Without X and Y, the reader asks."""
    if len(shape) == 3:
        return plain("YXS" if shape[-1] <= 4 else "ZYX")
    return plain("YX" if len(shape) == 2 else "Q" * len(shape))
