import pytest
import torch

from torchvex import metrics
from torchvex.evaluation import scores


@pytest.mark.parametrize("shape", [(2, 3, 99, 40), (1, 1, 65, 30), (1, 2, 3, 70, 20), (2, 1, 8, 40)])
def test_strips_give_the_whole_images_scores(monkeypatch, shape):
    monkeypatch.setattr(scores, "_SAMPLES", 1)
    clean = torch.rand(shape).cumsum(-1) / shape[-1]
    result, noisy = (clean + size * torch.randn(shape) for size in (0.01, 0.1))
    wanted = {name: getattr(metrics, name)(result, clean) for name in ("psnr", "snr", "mssim", "edge_psnr")}
    wanted |= {"noisy_psnr": metrics.psnr(noisy, clean), "isnr": metrics.isnr(result, clean, noisy)}
    torch.testing.assert_close(scores.scores_of(result, clean, noisy), wanted, equal_nan=True)
