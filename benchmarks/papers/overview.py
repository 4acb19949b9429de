"""All models side by side: on photographs, and on a ramp."""

import torch
from matplotlib.figure import Figure
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchvex as vx
from benchmarks.common import PICTURES, SIGMA, fitted, images, psnr, size, tv
from benchmarks.papers.scans import Trial
from benchmarks.tables import publish
from torchvex.evaluation.added_noise import score


def comparison():
    peer = score(tv(0.07), images("BSD68"), SIGMA)
    rows = [
        ["scikit-image TV", "–", "–", peer["psnr"], f"{peer['mssim']:.3f}", 1, f"{peer['seconds'] * 1e3:.0f}"]
    ]
    colour = []
    for name in vx.list_models():
        if name in ("cmttv", "mmttv", "vector-tv", "tv"):
            colour.append(
                [f"`{name}`", *(psnr(m, images("CBSD68", 3)) for m in (vx.create_model(name), fitted(name)))]
            )
        if not name.startswith(("vexnet", "cmttv", "mmttv", "mttv-gamma", "dmttv-3d", "vector-tv")):
            before, after = (score(m, images("BSD68"), SIGMA) for m in (vx.create_model(name), fitted(name)))
            cells = [c for s in (before, after) for c in (s["psnr"], f"{s['mssim']:.3f}")]
            rows.append([f"`{name}`", *cells, size(fitted(name)), f"{after['seconds'] * 1e3:.0f}"])
    publish(
        "comparison",
        ["model", "PSNR, default", "SSIM, default", "PSNR, fitted", "SSIM, fitted", "parameters", "ms"],
        rows,
    )
    publish(
        "colour",
        ["CBSD68", "PSNR, default", "PSNR, fitted"],
        [["scikit-image TV, by channel", "–", psnr(tv(0.07), images("CBSD68", 3))], *colour],
    )


def profile() -> None:
    x = torch.arange(160.0)
    clean = (0.15 + 0.005 * x - 0.45 * (x >= 100)).expand(1, 1, 64, -1)
    trial = Trial.of(clean, 25)

    def converged_tv(weight: float) -> Tensor:
        return torch.from_numpy(denoise_tv_chambolle(trial.noisy[0, 0].numpy(), weight, 1e-6, 2000))[
            None, None
        ]

    def kirchhoff(fidelity: float) -> Tensor:
        return vx.Kirchhoff(fidelity=fidelity, inner=2, rate=3.0)(trial.noisy, SIGMA)

    results = {
        "TV (scikit-image)": trial.best_weight(converged_tv, 0.2),
        "D-MTTV flow": trial.best_stop("dmttv", alpha=15.0),
        "nonstandard flow": trial.best_stop("nonstandard", fidelity=0, tau=0.2, k=0.025, dynamic=True),
        "hybrid flow": trial.best_stop("hybrid", fidelity=1e-3, dynamic=True),
        "(p, q)-Laplacian flow": trial.best_stop("pq-laplace"),
        "Kirchhoff equation": trial.best_weight(kirchhoff, 0.1, 1.5),
    }
    figure = Figure((11, 5.2), dpi=100, layout="constrained")
    for axes, (name, u) in zip(
        figure.subplots(2, 3, sharex=True, sharey=True).flat, results.items(), strict=True
    ):
        axes.plot(clean[0, 0, 32], color="silver", linewidth=3)
        axes.plot(u[0, 0, 32], color="C3", linewidth=1)
        axes.set_title(f"{name}: slope error {(u - clean)[..., 5:90].diff().std() / 0.005:.2f}", fontsize=10)
    figure.suptitle(
        "Settings chosen for this image, not the shipped weights. Result in red, truth in grey.",
        fontsize=11,
    )
    figure.savefig(PICTURES / "profile.png")
