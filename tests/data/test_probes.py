"""The spectrum of noise, measured with no clean image, against the noise that was really added."""

import numpy as np
import pytest
import torch
from helpers import plan_of, scene
from scipy import ndimage

from torchvex.data.crops import Dihedral, PackedImages
from torchvex.data.probes import ProbeNoise
from torchvex.noise.measure import covariance

DIAGONAL = np.eye(3) / 3**0.5
KERNELS = {"white": np.ones((1, 1)), "lag": np.array([[0.8, 0.5, 0.3]]), "diagonal": DIAGONAL}
LAGS = (0, 0), (0, 1), (1, 0), (1, 1), (1, -1), (0, 2)


def moments(noise):
    return np.array([float((noise * noise.roll(lag, (-2, -1))).mean()) for lag in LAGS])


def drawn_like(noisy):
    measured = ProbeNoise.measure(plan_of(noisy, noise="correlated"), [noisy])
    return measured.draw(noisy, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", KERNELS)
def test_drawn_noise_has_the_covariance_of_the_images(name, random):
    noise = torch.tensor(ndimage.convolve(random.normal(0, 0.08, (192, 192)), KERNELS[name]))[None].float()
    wanted = moments(noise)
    np.testing.assert_allclose(moments(drawn_like(scene(192, 192) + noise)), wanted, atol=0.12 * wanted[0])


def test_it_grows_with_the_brightness_as_theirs_does(random):
    clean = torch.linspace(0.05, 1, 192).expand(1, 192, 192)
    noise = (
        0.2
        * clean.sqrt()
        * torch.tensor(ndimage.gaussian_filter(random.normal(size=(192, 192)), 0.7)).float()
    )
    for found, wanted in zip(drawn_like(clean + noise).chunk(3, -1), noise.chunk(3, -1), strict=True):
        assert found.std().item() == pytest.approx(wanted.std().item(), rel=0.15)


def test_colours_share_it_as_theirs_do():
    noise = 0.06 * torch.randn(1, 128, 128) + 0.03 * torch.randn(3, 128, 128)
    found = drawn_like(scene(128, 128, channels=3) + noise)
    np.testing.assert_allclose(found.flatten(1).corrcoef(), noise.flatten(1).corrcoef(), atol=0.06)
    np.testing.assert_allclose(found.std((1, 2)), noise.std((1, 2)), rtol=0.15)


def test_a_kernel_turns_with_its_crop(random):
    kernel = np.array([[1.0, 0.8, 0], [0, 0.7, 0.6], [0, 0, 0.4]]) / 1.6
    noise = torch.tensor(ndimage.convolve(random.normal(size=(128, 128)), kernel)).float()
    generator = torch.Generator().manual_seed(0)
    chosen = torch.zeros(16, dtype=torch.long)
    turns = Dihedral.draw(chosen, (128, 128), generator)
    crops = noise.flatten()[PackedImages([(128, 128)], (128, 128)).pixels(chosen, turns, generator)][:, None]
    drawn = covariance.draw(crops, turns.apply(torch.tensor(kernel).float().expand(16, 1, 3, 3)), generator)
    for found, wanted in zip(drawn, crops, strict=True):
        np.testing.assert_allclose(moments(found), moments(wanted), atol=0.08)
