"""`vx.calculus`, against SciPy and against its own adjoint."""

import numpy as np
import pytest
import torch
from helpers import close
from scipy import ndimage

import torchvex as vx
from torchvex.calculus import divergence, gaussian, gradient

GRIDS = pytest.mark.parametrize(
    ("space", "spacing"), [((7, 9), None), ((7, 9), (2.0, 0.5)), ((4, 5, 6), (3.0, 1.0, 1.5)), ((1, 5), None)]
)


@GRIDS
def test_the_laplacian_is_scipys(space, spacing):
    u = torch.randn(2, 3, *space, dtype=torch.float64)
    steps = enumerate(spacing or [1] * len(space), 2)
    wanted = sum(ndimage.correlate1d(u.numpy(), [1, -2, 1], axis, mode="reflect") / h**2 for axis, h in steps)
    close(divergence(gradient(u, spacing), spacing), torch.from_numpy(wanted), 1e-12)


@GRIDS
def test_divergence_is_minus_the_adjoint(space, spacing):
    u = torch.randn(2, 3, *space, dtype=torch.float64)
    field = torch.randn(len(space), *u.shape, dtype=torch.float64)
    close((gradient(u, spacing) * field).sum(), -(u * divergence(field, spacing)).sum(), 1e-10)


@GRIDS
@pytest.mark.parametrize("width", [0.0, 0.8, 2.5])
def test_the_gaussian_is_scipys(space, spacing, width):
    u = torch.rand(2, 3, *space)
    widths = [0, 0, *(width / np.array(spacing or [1] * len(space)))]
    close(gaussian(u, width, spacing), torch.from_numpy(ndimage.gaussian_filter(u.numpy(), widths)), 1e-3)


def test_a_width_for_each_channel_is_learned():
    u, widths = torch.rand(1, 2, 9, 9).double(), torch.tensor([0.7, 1.6]).double().requires_grad_()
    close(gaussian(u, widths)[:, 1:], gaussian(u[:, 1:], 1.6), 1e-6)
    assert torch.autograd.gradcheck(lambda width: gaussian(u, width), widths)
    bounded = vx.parts.Bounded(1.6, 0.1, 3.0)
    close(gaussian(u, bounded), gaussian(u, 1.6), 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gradient(torch.rand(8, 8)), "add the missing axes"),
        (lambda: gradient(torch.rand(1, 1, 8, 8), (1.0,)), "one per spatial axis"),
        (lambda: divergence(torch.rand(1, 1, 8, 8)), "as from `gradient`"),
        (lambda: gaussian(torch.rand(1, 1, 8, 8), -1.0), "at least 0"),
        (lambda: gaussian(torch.rand(1, 3, 8, 8), torch.ones(2)), "one for each channel"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
