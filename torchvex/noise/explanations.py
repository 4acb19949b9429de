"""The ways in which an image's roughness can be explained as noise. Nothing here chooses between them."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np
from torch import Tensor

from torchvex.noise import blocks, events, floors, hot_pixels, kinds, levels, magnitudes, regions, speckle
from torchvex.noise.base import Measured
from torchvex.noise.blocks import Blocks
from torchvex.noise.patches import Patches
from torchvex.noise.photons import OverPhotons, VarianceLine
from torchvex.noise.statistics import root_mean_square
from torchvex.noise.treatment import PLAIN, Treatment
from torchvex.noise.whiteness import is_correlated

# These only save trials; the evidence decides.
_ALIKE = 0.2  # maps of σ that differ by less than this share give the same result,
_NO_BOLDER = 0.07  # unless one lies this far above the other: too low a σ leaves much noise
_FAR_BELOW = 0.7  # a floor above this share of the usual estimate only confirms it

_ONE_SENSOR = 2.5  # the noise of a photograph's channels differs by less; in PolyU/train by at most 1.6


class Story(StrEnum):
    """From the gentlest to the boldest. The values are for messages."""

    NOTHING = "no noise"
    FLOOR = "faint white noise"
    WHITE = "white noise"
    PHOTONS = "photon noise"
    FAINT = "faint correlated noise"
    CAMERA = "a camera's noise"
    CORRELATED = "correlated noise"
    UNEVEN = "noise in a part of the image"
    EVENTS = "single photons"
    SPECKLE = "speckle"


_SETTINGS = {
    Story.PHOTONS: "poisson",
    Story.EVENTS: "poisson",
    Story.CORRELATED: "correlated",
    Story.UNEVEN: "correlated",
    Story.CAMERA: "camera",
    Story.SPECKLE: "speckle",
}


@dataclass(frozen=True)
class Explanation:
    """Of one channel, or of three colours. `sigma` is the typical level, in the image's units."""

    story: Story
    measured: Measured
    sigma: float

    def over(self, gentler: "Explanation") -> "Explanation":
        """With what a `gentler` one, which fitted too, knows of photons."""
        measured = self.measured
        levels = np.broadcast_to(measured.sigma, len(measured.treatments)).tolist()
        treatments = [
            OverPhotons(own, sigma, line) if own.varies and sigma and isinstance(line, VarianceLine) else own
            for own, sigma, line in zip(measured.treatments, levels, gentler.measured.treatments, strict=True)
        ]
        return replace(self, measured=measured._replace(treatments=treatments))

    def setting(self) -> str:
        """How a user asks for it."""
        if self.story in _SETTINGS:
            return f"noise to {_SETTINGS[self.story]!r}"
        if self.measured.is_white:
            return f"sigma to {self.sigma:.3g}"
        return f"noise to 'correlated' and sigma to {self.sigma:.3g}"


def _even(story: Story, kind: kinds.Noise, sigma: list[float]) -> Explanation:
    measured = Measured(kind.name, sigma, [PLAIN] * len(sigma), kind.is_white)
    return Explanation(story, measured, math.sqrt(np.mean(np.square(sigma))))


def nothing(channels: int) -> Explanation:
    return _even(Story.NOTHING, kinds.White(), [0.0] * channels)


def of_kind(kind: kinds.Noise, found: list[Blocks], color: bool) -> Explanation:
    measured = kind._measure(found, color)
    stories = {"poisson": Story.PHOTONS, "camera": Story.CAMERA}
    story = stories.get(measured.kind, Story.WHITE if measured.is_white else Story.CORRELATED)
    return Explanation(story, measured, kind._level(found))


def _of_events(windows: list[Tensor]) -> Explanation | None:
    lines = [events.line_of([window[index] for window in windows]) for index in range(len(windows[0]))]
    treatments = [line for line in lines if line is not None]
    if len(treatments) < len(lines):
        return None
    measured = Measured(kinds.Poisson.name, [events.SIGMA] * len(lines), list(treatments))
    variances = [
        line.gain * float(windows[0][i].nanmean()) + line.offset for i, line in enumerate(treatments)
    ]
    return Explanation(Story.EVENTS, measured, math.sqrt(max(float(np.mean(variances)), 0)))


def _of_loud_part(windows: list[Tensor], found: list[Blocks], any_spectrum: bool) -> Explanation | None:
    louder = [part for part in map(regions.loud, found) if part is not None]
    if len(louder) < len(found):
        return None
    if not any_spectrum:
        return of_kind(kinds.White(), louder, color=False)
    correlated = of_kind(kinds.Correlated(), louder, color=False)
    maps = [regions.local_level([window[i] for window in windows], part) for i, part in enumerate(louder)]
    measured = Measured("uneven", correlated.measured.sigma, list(maps), is_white=False)
    return Explanation(Story.UNEVEN, measured, correlated.sigma)


@dataclass(frozen=True)
class Subject:
    """One channel of an image, or its three colours: windows ``(C, h, w)``, and what is cut from them."""

    windows: list[Tensor]
    found: list[Blocks]
    beside: list[Tensor] | None  # the windows of the next frame or slice
    patches: Patches | None

    @classmethod
    def of(cls, windows: list[Tensor], beside: list[Tensor] | None) -> "Subject":
        windows = list(map(hot_pixels.without, windows))
        return cls(windows, blocks.of_channels(windows), beside, Patches.of(windows, beside))

    def is_color(self) -> bool:
        return len(self.found) == 3

    @cached_property
    def floors(self) -> list[floors.Floor]:
        assert self.patches is not None
        return floors.of_channels(self.patches)

    def changes(self) -> list[Blocks] | None:
        """Where a scene has texture everywhere, the noise shows better in the change from frame to frame."""
        is_textured = any(bins and bins.is_textured() for bins in map(levels.survey, self.found))
        if self.beside is None or not is_textured:
            return None
        changes = blocks.of_changes(self.windows, self.beside)
        return changes if all(change.variance() > 0 for change in changes) else None


def _of_speckle(subject: Subject, kind: kinds.Noise | None) -> Explanation | None:
    """Return speckle, if the image has dark regions that need its logarithm. `kind` may say that it is."""
    if subject.patches is None:  # on which the light that a logarithm loses is measured
        return None
    treatments: list[Treatment] = []
    sigma = []
    is_white = True
    for index, channel in enumerate(subject.found):
        found = speckle.logarithms([window[index] for window in subject.windows])
        if found is None or not found.has_dark_regions() or not (kind or found.have_one_level()):
            return None
        level = found.sigma()
        if not level:
            return None
        # A model for Gamma noise takes the relative σ with no transform, so that is the one to state.
        sigma.append(kind._level([channel]) if isinstance(kind, kinds.Gamma) else level)
        treatments.append(replace(found.transform, scale=sigma[-1] / level))
        is_white &= found.is_white()
    name = (kind or kinds.Speckle).name
    measured = Measured(name, sigma, treatments, is_white)
    return Explanation(Story.SPECKLE, measured, float(measured.spread(subject.patches.noisy).mean()))


def _has_air(found: list[Blocks]) -> bool:
    return all(magnitudes.without_air(channel) is not channel for channel in found)


def _of_uncorrelated(found: list[Blocks], source: list[Blocks], color: bool) -> Explanation:
    """Return white, photon or Rician noise, as the image's blocks are `found` to be, measured on `source`."""
    if all(map(magnitudes.is_rician, found)):
        return of_kind(kinds.Rician(unbiased=False), source, color)
    return of_kind(kinds.White() if _has_air(found) else kinds.Uncorrelated(), source, color)


def _share_a_level(found: list[Blocks]) -> bool:
    """A camera's noise has one σ, which would blur a far quieter channel."""
    levels = [level for channel in found if (level := kinds.Camera()._level([channel]))]
    return max(levels, default=0) <= _ONE_SENSOR * min(levels, default=0)


def _proposed(subject: Subject, kind: kinds.Noise | None) -> list[Explanation | None]:
    """The usual one first."""
    found = subject.found
    color = subject.is_color()
    sources = list(filter(None, [found, subject.changes()]))
    usual = [of_kind(kind, one, color) if kind else _of_uncorrelated(found, one, color) for one in sources]
    if kind is None:
        camera = [of_kind(kinds.Camera(), found, color)] if color and _share_a_level(found) else []
        curves = [of_kind(kinds.Correlated(), source, color) for source in sources]
        rare = [_of_loud_part(subject.windows, found, any_spectrum=True), _of_events(subject.windows)]
        return [*usual, *camera, *curves, *rare]
    rare = []
    may_be_local = isinstance(kind, kinds.White | kinds.Poisson | kinds.Correlated)
    if may_be_local and not isinstance(kind, kinds.Speckle) and usual[0].story is not Story.PHOTONS:
        rare.append(_of_loud_part(subject.windows, found, any_spectrum=not kind.is_white))
    if isinstance(kind, kinds.Poisson):
        rare.append(_of_events(subject.windows))
    return [*usual, *rare]


def _differs(own: Tensor, other: Tensor) -> bool:
    """Of two maps of σ."""
    excess = (own - other) / (root_mean_square(own) or 1)
    return root_mean_square(excess) > _ALIKE or root_mean_square(excess.clamp(min=0)) > _NO_BOLDER


def _distinct(proposed: list[Explanation], patches: Patches, correlated: bool) -> list[Explanation]:
    """If the spectrum looks `correlated`, the same σ gives another result with another model."""
    kept: list[tuple[Explanation, Tensor]] = []
    for new in proposed:
        own = new.measured.spread(patches.noisy)[patches.known]
        rivals = [spread for old, spread in kept if not correlated or old.story is new.story]
        if all(_differs(own, spread) for spread in rivals):
            kept.append((new, own))
    return [explanation for explanation, _ in kept]


def _floors(subject: Subject, others: list[Explanation]) -> list[Explanation]:
    """Those that lie far below what the blocks show."""
    usual, *_ = others
    white = _even(Story.FLOOR, kinds.White(), [floor.white() for floor in subject.floors])
    found = [white] if white.sigma < _FAR_BELOW * usual.sigma or usual.story is Story.PHOTONS else []
    curves = [one.sigma for one in others if one.story is Story.CORRELATED]
    if curves:
        faint = _even(Story.FAINT, kinds.Correlated(), [floor.of_any_spectrum for floor in subject.floors])
        if white.sigma / _FAR_BELOW < faint.sigma < _FAR_BELOW**2 * min(curves):
            found.append(faint)
    return found


def _own_estimate(kind: kinds.Noise, planes: list[Tensor]) -> float:
    sigma = float(np.median([float(kind.estimate(plane.clone())) for plane in planes]))
    if not 0 <= sigma < math.inf:
        raise ValueError(
            f"{type(kind).__name__}.estimate gave {sigma}, but σ must be finite and at least 0; "
            "note that a plane is NaN where it has no data"
        )
    return sigma


def _as_described(kind: kinds.Noise, subject: Subject) -> Explanation:
    """Of a kind that says itself how it grows, or how it is measured."""
    if kind._estimates():
        channels = range(len(subject.found))
        sigma = [_own_estimate(kind, [window[index] for window in subject.windows]) for index in channels]
    else:
        sigma = [kind._level([channel]) for channel in subject.found]
    story = Story.WHITE if kind.is_white else Story.CORRELATED
    return Explanation(story, kind._of_levels(sigma), math.sqrt(np.mean(np.square(sigma))))


def candidates(subject: Subject, kind: kinds.Noise | None) -> list[Explanation]:
    """Those that differ enough to be told apart, the gentlest first. `kind` is the noise's, if known."""
    is_speckle = type(kind) in (kinds.Speckle, kinds.Gamma)
    as_speckle = _of_speckle(subject, kind) if kind is None or is_speckle else None
    if as_speckle and is_speckle:
        return [as_speckle]
    if kind is not None and (kind._estimates() or kind._grows()):
        return [_as_described(kind, subject)]
    proposed = list(filter(None, _proposed(subject, kind)))
    if subject.patches is None:
        return proposed[:1]
    found = _distinct(proposed, subject.patches, is_correlated(subject.found))
    may_be_white = kind is None or isinstance(kind, kinds.White | kinds.Uncorrelated)
    if may_be_white and not _has_air(subject.found):  # which would be the floor
        found += _floors(subject, found)
    if as_speckle:
        found.append(as_speckle)
    return sorted(found, key=lambda one: (list(Story).index(one.story), one.sigma))
