"""The rules that bound memory, and those that decide on a threshold."""

import dask.array
import numpy as np
import pytest
import torch

import torchvex as vx
from torchvex.noise import channel_patterns
from torchvex.noise.variance.poisson_gaussian import PoissonGaussian
from torchvex.pipeline import memory


def test_a_map_of_sigma_makes_a_streamed_volume_cost_more():
    without, with_map = (memory.streamed_samples(1, (200, 200, 200), has_map) for has_map in (False, True))
    assert with_map > without


def test_a_lazy_batch_holds_as_many_samples_in_colour_as_in_grey():
    stacks = (dask.array.zeros((5000, channels, 50, 50), dtype="float32") for channels in (1, 4))
    grey, colour = (
        np.prod(vx.denoise(one, 1.0, "tv", batch_axis=0, channel_axis=1).chunksize) for one in stacks
    )
    assert grey == colour


@pytest.mark.parametrize(("kept", "light"), [(1.0, 1.0), (0.9, 1 / 0.9), (0.5, 1.0)])
def test_light_that_the_transform_loses_is_put_back_if_that_is_credible(kept, light):
    noisy = torch.poisson(torch.full((200, 200), 20.0))
    result = kept * noisy.mean().expand_as(noisy)
    corrected = PoissonGaussian(1.0, 0.0).with_mean_restored(noisy, result, known=noisy >= 0)
    assert corrected.mean_factor == pytest.approx(light)


@pytest.mark.parametrize(
    ("cell", "is_mosaic"), [([[1, 2], [2, 1]], True), ([[1, 2], [2, 3]], True), ([[1, 2], [1, 2]], False)]
)
def test_a_mosaic_is_found_by_its_green_or_by_its_red_and_blue(cell, is_mosaic):
    plane = torch.tensor(cell).repeat(40, 40) + 0.1 * torch.randn(80, 80)
    assert channel_patterns.is_mosaic([plane[None]]) == is_mosaic
