"""PSNR of the shipped models, with and without knowing the noise."""

import numpy as np
import torch
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle, estimate_sigma

import torchvex as vx
from benchmarks.common import SIGMA, array_psnr, fitted, images, main, psnr, race, size
from benchmarks.dncnn import DnCNN
from benchmarks.tables import publish
from torchvex.data.synthetic.camera import jpeg
from torchvex.evaluation.added_noise import corrupt


def _vexnets(table, cases):
    rows = []
    for name, sets, channels in cases:
        model = fitted(name)
        for one in sets:
            scores = [psnr(model, images(one, channels), sigma / 255) for sigma in (15, 25, 50)]
            rows.append([f"`{name}`", size(model), one, *scores])
    publish(table, ["model", "parameters", "images", "σ = 15", "σ = 25", "σ = 50"], rows)


def vexnets():
    both = "BSD68", "Set12"
    cases = [(name, both, 1) for name in ("vexnet2", "vexnet3", "vexnet2-large")]
    _vexnets("vexnets", [*cases, ("vexnet2-any", both[:1], 1), ("vexnet2-color", ["CBSD68"], 3)])


@torch.no_grad()
def distant():
    """`vexnet3` against the real DnCNN, and against other ways to spend more time than `vexnet2` does."""
    local, non_local, large = map(fitted, ("vexnet2", "vexnet3", "vexnet2-large"))
    dncnn = DnCNN().eval()
    cases = {
        "`vexnet2`": (local, local),
        "its mean over two turns": (local, lambda x, sigma: (local(x, sigma) + local(x.mT, sigma).mT) / 2),
        "`vexnet3`": (non_local, non_local),
        "`vexnet2-large`": (large, large),
        "DnCNN": (dncnn, lambda x, sigma: dncnn(x)),
    }
    x = corrupt(images("BSD68")[:1], SIGMA)[0][None]
    times = race(*[lambda call=call: call(x, SIGMA) for _, call in cases.values()])
    sets = "urban", "Set12", "BSD68"
    rows = [
        [name, size(model), f"{time / times[0]:.1f}×", *(psnr(call, images(one)) for one in sets)]
        for (name, (model, call)), time in zip(cases.items(), times, strict=True)
    ]
    publish("distant", ["σ = 25", "parameters", "time", "urban crops", *sets[1:]], rows)


def first_vexnets():
    both = "BSD68", "Set12"
    _vexnets("first-vexnets", [("vexnet-small", both, 1)])


def blind():
    rows, clean = [], [x[0].numpy() for x in images("BSD68")]
    for level in (10, 25, 50):
        sigma = level / 255
        noisy = [x[0].numpy() for x in corrupt(images("BSD68"), sigma)]
        ours, theirs = (
            np.abs([f(x) / sigma - 1 for x in noisy]) for f in (vx.estimate_sigma, estimate_sigma)
        )
        known, unknown = (
            np.mean([array_psnr(vx.denoise(x, s).clip(0, 1), c) for x, c in zip(noisy, clean, strict=True)])
            for s in (sigma, None)
        )
        kinds = sum(vx.estimate_noise(x).kind != "white" for x in noisy)
        rows.append(
            [
                level,
                f"{ours.mean():.1%} / {ours.max():.1%}",
                f"{theirs.mean():.1%} / {theirs.max():.1%}",
                kinds,
                known,
                unknown,
            ]
        )
    publish(
        "blind",
        [
            "σ",
            "our error, mean / worst",
            "scikit-image's",
            "not taken for white",
            "PSNR, σ given",
            "PSNR, no settings",
        ],
        rows,
    )


def _against_tv(name, noisy, clean, weights):
    def mean(results):
        return float(np.mean([array_psnr(y, c) for y, c in zip(results, clean, strict=True)]))

    best = max(mean(denoise_tv_chambolle(x, weight=w, channel_axis=0) for x in noisy) for w in weights)
    chosen = sum(vx.estimate_noise(x, channel_axis=0).kind == "camera" for x in noisy)
    return [
        name,
        mean(noisy),
        best,
        mean(vx.denoise(x, channel_axis=0).clip(0, 1) for x in noisy),
        f"{chosen} of {len(noisy)}",
    ]


def _unseen_pipelines():
    """Neither is in the training simulator: they demosaic, tone and filter in other ways."""
    import cv2

    random = np.random.default_rng(0)

    def edge_aware(x):
        raw = x.transpose(1, 2, 0) ** 2.0
        mosaic = raw[..., 1].copy()
        mosaic[::2, ::2], mosaic[1::2, 1::2] = raw[::2, ::2, 0], raw[1::2, 1::2, 2]
        mosaic = random.poisson(mosaic * 220) / 220 + random.normal(0, 0.003, mosaic.shape)
        rgb = cv2.cvtColor(np.uint16(mosaic.clip(0, 1) * 65535), cv2.COLOR_BayerRGGB2RGB_EA) / 65535
        return jpeg(torch.tensor(rgb.transpose(2, 0, 1) ** 0.5), 92, 2).numpy()

    def median_and_sharpen(x):
        noise = ndimage.median_filter(random.normal(0, 0.06, x.shape), (1, 3, 3))
        return np.float32(x + noise + 0.6 * (noise - ndimage.uniform_filter(noise, (1, 5, 5)))).clip(0, 1)

    return {"edge-aware demosaicing, JPEG": edge_aware, "median filter, sharpening": median_and_sharpen}


def auto():
    """What a layer loses by estimating σ itself."""
    levels = 5, 15, 25, 50
    rows = []
    for name in ("vexnet2", "dmttv"):
        model = fitted(name)
        calls = model, lambda x, sigma, model=model: model(x, "auto")
        scores = [[psnr(call, images("BSD68"), level / 255) for call in calls] for level in levels]
        rows.append([f"`{name}`", *(f"{told:.2f} / {unaided:.2f}" for told, unaided in scores)])
    publish("auto", ['σ given / `"auto"`', *(f"σ = {level}" for level in levels)], rows)


def cameras():
    noisy, clean = ([x.numpy() for x in images(f"PolyU/test/{side}", 3)] for side in ("noisy", "clean"))
    rows = [_against_tv("PolyU/test: two cameras not fitted on", noisy, clean, (0.02, 0.03, 0.045))]
    clean = [x[:, 128:384, 128:384] for x in clean]
    louder = [np.clip(c + 2 * (x[:, 128:384, 128:384] - c), 0, 1) for x, c in zip(noisy, clean, strict=True)]
    weights = 0.025, 0.04, 0.06, 0.09, 0.13
    rows.append(_against_tv("the same, centre crops with the noise doubled", louder, clean, weights))
    rows += [
        _against_tv(name, [shoot(x) for x in clean], clean, weights)
        for name, shoot in _unseen_pipelines().items()
    ]
    publish("cameras", ["images", "noisy", "TV, best weight", "no settings", "taken for camera noise"], rows)


if __name__ == "__main__":
    main(vexnets, distant, first_vexnets, blind, auto, cameras)
