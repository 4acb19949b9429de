import numpy as np
import pytest
import torch
from files import noisy

import torchvex as vx


@torch.no_grad()
def test_it_is_the_last_states_map_in_the_images_layout():
    x = noisy(2, 30, 34, dtype="float32")
    *_, last = vx.create_model("dmttv", pretrained=True).states(torch.tensor(x)[None], 8.0)
    found = vx.exponent_map(np.moveaxis(x, 0, -1), 8, "dmttv", channel_axis=-1)
    np.testing.assert_allclose(np.moveaxis(found, -1, 0), last.maps["p"][0], atol=1e-3)


def test_bright_photon_noise_is_not_taken_for_edges(random):
    p = vx.exponent_map(random.poisson(np.repeat([[10, 400]], 64, 1).repeat(96, 0)))
    assert p[:, :50].mean() == pytest.approx(p[:, 78:].mean(), abs=0.1)


def test_refusals():
    with pytest.raises(ValueError, match="has no exponent"):
        vx.exponent_map(noisy(24, 28), 8, "perona-malik")
    with pytest.raises(ValueError, match="pass a crop"):
        vx.exponent_map(np.zeros((2000, 2000), np.uint8))


def test_progress_is_told_and_may_cancel():
    shares = []
    vx.denoise(noisy(64, 64), 8, "tv", tile=32, progress=shares.append)
    assert shares == [0.25, 0.5, 0.75, 1]
    with pytest.raises(ZeroDivisionError):
        vx.denoise(noisy(64, 64), 8, "tv", progress=lambda share: share / 0)
