"""The tables of the paper on the hybrid convex model, and its deblurring."""

import numpy as np
import torch
from skimage.restoration import wiener

import torchvex as vx
from benchmarks.common import array_psnr, images
from benchmarks.papers.scans import Trial, small_images
from benchmarks.tables import publish
from torchvex.evaluation.added_noise import corrupt


def hybrid() -> None:
    rows = []
    for sigma in (5, 10, 15, 20):
        trial = Trial.of(small_images(), sigma)
        results = [
            trial.best_stop("hybrid", b=1),
            trial.best_stop("hybrid", b=-1),
            trial.best_stop("bfb", tau=3e-4 * (sigma / 20) ** 2),
            trial.best_tv(),
            trial.fitted("hybrid"),
        ]
        rows.append(
            [sigma, vx.metrics.psnr(trial.noisy, trial.clean).mean().item(), *map(trial.psnr, results)]
        )
    header = ["σ", "noisy", "b = 1, best stop", "b = −1, best stop", "BFB, best stop", "TV, best weight"]
    publish("paper-hybrid", [*header, "`hybrid`, fitted"], rows)


@torch.no_grad()
def deblurring() -> None:
    blur = vx.Blur.gaussian(1.5)
    model = vx.create_model("hybrid", pretrained="deblur")
    clean = images("Set12")
    blurred = corrupt([blur(x[None]) for x in clean], 5 / 255)

    def mean(restore):
        return float(
            np.mean([array_psnr(np.clip(restore(y), 0, 1), x) for y, x in zip(blurred, clean, strict=True)])
        )

    def filtered(y, balance):  # mirrored first, or its periodic borders would ring
        return wiener(np.pad(y[0, 0].numpy(), 32, "symmetric"), blur.kernel.numpy(), balance, clip=False)[
            32:-32, 32:-32
        ]

    rows = [
        ["blurred and noisy", mean(lambda y: y.numpy())],
        [
            "scikit-image's Wiener filter, best balance",
            max(mean(lambda y, b=b: filtered(y, b)) for b in np.geomspace(0.003, 0.1, 12)),
        ],
        ['`hybrid`, `pretrained="deblur"`', mean(lambda y: model(y, 5 / 255, operator=blur).numpy())],
    ]
    publish("deblurring", ["Set12, blur 1.5, σ = 5", "PSNR"], rows)
