"""Figure 2 of the paper on the (p, q)-Laplacian."""

from torch import Tensor

import torchvex as vx
from benchmarks.common import DATA
from benchmarks.papers.scans import Trial
from benchmarks.tables import publish
from torchvex.data import folders

# Its PSNR and SSIM.
_CONSTANT_Q = {1: (27.5, 0.68), 0.75: (27.9, 0.76), 0.5: (28.2, 0.83), 0.25: (28.9, 0.86)}
_TV = 27.2, 0.83
_ADAPTIVE = 29.2, 0.87
_EPS = 0.004


def _similarity(u: Tensor, clean: Tensor) -> Tensor:
    return vx.metrics.mssim(u.clamp(0, 1), clean)


def pq_laplace() -> None:
    """As in the paper, each method stops at its best SSIM."""
    clean = folders.images(next(DATA.glob("BSDS500/images/*/35049.jpg")), 1, 2)[0][None, :, 32:288, 112:368]
    trial = Trial.of(clean, 20, _similarity)

    def row(label: str, published: tuple[float, float], u: Tensor) -> list:
        return [label, published[0], trial.psnr(u), published[1], _similarity(u, clean).item()]

    rows = [
        row(f"q = {q}", published, trial.best_stop("pq-laplace", p=1 + q, q=q, eps=_EPS))
        for q, published in _CONSTANT_Q.items()
    ]
    rows.append(row("TV", _TV, trial.best_tv()))
    rows.append(row("adaptive", _ADAPTIVE, trial.best_stop("pq-laplace", eps=_EPS)))
    header = ["BSDS 35049, σ = 20", "PSNR, published", "PSNR, here", "SSIM, published", "SSIM, here"]
    publish("paper-pq", header, rows)
