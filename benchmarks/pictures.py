"""The pictures of the README and the manual. The photograph is in the public domain."""

import numpy as np
import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from skimage import data as samples
from skimage.restoration import denoise_tv_chambolle
from torchvision.transforms.v2.functional import pil_to_tensor

import torchvex as vx
from benchmarks.common import PICTURES, SIGMA, array_psnr, fitted, main
from torchvex.evaluation.added_noise import corrupt
from torchvex.ops.filter_bank.reference import dense


def _noisy():
    photograph = Image.open(cbook.get_sample_data("grace_hopper.jpg")).convert("L")
    return corrupt([pil_to_tensor(photograph)[None, :, 70:330, 130:390] / 255], SIGMA)[0]


def _kernels(layer):
    """A grey layer's filters as small pictures."""
    return dense(layer.layout.flow(0).footprint(), layer.weights(torch.float32).analysis)[:, 0]


def _show(axes, image, title, **style):
    shown = axes.imshow(image, **{"cmap": "gray", "vmin": 0, "vmax": 1} | style)
    axes.set(title=title, xticks=[], yticks=[])
    return shown


@torch.no_grad()
def steps():
    x = _noisy()
    states = list(vx.create_model("dmttv", pretrained=True).states(x, SIGMA))
    figure = Figure((14, 5), dpi=85, layout="constrained")
    (first, *images), (unused, *maps) = figure.subplots(2, 1 + len(states))
    _show(first, x[0, 0], "noisy")
    unused.set_axis_off()
    for index, (above, below, state) in enumerate(zip(images, maps, states, strict=True), 1):
        _show(above, state.u[0, 0], f"after step {index}")
        shown = _show(below, state.p[0, 0], f"p(x) in step {index}", cmap="viridis", vmin=1, vmax=2)
    key = figure.colorbar(shown, cax=unused.inset_axes((0.8, 0.05, 0.07, 0.9)), ticklocation="left")
    key.set_ticks([1, 1.5, 2], labels=["p = 1\nkeeps edges", "1.5", "p = 2\nsmooths"])
    figure.savefig(PICTURES / "dmttv.png")


def correlated():
    """scikit-image's cell, which is in the public domain (CC0), under noise like a widefield camera's."""
    clean = samples.cell()[250:506, 290:546] / 255
    random = np.random.default_rng(0)
    blotches = ndimage.gaussian_filter(random.normal(size=clean.shape), 0.9)
    noisy = clean + 0.12 * np.sqrt(clean) * (
        blotches / blotches.std() + 0.3 * random.normal(size=clean.shape)
    )
    tuned = max(
        (denoise_tv_chambolle(noisy, w) for w in np.geomspace(0.05, 1, 12)),
        key=lambda u: array_psnr(u, clean),
    )
    results = {
        "noisy": noisy,
        "scikit-image's TV, tuned": tuned,
        "vx.denoise, no settings": vx.denoise(noisy),
    }
    figure = Figure((12, 3.4), dpi=85, layout="constrained")
    *panels, last = figure.subplots(1, 4)
    for axes, (name, u) in zip(panels, results.items(), strict=True):
        _show(axes, u, f"{name}: {array_psnr(u, clean):.1f} dB", vmax=0.9)
    _show(last, clean, "without noise", vmax=0.9)
    figure.savefig(PICTURES / "correlated.png")


def reports():
    """NASA's Hubble Deep Field, which is in the public domain, with white noise."""
    clean = samples.hubble_deep_field()[300:500, 400:640].mean(2)
    noisy = np.random.default_rng(0).normal(clean, 12)
    for name, result in {"blur": ndimage.gaussian_filter(noisy, 2), "ours": vx.denoise(noisy)}.items():
        vx.assess(noisy, result).plot().savefig(PICTURES / f"report-{name}.png", dpi=75)


def preserve():
    points = np.zeros((128, 192))
    points[16::32, 16::32] = np.linspace(25, 100, 6)
    spots = ndimage.gaussian_filter(points, 1.2)
    clean = spots * points.max() / spots.max()
    blotches = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=clean.shape), 0.8)
    noisy = clean + 10 * blotches / blotches.std()
    results = {
        "noisy": noisy,
        "preserve=False": vx.denoise(noisy, preserve=False),
        "no settings": vx.denoise(noisy),
        "without noise": clean,
    }
    figure = Figure((12, 2.4), dpi=90, layout="constrained")
    for axes, (name, u) in zip(figure.subplots(1, 4), results.items(), strict=True):
        _show(axes, u, name, vmin=-20, vmax=90)
    figure.savefig(PICTURES / "preserve.png")


@torch.no_grad()
def vexnet():
    model, figure = fitted("vexnet2"), Figure((11, 3.4), dpi=90, layout="constrained")
    for step, row in zip((0, 4, 8), figure.subplots(3, 12), strict=True):
        layer = model.layers[step]
        w = layer.weights(torch.float32)
        strongest = (w.analysis * w.synthesis).sum(1).argsort(descending=True)
        row[0].set_ylabel(f"step {step + 1}")
        for axes, kernel in zip(row, _kernels(layer)[strongest], strict=False):
            axes.imshow(kernel, cmap="RdBu_r", vmin=-kernel.abs().max(), vmax=kernel.abs().max())
            axes.set(xticks=[], yticks=[])
    figure.suptitle("The twelve strongest filters of three steps")
    figure.savefig(PICTURES / "filters.png")
    layer, maps = model.layers[2], list(model.states(_noisy(), SIGMA))[2].maps["p_per_filter"][0, 0]
    kernels, figure = (
        _kernels(layer),
        Figure((11, 3), dpi=85, layout="constrained"),
    )
    for axes, i in zip(
        panels := figure.subplots(1, 4), maps.std((1, 2)).argsort(descending=True), strict=False
    ):
        shown, inset = (
            axes.imshow(maps[i], vmin=0, vmax=2),
            axes.inset_axes((0, 0.76, 0.24, 0.24), xticks=[], yticks=[]),
        )
        inset.imshow(kernels[i], cmap="RdBu_r", vmin=-kernels[i].abs().max(), vmax=kernels[i].abs().max())
        axes.set(xticks=[], yticks=[])
    figure.colorbar(shown, ax=panels, label="exponent p(x)", shrink=0.85)
    figure.suptitle("Step 3: the exponent maps of four filters (inset)")
    figure.savefig(PICTURES / "exponents.png")


def _wall():
    """scikit-image's brick wall, which is in the public domain (CC0), at a third of its size."""
    wall = Image.fromarray(samples.brick()).resize((170, 170), Image.Resampling.LANCZOS)
    return pil_to_tensor(wall)[None] / 255


def _crystal():
    """Bright and faint columns of atoms, at a slant. One faint column is missing."""
    places = np.indices((170, 170)).transpose(1, 2, 0) - (50, 85)
    cells = places @ np.array([[0.082, 0.012], [-0.012, 0.082]])

    def columns(centre):
        return np.exp(-np.square((cells - centre + 0.5) % 1 - 0.5).sum(-1) / 0.02)

    is_vacancy = (np.abs(cells) < 0.5).all(-1)
    faint = columns((0, 0)) * ~is_vacancy + columns((0.5, 0)) + columns((0, 0.5))
    return torch.tensor(0.3 + 0.45 * columns((0.5, 0.5)) + 0.15 * faint).float()[None, None]


@torch.no_grad()
def repeated():
    figure = Figure((12, 6.5), dpi=85, layout="constrained")
    rows = figure.subplots(2, 4)
    for row, clean in zip(rows, (_crystal(), _wall()), strict=True):
        (x,) = corrupt([clean], SIGMA)
        results = {"noisy": x} | {name: fitted(name)(x, SIGMA) for name in ("vexnet2", "vexnet3")}
        titled = {f"{name}: {array_psnr(u, clean):.1f} dB": u for name, u in results.items()}
        for axes, (title, u) in zip(row, (titled | {"without noise": clean}).items(), strict=True):
            _show(axes, u[0, 0, 10:90, 45:125], title, vmin=0.25, vmax=0.7)
    for axes in rows[0, 2:]:
        axes.plot(40, 40, "o", color="red", fillstyle="none", markersize=18)
    figure.savefig(PICTURES / "repeated.png")


def drawn_on():
    """The derivative of one pixel of the result by each pixel of the input, as a mean over draws of noise."""
    clean = _wall()
    row, column = 84, 80
    draws = [x.requires_grad_() for x in corrupt([clean] * 48, SIGMA)]
    figure = Figure((11, 3.6), dpi=90, layout="constrained")
    first, *panels = figure.subplots(1, 3)
    _show(first, clean[0, 0], "the pixel", vmin=0.25, vmax=0.75)
    first.plot(column, row, "o", color="red", fillstyle="none", markersize=10)
    for axes, name in zip(panels, ("vexnet2", "vexnet3"), strict=True):
        model = fitted(name)
        slopes = torch.cat([torch.autograd.grad(model(x, SIGMA)[0, 0, row, column], x)[0] for x in draws])
        title = f"what {name} drew on"
        shown = _show(axes, slopes.mean((0, 1)), title, cmap="RdBu_r", vmin=-0.004, vmax=0.004)
    figure.colorbar(shown, ax=panels, label="weight of each input pixel", extend="both", shrink=0.9)
    figure.savefig(PICTURES / "drawn-on.png")


if __name__ == "__main__":
    main(steps, correlated, reports, preserve, vexnet, repeated, drawn_on)
