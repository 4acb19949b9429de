"""The pictures of the README and the manual. The photograph is in the public domain."""

import numpy as np
import tifffile
import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from skimage import data as samples
from torchvision.transforms.v2.functional import pil_to_tensor

import torchvex as vx
from benchmarks.common import DATA, PICTURES, SIGMA, array_psnr, fitted, main
from benchmarks.movies import Movie
from torchvex.evaluation.added_noise import corrupt


def _noisy():
    photograph = Image.open(cbook.get_sample_data("grace_hopper.jpg")).convert("L")
    return corrupt([pil_to_tensor(photograph)[None, :, 70:330, 130:390] / 255], SIGMA)[0]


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


def confocal():
    """Bert Nitzsche and Robert Haase's stack of a grid, CC BY. Its voxels are 0.125 × 0.022 × 0.022 µm."""
    stack = tifffile.imread(DATA / "real/confocal-3d/grid.tif")
    raw, result = stack[10], vx.denoise(stack, spacing=(0.125, 0.022, 0.022), dtype="float32")[10]
    figure = Figure((12.5, 3.2), dpi=85, layout="constrained")
    *panels, profile = figure.subplots(1, 4, width_ratios=(1, 1, 1, 1.4))
    _show(panels[0], raw, "raw slice", vmax=7)
    _show(panels[1], result, "denoised", vmax=7)
    _show(panels[2], raw - result, "removed", vmin=-3.5, vmax=3.5)
    panels[0].plot([100, 100 + 1 / 0.022], [142, 142], color="yellow", linewidth=4)
    panels[0].text(123, 137, "1 µm", color="yellow", ha="center", size=12, weight="bold")
    across = 0.022 * np.arange(raw.shape[1])
    profile.plot(across, raw[75], color="0.7", label="one raw row")
    profile.plot(across, result[75], color="C3", label="that row, denoised")
    profile.plot(across, raw.mean(0), "k:", label="mean of all raw rows")
    profile.set(xlabel="µm", ylabel="counts", ylim=(0, 10))
    profile.legend(frameon=False, loc="upper left", fontsize=9)
    figure.savefig(PICTURES / "confocal.png")


def series():
    """Indian Pines is by Baumgardner, Biehl and Landgrebe, CC BY 3.0. The movie is simulated."""
    cube = np.load(DATA / "series/indian_pines.npy")[::2].astype(np.float32)
    cube = (cube - cube.min((1, 2), keepdims=True)) / np.ptp(cube, axis=(1, 2), keepdims=True)
    noisy = np.random.default_rng(0).normal(cube, 0.1)
    movie = Movie(photons=2, seed=7)
    rows = [
        ("band", cube, noisy, vx.denoise(noisy, channel_axis=0), 30, (40, 40), 1),
        (
            "frame",
            movie.clean,
            movie.noisy,
            vx.denoise(movie.noisy, time_axis=0),
            movie.onsets[4, 0],
            (32, 32),
            5,
        ),
    ]
    figure = Figure((11, 5.4), dpi=85, layout="constrained")
    for (*panels, curve), row in zip(figure.subplots(2, 3, width_ratios=(1, 1, 2.4)), rows, strict=True):
        member, clean, before, after, index, (y, x), brightest = row
        for axes, name, values in zip(panels, ("noisy", "denoised"), (before, after), strict=True):
            _show(axes, values[index], f"one {member}, {name}", vmax=brightest)
            axes.plot(x, y, "r+")
        curve.plot(before[:, y, x], color="0.75", label="noisy")
        curve.plot(after[:, y, x], color="C3", label="denoised")
        curve.plot(clean[:, y, x], "k:", label="without noise")
        curve.set(xlabel=member, title="the marked pixel")
    figure.legend(*curve.get_legend_handles_labels(), loc="outside lower right", ncols=3, frameon=False)
    figure.savefig(PICTURES / "series.png")


def report():
    """NASA's Hubble Deep Field, which is in the public domain, with white noise."""
    noisy = np.random.default_rng(0).normal(samples.hubble_deep_field()[300:500, 400:640].mean(2), 12)
    vx.assess(noisy, ndimage.gaussian_filter(noisy, 2)).plot().savefig(PICTURES / "report-blur.png", dpi=75)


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


if __name__ == "__main__":
    main(confocal, series, steps, report, preserve, repeated)
