"""The pixels of an image ``(C, *space)`` that come back as they are, since they hold no noisy measurement."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchvex._arrays import Array, as_tensor
from torchvex._boxes import Box
from torchvex.diagnostics.problems import HOT_PIXELS, Problem
from torchvex.noise import hot_pixels, mask_fill, nodata, validity
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.hot_pixels import HotPixels
from torchvex.noise.mask_fill import MaskFill
from torchvex.noise.sampling import Sample
from torchvex.noise.validity import FillValues
from torchvex.noise.variance_stabilisation import VarianceStabilisation, slabs

_PLAINLY_HOT = 12.0  # standard deviations, from which hot pixels are worth a warning
_BLANK = 1e-3  # of σ


class KeptInChannel(NamedTuple):
    """Each is None if the channel has no such pixels."""

    blank_tolerance: float | None = None  # regions that vary by no more than this
    mask_fill: MaskFill | None = None  # pixels that have its value
    hot_pixel_noise: float | None = None  # pixels that stand out of noise of this level


@dataclass(frozen=True)
class KeptPixels:
    """The rules that find them in any part of the image.

    Attributes:
        mask: Shaped like the image. Pixels outside it are kept.
        fill_values: Pixels with one of these are kept, and no other pixel comes to have one.
    """

    channels: tuple[KeptInChannel, ...]
    fill_values: FillValues = ()
    mask: Array | None = None

    @classmethod
    def with_fill_values(cls, channels: int, fill_values: FillValues) -> Self:
        return cls((KeptInChannel(),) * channels, fill_values)

    def with_blanks(
        self, windows: list[Tensor], estimate: NoiseEstimate, stabilisation: VarianceStabilisation
    ) -> Self:
        """Return the rules that also keep padding. The floor between single photons is none."""
        if nodata.has_single_photons(windows):
            return self
        channels = []
        for index, channel in enumerate(self.channels):
            planes = [window[index] for window in windows]
            sigma = estimate.variance_models[index].typical_sigma(estimate.levels[index], planes)
            model = stabilisation.channels[index].variance_model
            tolerance = _BLANK * (model.event_size() if model.is_stabilising else sigma)
            fill = mask_fill.find(planes, model, sigma)
            channels.append(channel._replace(blank_tolerance=tolerance, mask_fill=fill))
        return replace(self, channels=tuple(channels))

    def with_hot_pixels(self, sample: Sample) -> tuple[Self, list[Problem]]:
        """Return the rules that also keep hot pixels, and a problem if any is worth a warning."""
        channels = []
        located = []
        for index, channel in enumerate(self.channels):
            in_windows = (hot_pixels.find(window[index]) for window in sample.windows)
            found = [pair for pair in zip(in_windows, sample.corners, strict=True) if len(pair[0].places)]
            noise = float(np.median([one.noise for one, _ in found])) if found else None
            channels.append(channel._replace(hot_pixel_noise=noise))
            located += found
        pixels = sum(window.numel() for window in sample.windows)
        return replace(self, channels=tuple(channels)), _hot_pixel_problems(located, pixels)

    def without_hot_pixels(self) -> Self:
        return replace(self, channels=tuple(one._replace(hot_pixel_noise=None) for one in self.channels))

    def within(self, box: Box) -> Self:
        return type(self)(
            self.channels[box[0]], self.fill_values, None if self.mask is None else self.mask[box]
        )

    def invalid(self, image: Tensor) -> Tensor | None:
        """Return where the image has no data or lies outside the mask, or None if nowhere."""
        if self.mask is None and not self.fill_values and not image.is_floating_point():
            return None
        valid = validity.is_valid(
            image, self.fill_values, None if self.mask is None else as_tensor(self.mask)
        )
        return None if valid.all() else ~valid

    def hidden(self, image: Tensor) -> Tensor | None:
        """Return the pixels that the model must not see, which are invalid and hot ones; or None."""
        found = None
        for box in slabs(image):
            own = self.within(box).invalid(image[box])
            if (noise := self.channels[box[0].start].hot_pixel_noise) is not None:
                values = image[box].double()
                is_hot = hot_pixels.where(
                    values if own is None else values.masked_fill(own, torch.nan), noise
                )
                own = is_hot if own is None else own | is_hot
            if own is not None:
                found = torch.zeros_like(image, dtype=torch.bool) if found is None else found
                found[box] = own
        return found

    def where(self, image: Tensor) -> Tensor:
        """Return all pixels that are kept."""
        hidden = self.hidden(image)
        found = torch.zeros_like(image, dtype=torch.bool) if hidden is None else hidden
        for own, (tolerance, fill, _), values in zip(found, self.channels, image, strict=True):
            blank = None if tolerance is None else nodata.constant_regions(values.double(), tolerance)
            if blank is not None:
                own |= blank
            if fill is not None:
                own |= values.double() == fill.value
        return found


def _hot_pixel_problems(located: list[tuple[HotPixels, tuple]], pixels: int) -> list[Problem]:
    """Return a problem that names the hottest pixel. Each finding has its window's corner."""
    hottest = [
        (float(one.heights.max()), np.add(corner[-2:], one.places[one.heights.argmax()].tolist()).tolist())
        for one, corner in located
    ]
    height, (row, column) = max(hottest, default=(0.0, (0, 0)))
    if height < _PLAINLY_HOT:
        return []
    count = sum(len(one.places) for one, _ in located)
    sentence = (
        f"hot pixels, or very sharp spots, were left as they are: {count:,} of the {pixels:,} pixels that "
        f"were looked at, as in row {row}, column {column}"
    )
    return [Problem(HOT_PIXELS, sentence)]
