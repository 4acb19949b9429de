"""Guides with other channels than the image's."""

import pytest
import torch
from helpers import close, fitted, scene

import torchvex as vx


def isoluminant(side=24):
    """A depth map with one step, and a picture whose edge at that step is one of colour alone."""
    depth = (torch.arange(side) >= side // 2).float().expand(1, 1, side, side)
    return 0.5 * depth, torch.cat([depth, 1 - depth, 0.5 + 0 * depth], 1)


@pytest.mark.parametrize("name", ["dmttv", "mmttv", "nonstandard", "hybrid", "kirchhoff"])
def test_equal_channels_guide_as_one_does(name):
    model, x, guide = fitted(name), torch.rand(2, 5, 12, 12), scene(12, 12)[None]
    close(model(x, 0.1, guide=guide.expand(1, 3, 12, 12)), model(x, 0.1, guide=guide), 1e-4)
    close(model.energy(x, 0.1, guide=guide.expand(1, 3, 12, 12)), model.energy(x, 0.1, guide=guide), 1e-4)


@pytest.mark.parametrize("name", ["dmttv", "mmttv"])
def test_an_edge_of_colour_alone_steers(name):
    depth, picture = isoluminant()
    y, model = depth + 0.1 * torch.randn_like(depth), fitted(name)
    *_, last = model.states(y, 0.1, guide=picture)
    assert last.p[..., 12].max() < 1.3 < 1.9 < last.p[..., 0].min()
    grey = picture.mean(1, keepdim=True)
    for solve in (model, lambda *given, guide: model.minimize(*given, guide=guide, weight=10.0)):
        scores = [vx.metrics.psnr(solve(y, 0.1, guide=guide), depth) for guide in (picture, grey)]
        assert scores[0] > scores[1] + 1


def test_a_guide_in_any_units_helps_restore_to_fill_holes():
    depth, picture = isoluminant(32)
    holes = vx.Mask(torch.rand(32, 32) < 0.08)
    guided = vx.restore(holes(depth), holes, 0, guide=picture)
    assert (
        vx.metrics.psnr(guided, depth)
        > vx.metrics.psnr(vx.restore(holes(depth), holes, 0, "mmttv"), depth) + 2
    )
    as_arrays = vx.restore(
        holes(depth)[0, 0].numpy(), holes, 0, guide=(255 * picture[0]).byte().permute(1, 2, 0).numpy()
    )
    close(torch.from_numpy(as_arrays), guided[0, 0], 2e-3)


def test_gradients_reach_the_guide():
    model = vx.MTTV(steps=2, temperature=0.3).double()
    x, guide = torch.rand(1, 2, 5, 6).double(), torch.rand(1, 3, 5, 6).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda guide: model(x, 0.1, guide=guide), guide, fast_mode=True)


def test_guides_that_cannot_work_say_why():
    x = torch.rand(1, 2, 8, 8)
    with pytest.raises(ValueError, match="each of 2 channels"):
        vx.MTTV(channels=2)(x, 0.1, guide=torch.rand(1, 3, 8, 8))
    with pytest.raises(ValueError, match="does not fit"):
        vx.MTTV()(x, 0.1, guide=torch.rand(1, 3, 8, 9))
    with pytest.raises(ValueError, match="cannot use `guide`"):
        vx.restore(x, vx.Blur.gaussian(1), 0.1, "vexnet2", guide=x)
