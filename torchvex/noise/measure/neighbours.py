"""How much of a series' noise is shared by neighbouring pixels. One image alone hardly shows that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.noise.measure.regression import noise_power, quiet_power

_SMALLEST_SIDE = 32
_TYPICAL = 0.15  # the quantile of the blocks that is compared
_LOSS_OF_DETAIL = 4 / 3  # of the finest detail's power, for each unit of correlation between neighbours
_MOST_CORRELATION = 0.3  # noise with more is recognised as correlated
# The weakest components of a series are correlated noise if all of these hold. Set on generated series.
_LEAST_CORRELATION = 0.15  # between neighbours, along both axes
_FAR, _MOST_FAR_CORRELATION = 5, 0.15  # pixels apart, and between those
_MOST_KURTOSIS = 3.5  # structure is sparse, and has more
_MOST_SPREAD = 2.0  # the median eigenvalue over the least; those of structure keep falling
_LEAST_SHARED = 5.0  # the largest eigenvalue over the median


class ScanLines(NamedTuple):
    """The noise that a scanning detector shares between neighbours along its lines."""

    axis: int
    correlation: float

    def hidden(self) -> float:
        """Return the factor by which σ exceeds what the finest detail shows."""
        return (1 - _LOSS_OF_DETAIL * self.correlation) ** -0.5

    def applied_to(self, white: Tensor) -> Tensor:
        """Return noise of the same variance that has this correlation."""
        angle = math.asin(2 * self.correlation) / 2
        return math.cos(angle) * white + math.sin(angle) * white.roll(1, self.axis)


def scan_lines(series: Tensor) -> ScanLines:
    """Measure them by comparing every second column with every second row, to which structure adds alike."""
    if min(series.shape[-2:]) < _SMALLEST_SIDE:
        return ScanLines(-1, 0.0)
    in_rows, in_columns = (
        quiet_power(noise_power(one), _TYPICAL) for one in (series[..., ::2], series[..., ::2, :])
    )
    log_ratio = float((in_rows / in_columns).log().nanmedian().nan_to_num(0))
    correlation = (1 - math.exp(-abs(log_ratio))) / _LOSS_OF_DETAIL
    return ScanLines(-1 if log_ratio > 0 else -2, min(correlation, _MOST_CORRELATION))


def _correlations(images: Tensor, lag: int) -> list[float]:
    products = images[..., lag:] * images[..., :-lag], images[..., lag:, :] * images[..., :-lag, :]
    return [float(one.nanmean() / images.square().nanmean()) for one in products]


def is_correlated(series: Tensor) -> bool:
    """Return whether the series ``(C, …, H, W)``, with NaN for no data, clearly has correlated noise."""
    fine = noise_power(series).flatten(1).nanmean(1).sqrt()
    rows = series.flatten(1)[fine > 0].double()
    if min(series.shape[-2:]) < _SMALLEST_SIDE or len(rows) < 4:
        return False
    whitened = ((rows - rows.nanmean(1, keepdim=True)) / fine[fine > 0, None]).nan_to_num(0)
    eigenvalues, vectors = torch.linalg.eigh(whitened @ whitened.T)
    weakest = (vectors[:, : len(rows) // 2].T @ whitened).where(rows.isfinite().any(0), torch.nan)
    images = weakest.view(-1, *series.shape[1:])
    kurtosis = images.pow(4).nanmean() / images.square().nanmean() ** 2
    median = eigenvalues.median()
    return bool(
        min(_correlations(images, 1)) > _LEAST_CORRELATION
        and max(_correlations(images, _FAR)) < _MOST_FAR_CORRELATION
        and kurtosis < _MOST_KURTOSIS
        and median < _MOST_SPREAD * eigenvalues[0]
        and eigenvalues[-1] > _LEAST_SHARED * median
    )
