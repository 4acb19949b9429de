import numpy as np
import pytest
import torch
from helpers import scene
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from torchvex import metrics
from torchvex.evaluation.added_noise import score
from torchvex.noise import Gamma


def test_against_scikit_image_and_scipy():
    clean = torch.stack([scene(40, 50, seed=i) for i in range(2)]).double()
    result = clean + torch.tensor([0.02, 0.1]).view(2, 1, 1, 1) * torch.randn_like(clean)

    def edges(u):
        smooth = ndimage.gaussian_filter(255 * u, 0.5)
        return 2 - 2 / (1 + 0.0025 * sum(ndimage.correlate1d(smooth, [-0.5, 0, 0.5], a) ** 2 for a in (0, 1)))

    for i, (u, c) in enumerate(zip(result[:, 0].numpy(), clean[:, 0].numpy(), strict=True)):
        wang = structural_similarity(u, c, data_range=1, gaussian_weights=True, use_sample_covariance=False)
        assert metrics.mssim(result, clean)[i] == pytest.approx(wang, abs=1e-5)
        assert metrics.psnr(result, clean)[i] == pytest.approx(peak_signal_noise_ratio(c, u, data_range=1))
        assert metrics.snr(result, clean)[i] == pytest.approx(10 * np.log10(c.var() / np.mean((u - c) ** 2)))
        assert metrics.nsde(result, clean)[i] == pytest.approx(np.sum((u - c) ** 2) / np.sum(u**2))
        wanted = peak_signal_noise_ratio(edges(c), edges(u), data_range=np.ptp(edges(c)))
        assert metrics.edge_psnr(result, clean)[i] == pytest.approx(wanted, abs=0.05)
    assert metrics.isnr((result + clean) / 2, clean, result).tolist() == pytest.approx([6.0206] * 2, abs=1e-3)


def test_the_protocol_adds_unclipped_noise_and_averages_per_image():
    found = score(lambda x, sigma: x, [torch.zeros(1, 400, 400), torch.full((1, 300, 200), 0.5)], 25 / 255)
    assert found["noisy_psnr"] == pytest.approx(20.17, abs=0.03)
    assert found["psnr"] == pytest.approx(
        20.17 + 3.01 / 2, abs=0.05
    )  # clipping halves the first image's error


def test_gamma_noise_has_the_stated_moments():
    found = Gamma().draw(torch.ones(200_000), 1 / 3)
    assert (found.mean().item(), found.var().item()) == pytest.approx((1, 1 / 9), rel=0.02)
    assert found.min() > 0
