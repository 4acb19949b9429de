"""A generated calcium movie, and what a user measures on it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

_SIDE = 64
_DECAY = 5  # frames
_SLOT = 32  # frames, in each of which a cell fires at most once


class Measured(NamedTuple):
    """The first two are in units of a transient's jump, and the errors are over those of the noisy movie."""

    frame_before: float
    first_frame: float
    trace_error: float
    pixel_error: float


class Movie:
    """Nine cells on a textured ground. In a transient, a cell's brightness doubles at once, then decays."""

    def __init__(self, photons, frames=200, events=3, seed=0):
        random = np.random.default_rng(seed)
        y, x = np.mgrid[:_SIDE, :_SIDE]
        self.cells = np.array([np.hypot(y - a, x - b) <= 4.5 for a in (11, 32, 53) for b in (11, 32, 53)])
        slots = np.array([random.choice(frames // _SLOT, events, replace=False) for _ in self.cells])
        self.onsets = slots * _SLOT + random.integers(_SLOT // 2, _SLOT - 4, slots.shape)
        age = np.arange(frames) - self.onsets[..., None]
        self.activity = np.where(age >= 0, np.exp(-age.clip(0) / _DECAY), 0).sum(1)
        texture = ndimage.gaussian_filter(random.normal(size=(_SIDE, _SIDE)), 2)
        self.resting = photons * (0.6 + 0.1 * texture / texture.std() + 0.5 * self.cells.sum(0))
        self.clean = self.resting * (1 + np.einsum("cyx,ct->tyx", self.cells, self.activity))
        self.noisy = random.poisson(self.clean).astype(np.float32)

    def traces(self, movie):
        """Return each cell's change of brightness over its resting one, ΔF/F."""
        light = np.einsum("cyx,tyx->ct", self.cells, np.asarray(movie, float))
        return light / np.einsum("cyx,yx->c", self.cells, self.resting)[:, None] - 1

    def measure(self, result):
        traces = self.traces(result)
        frame_before, first_frame = (np.take_along_axis(traces, self.onsets + by, 1).mean() for by in (-1, 0))
        trace_error = _rms(traces - self.activity) / _rms(self.traces(self.noisy) - self.activity)
        pixel_error = _rms(result - self.clean) / _rms(self.noisy - self.clean)
        return Measured(float(frame_before), float(first_frame), trace_error, pixel_error)


def _rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
