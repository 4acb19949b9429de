"""What `denoise` settles before a model runs, and what it then reports."""

import warnings

import dask.array
import numpy as np
import pytest
import torch
from helpers import fitted, plan_of, rmse, scene

import torchvex as vx
from torchvex.pipeline import planning
from torchvex.pipeline.job import Request, Settings

GREY = scene(64, 64)[0].numpy()


@pytest.mark.filterwarnings("ignore::UserWarning")
@torch.no_grad()
def test_a_colour_model_gets_colour_as_it_is_and_grey_as_three_equal_channels():
    model, x = fitted("vexnet2-color"), torch.rand(1, 3, 12, 13)
    assert rmse(vx.denoise(x[0], 0.1, model, channel_axis=0), model(x, 0.1)[0]) < 1e-6
    as_grey = model(x[:, :1].expand_as(x), 0.1).mean(1)[0]
    assert rmse(vx.denoise(x[0, 0], 0.1, model), as_grey) < 1e-6


@pytest.mark.parametrize("shape", [(9, 9, 2), (9, 9, 3), (9, 9, 4), (3, 9, 9)])
def test_what_looks_like_colour_is_not_taken_for_a_volume(shape):
    with pytest.raises(ValueError, match="channel_axis"):
        vx.denoise(np.ones(shape), 0.1)


def test_a_given_model_for_white_noise_gets_photons_transformed(random):
    assert plan_of(random.poisson(40 * scene(96, 96).numpy() ** 2 + 1), model="tv").noise.kind == "poisson"


@pytest.mark.parametrize("dtype", [np.int32, np.uint32, np.int64, np.float64])
def test_an_offset_beyond_float32_loses_nothing(random, dtype):
    noisy = random.normal(200 * GREY, 10).round()
    result = vx.denoise((noisy + 2e9).astype(dtype), 10)
    assert np.abs(result - 2e9 - vx.denoise(noisy, 10)).max() < 0.51


def test_the_frames_of_a_series_share_one_estimate(random):
    frames = random.normal(GREY, np.reshape([0.05, 0.1], (2, 1, 1, 1)))
    settings = Settings.create(noise="white")
    assert planning.plan(Request(frames, is_series=True), settings).shares_one_estimate()
    apart = [plan.sigma.item() for plan in planning.plan(Request(frames), settings).plans]
    assert apart == pytest.approx([0.05, 0.1], rel=0.1)


def test_alpha_has_no_say_in_the_noise(random):
    colour = random.normal(scene(64, 64, channels=3).numpy(), 0.05)
    with_alpha = np.concatenate([colour, np.ones((1, 64, 64))])
    result = vx.denoise(with_alpha, channel_axis=0)
    assert rmse(result[:3], vx.denoise(colour, channel_axis=0)) < 1e-6
    assert (result[3] == 1).all()


def test_no_noise_is_said_only_if_none_was_found(random):
    assert "no noise was found" in str(plan_of(np.ones((1, 32, 32))))
    assert "no noise" not in str(plan_of(random.normal(GREY[None], 0.1), strength=0))


def test_a_lazy_result_is_checked_with_what_preserve_puts_back(random):
    spots = np.zeros((128, 128))
    spots[8::32, 8::32] = 0.7
    lazy = dask.array.from_array(random.normal(spots, 0.1))
    with pytest.warns(UserWarning, match="signal is missing"):
        vx.denoise(lazy, model="heat", preserve=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        vx.denoise(lazy, model="heat", preserve=True)


def test_the_figure_shows_the_plane_and_the_channel_that_lost_most(random):
    clean = np.zeros((2, 9, 48, 48))
    clean[1, 7, 30, 10] = 3
    figure = vx.assess(random.normal(clean, 0.1), 0 * clean, 0.1, channel_axis=0).plot()
    shown = figure.axes[0].images[0].get_array()
    assert np.unravel_index(shown.argmax(), shown.shape) == (30, 10)


@pytest.mark.parametrize(
    ("side", "shift", "is_named"), [(256, 0.3, True), (256, 0.02, False), (8, 0.15, False)]
)
def test_a_shift_is_named_only_if_it_is_both_sure_and_large(random, side, shift, is_named):
    noise = random.normal(0, 1, (side, side))
    problems = vx.assess(10 + noise - noise.mean(), np.full_like(noise, 10 + shift), 1.0).problems
    assert any("bright" in problem for problem in problems) == is_named


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_restore_keeps_the_dtype(dtype):
    assert (
        vx.restore(torch.rand(1, 1, 8, 8).to(dtype), vx.Blur.gaussian(1), 0.1, "tv", rounds=1).dtype == dtype
    )


def test_checking_a_lazy_result_does_not_compute_it(random):
    class Counted(torch.nn.Identity):
        pixels = 0

        def forward(self, x):
            self.pixels += x.numel()
            return x

    network, noisy = Counted(), random.normal(0, 1, (40, 100, 100))
    vx.denoise(dask.array.from_array(noisy, (1, 100, 100)), model=network, batch_axis=0)
    assert network.pixels < noisy.size / 2


def test_an_error_that_is_not_the_noise_is_not_called_noise_that_is_left(random):
    other = random.normal(0, 0.6, (128, 128))
    problems = vx.assess(random.normal(0, 1, other.shape), other, 1.0).problems
    assert not any("noise is left" in problem for problem in problems)
