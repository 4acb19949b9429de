"""Varied calls of `denoise`, `assess` and `torchvex fit`, whose outputs are on record in `outputs.json`.

After a change that is meant to alter them, run this file to write the record again, and read its diff.
"""

import contextlib
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import dask.array
import numpy as np
import safetensors
import tifffile
import torch
from helpers import scene
from pictures import blurred_noise, cells, discs, spots
from scipy import ndimage

import torchvex as vx
from torchvex.cli import main

RECORD = Path(__file__).with_name("outputs.json")
SAMPLES = 24


class Network(torch.nn.Module):
    """It takes no σ, and so works only in the units that it was fitted in."""

    def __init__(self):
        super().__init__()
        self.convolution = torch.nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate")
        self.convolution.weight.data.fill_(1 / 9)
        self.convolution.bias.data.zero_()

    def forward(self, x):
        return self.convolution(x)


def photograph(side, seed=0):
    grey = scene(side, side, seed=seed)[0].numpy()
    return 255 * grey[..., None] * [1.0, 0.9, 0.8]


def with_faulty_pixels(random):
    image = random.normal(1000 + discs(96, 96), 5).astype(np.uint16)
    image[40:44] = 65535
    image[[10, 70, 80], [20, 30, 85]] = 1900
    return image


def mosaic(random):
    gains = np.tile([[0.5, 1.0], [1.0, 0.3]], (64, 64))
    return random.poisson(4 * discs(128, 128) * gains).astype(np.uint16)


def with_alpha(random):
    colours = random.normal(photograph(96), 12).clip(0, 255)
    return np.dstack([colours, np.full((96, 96), 255)]).astype(np.uint8)


def with_holes(random):
    image = random.normal(discs(80, 96), 10).astype(np.float32)
    image[20:26, 30:50] = np.nan
    return image


def magnitudes(random):
    signal = np.pad(discs(72, 72), 28)
    return np.hypot(random.normal(signal, 8), random.normal(0, 8, signal.shape))


STAINS = np.stack([discs(80, 80, seed=seed) - 60 for seed in range(3)])
STARS = 20 * spots((96, 96), [(20, 20), (50, 70), (75, 30)], 1.2)
RAMP = np.linspace(2, 20, 96)[None]
LAST = {"channel_axis": -1}
IMAGES = {
    "white": (lambda r: r.normal(discs(96, 96), 15).astype(np.float32), {}),
    "faint, in 8 bits": (lambda r: r.normal(discs(96, 96), 2).astype(np.uint8), {}),
    "faint spots": (lambda r: r.normal(STARS, 4), {}),
    "a large offset": (lambda r: r.normal(1e9 + discs(64, 64), 10), {}),
    "photons": (lambda r: (100 + 4 * r.poisson(discs(160, 160) / 2 - 28)).astype(np.uint16), {}),
    "starved photons": (lambda r: r.poisson(0.6 * cells(160, 160)).astype(np.float32), {}),
    "correlated": (lambda r: discs(128, 128) + 10 * blurred_noise(r, (128, 128), 0.8), {}),
    "speckle": (lambda r: cells(128, 128) * r.gamma(4, 1 / 4, (128, 128)), {"noise": "speckle"}),
    "gamma": (lambda r: discs(64, 64) * r.gamma(9, 1 / 9, (64, 64)), {"model": "mttv-gamma"}),
    "rician": (magnitudes, {"noise": "rician"}),
    "a photograph": (lambda r: r.normal(photograph(96), 15), LAST),
    "a camera": (
        lambda r: photograph(96) + 6 * blurred_noise(r, (96, 96, 3), 0.7),
        LAST | {"noise": "camera"},
    ),
    "stains": (lambda r: r.normal(STAINS, [[[4]], [[8]], [[16]]]), {"channel_axis": 0}),
    "stains together": (
        lambda r: r.normal(STAINS, [[[4]], [[8]], [[16]]]),
        {"channel_axis": 0, "joint": True},
    ),
    "alpha": (with_alpha, LAST),
    "grey as colour": (lambda r: np.dstack([r.normal(discs(64, 64), 10)] * 3), LAST),
    "a colour model on grey": (lambda r: r.normal(discs(64, 64), 10), {"model": "vexnet2-color"}),
    "a mosaic": (mosaic, {}),
    "faulty pixels": (with_faulty_pixels, {}),
    "holes and a mask": (with_holes, {"mask": np.indices((80, 96))[1] > 12}),
    "a map of sigma": (lambda r: r.normal(discs(64, 96), RAMP), {"sigma": RAMP, "model": "dmttv"}),
    "half strength": (lambda r: r.normal(discs(64, 64), 10), {"strength": 0.5, "preserve": False}),
    "too low a sigma": (lambda r: r.normal(discs(64, 64), 10), {"sigma": 0.1}),
    "a volume": (lambda r: r.normal(discs(16, 48, 40), 15), {"spacing": (1, 1, 3)}),
    "a volume by planes": (lambda r: r.normal(discs(20, 32, 32), 15), {"model": "vexnet2"}),
    "a movie": (lambda r: r.poisson([30 * cells(48, 48)] * 8).astype(np.float32), {"time_axis": 0}),
    "frames apart": (lambda r: r.normal([discs(48, 48)] * 4, 9), {"time_axis": 0, "joint": False}),
    "a batch": (lambda r: r.normal(STAINS, [[[4]], [[8]], [[16]]]), {"batch_axis": 0}),
    "tiles": (lambda r: r.poisson(40 * cells(150, 170)).astype(np.uint8), {"tile": 96}),
    "lazy": (lambda r: dask.array.asarray(r.normal(discs(150, 170), 10)), {"tile": 96}),
    "a network": (lambda r: r.normal(discs(64, 64), 10), {"model": Network()}),
}
ASSESSED = ("white", "photons", "a photograph", "a volume", "faint spots")


def _write(folder, images):
    Path(folder).mkdir()
    for index, image in enumerate(images):
        photometric = "rgb" if image.shape[-1] == 3 else "minisblack"
        tifffile.imwrite(f"{folder}/scene{index}.tif", image.astype(np.float32), photometric=photometric)


def write_folders():
    random = np.random.default_rng(0)
    clean = [discs(96, 96, seed=seed) for seed in range(3)]
    _write("clean", clean)
    _write("white", [random.normal(one, 12) for one in clean])
    _write("photons", [8 * random.poisson(one / 8) for one in clean])
    _write("correlated", [one + 10 * blurred_noise(random, one.shape, 0.8) for one in clean])
    _write("repeats", [random.normal([one] * 4, 12) for one in clean])
    _write("colour", [random.normal(photograph(96, seed), 12) for seed in range(2)])


RECIPE = "--data.generated 4 --data.crop [32,32] --data.batch_size 2"
FITS = {
    "generated scenes": f"--config dmttv {RECIPE}",
    "a recipe": f"--config vexnet2-camera {RECIPE}",
    "a recipe for volumes": "--config vexnet2-3d --data.generated 3 --data.crop [8,24,24]",
    "clean images": "--config dmttv --data.root clean",
    "white noise alone": "--data.noisy white",
    "photons alone": "--data.noisy photons",
    "correlated noise alone": "--data.noisy correlated",
    "colour alone": "--data.noisy colour",
    "a physical model on noise alone": "--config dmttv --data.noisy white",
    "pairs": "--data.noisy photons --data.clean clean",
    "repeats": "--data.repeats repeats",
    "a network on pairs": "--model.network frozen_cases.Network --data.noisy white --data.clean clean",
}


def _digest(values):
    """Return a few of the values, and their mean and size."""
    flat = np.asarray(values, float).ravel()
    flat = flat[np.isfinite(flat)]
    chosen = np.random.default_rng(0).choice(flat, SAMPLES)
    size = np.sqrt(np.mean(flat**2))
    return {"size": float(f"{size:.6g}"), "values": [float(f"{one:.5g}") for one in [flat.mean(), *chosen]]}


def image_of(name):
    return IMAGES[name][0](np.random.default_rng(0))


def denoised(name):
    image = image_of(name)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = np.asarray(vx.denoise(image, **IMAGES[name][1]))
    removed = np.asarray(image, float) - result
    return _digest(removed) | {"text": [str(result.dtype), *(str(one.message) for one in said)]}


def assessed(name):
    image = image_of(name)
    options = IMAGES[name][1]
    blurred = ndimage.gaussian_filter(image.astype(float), 2.5, axes=(0, 1))
    found = vx.assess(image, blurred, **options)
    return _digest([found.removed, found.lost.mean()]) | {"text": [found.noise, found.model, *found.problems]}


def fitted(name):
    """Return the losses of five steps, and those of validation. It needs the folders of `write_folders`."""
    out = Path("runs", name)
    words = [*FITS[name].split(), "--trainer.max_steps=5", "--trainer.log_every_n_steps=1", "--out", str(out)]
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        assert main(["fit", *words, "--verdict", "false", "--intervals", "false"]) == 0
    losses = [line.split()[1::3] for line in printed.getvalue().splitlines() if line.startswith("val_loss")]
    with safetensors.safe_open(out / "model.safetensors", "np") as file:
        facts = [file.metadata().get(key, "") for key in ("model", "noise", "value_range")]
    logged = np.genfromtxt(out / "logs/version_0/metrics.csv", delimiter=",", names=True)["loss"]
    of_steps = logged[np.isfinite(logged)].round(5).tolist()
    return {"text": facts, "losses": [*of_steps, *(float(one.strip(")")) for one in losses[0])]}


def everything():
    found = {f"denoise: {name}": denoised(name) for name in IMAGES}
    found |= {f"assess: {name}": assessed(name) for name in ASSESSED}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_folders()
        return found | {f"fit: {name}": fitted(name) for name in FITS}


if __name__ == "__main__":
    lines = [f"{json.dumps(key)}: {json.dumps(one, ensure_ascii=False)}" for key, one in everything().items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
