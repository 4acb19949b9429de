"""Channels stay apart, unless they are the colours of a photograph."""

import numpy as np
import pytest
import tifffile
import torch
from helpers import rmse
from pictures import denoised, discs, spots
from skimage import data as samples

import torchvex as vx
from torchvex.noise.photographs import is_photograph

PLACES = np.mgrid[8:120:14, 8:120:14].reshape(2, -1).T


def stains(random):
    """All three have puncta at half of the places, and only the outer two at the other half."""
    everywhere, some = (spots((128, 128), places, 1.5) for places in (PLACES, PLACES[::2]))
    return np.float32(random.normal(100 + np.stack([40 * everywhere, 12 * some, 40 * everywhere]), 8))


def ghost(image):
    return (image[1][tuple(PLACES[1::2].T)].mean() - 100) / 12


def photograph(random, name="astronaut", sigma=20):
    clean = np.float32(getattr(samples, name)()[60:188, 160:288])
    return np.float32(random.normal(clean, sigma)), clean


def each_alone(x, **options):
    return np.stack([denoised(channel, **options)[0] for channel in x])


@pytest.mark.parametrize("sigma", [None, 8])
@pytest.mark.parametrize("axis", [0, -1])
def test_three_stains_are_each_denoised_alone(random, sigma, axis):
    x = stains(random)
    result = np.moveaxis(denoised(np.moveaxis(x, 0, axis), channel_axis=axis, sigma=sigma)[0], axis, 0)
    np.testing.assert_allclose(result, each_alone(x, sigma=sigma), atol=0.01)
    assert abs(ghost(result)) < 0.1


def test_three_unrelated_scenes_stay_apart(random):
    x = np.float32(random.normal([discs(96, 96, seed=seed) for seed in range(3)], 15))
    np.testing.assert_allclose(denoised(x, channel_axis=0)[0], each_alone(x), atol=0.01)


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea"])
@pytest.mark.parametrize("axis", [0, -1])
def test_a_photograph_goes_together(random, name, axis):
    x, clean = (np.moveaxis(one, -1, axis) for one in photograph(random, name))
    result, together, apart = (denoised(x, channel_axis=axis, joint=one)[0] for one in (None, True, False))
    np.testing.assert_array_equal(result, together)
    assert rmse(together, clean) < 0.9 * rmse(apart, clean)


def test_joint_says_so_outright(random):
    x = stains(random)
    assert ghost(denoised(x, channel_axis=0, joint=True)[0]) > 0.1
    colours = photograph(random)[0].transpose(2, 0, 1)
    np.testing.assert_allclose(
        denoised(colours, channel_axis=0, joint=False)[0], each_alone(colours), atol=0.01
    )


def test_joint_takes_channels_of_unequal_noise(random):
    x, clean = photograph(random, sigma=(10, 20, 30))
    together, apart = (denoised(x, channel_axis=-1, joint=joint)[0] for joint in (True, False))
    assert rmse(together, clean) < rmse(apart, clean)


@pytest.mark.parametrize("model", ["mmttv", "vexnet2-color"])
def test_a_model_that_mixes_channels_can_be_kept_from_it(random, model):
    x = stains(random)
    apart, _ = denoised(x, sigma=8, model=model, channel_axis=0, joint=False)
    np.testing.assert_allclose(apart, each_alone(x, sigma=8, model=model), atol=0.01)


def test_frames_can_be_kept_apart(random):
    x = np.float32(random.normal([discs(48, 48, seed=seed) for seed in range(5)], 15))
    apart, _ = denoised(x, sigma=15, time_axis=0, joint=False)
    np.testing.assert_allclose(apart, each_alone(x, sigma=15), atol=0.01)


def test_what_joint_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"needs a model of one channel.*leave joint out"):
        vx.denoise(
            np.random.rand(5, 16, 16, 3), 0.1, "vexnet2-color", time_axis=0, channel_axis=3, joint=True
        )
    with pytest.raises(TypeError, match="True, False or None"):
        vx.denoise(np.ones((3, 16, 16)), channel_axis=0, joint="no")


@pytest.mark.parametrize("flag", [None, "--joint", "--no-joint"])
@pytest.mark.parametrize("content", ["stains", "photograph"])
def test_the_command_agrees_with_python(cli, random, flag, content):
    x = stains(random).transpose(1, 2, 0) if content == "stains" else photograph(random)[0]
    tifffile.imwrite("in.tif", x, photometric="rgb")
    assert cli("denoise", "in.tif", "-o", "out.tif", *filter(None, [flag]))[0] == 0
    wanted, _ = denoised(x, channel_axis=-1, joint=None if flag is None else flag == "--joint")
    np.testing.assert_allclose(tifffile.imread("out.tif"), wanted, atol=1e-3)


def test_a_colourful_scene_is_a_photograph_if_its_colours_share_their_noise(random):
    scene = np.stack([np.roll(discs(128, 128), 20 * index, 1) for index in range(3)]) / 2
    scene = np.stack([scene[0], -scene[1], scene[2]])
    own = random.normal(scene, 2)
    shared = own + random.normal(0, 5, scene.shape[1:])
    assert is_photograph([torch.tensor(shared)])
    assert not is_photograph([torch.tensor(own)])
