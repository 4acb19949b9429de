"""`restore` with no settings on Set12, beside the usual methods."""

import deepinv
import numpy as np
import torch
import torch.nn.functional as F
from skimage.restoration import inpaint_biharmonic

import torchvex as vx
from benchmarks.common import fitted, images, main
from benchmarks.tables import publish


def _mean_psnr(results, clean):
    return float(np.mean([vx.metrics.psnr(u.clamp(0, 1), x) for u, x in zip(results, clean, strict=True)]))


def _row(task, peer_name, peer, operators, measured, sigma, clean):
    results = [map(peer, measured, operators)]
    for model in ("dmttv", None):
        results.append([vx.restore(y, one, sigma, model) for y, one in zip(measured, operators, strict=True)])
    return [task, peer_name, *(_mean_psnr(found, clean) for found in results)]


def _biharmonic(y, mask):
    return torch.from_numpy(inpaint_biharmonic(y[0, 0].numpy(), ~mask.known.numpy()))[None, None]


def _bicubic(y, operator):
    return F.interpolate(y, scale_factor=2, mode="bicubic")


@torch.no_grad()
def restoration():
    torch.manual_seed(0)
    clean = [x[None] for x in images("Set12")]
    masks = [vx.Mask(torch.rand(x.shape[2:]) < 0.5) for x in clean]
    holed = [mask(x) for mask, x in zip(masks, clean, strict=True)]
    halving = vx.Downsample(2)
    small = [x for x in clean if x.shape[2] == 256]
    kernel = vx.Blur.gaussian(1.5).kernel[None, None]
    physics = deepinv.physics.BlurFFT((1, 256, 256), kernel, noise_model=deepinv.physics.GaussianNoise(0.03))
    blurred = physics(torch.cat(small)).split(1)
    dpir = deepinv.optim.DPIR(0.03, denoiser=fitted("vexnet2"))
    rows = [
        _row("half of the pixels missing", "biharmonic", _biharmonic, masks, holed, 0, clean),
        _row("2× super-resolution", "bicubic", _bicubic, [halving] * 12, list(map(halving, clean)), 0, clean),
        _row(
            "blur of 1.5, σ = 0.03; the seven 256² images",
            "DPIR, `vexnet2`",
            dpir,
            [physics] * 7,
            blurred,
            0.03,
            small,
        ),
    ]
    publish("restore", ["Set12", "peer", "its PSNR", "`restore`, `dmttv`", "`restore`"], rows)


if __name__ == "__main__":
    main(restoration)
