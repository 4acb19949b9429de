"""Fitting with Lightning. Nothing else in the package imports it."""

from torchvex.models.intervals import Interval, Intervals
from torchvex.training.datamodule import Images
from torchvex.training.module import Denoiser

__all__ = ["Denoiser", "Images", "Interval", "Intervals"]
