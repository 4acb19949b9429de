"""Real noise, with no truth and no repeats in the fit. The truth only scores it, on the same frames."""

import shutil
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import torchvex as vx
from benchmarks.common import DATA, array_psnr
from benchmarks.own_data import noise2void
from benchmarks.own_data.command import fit
from benchmarks.tables import publish
from torchvex import io
from torchvex.data import folders
from torchvex.io import pairs

MINUTES = 10
INSTRUMENTS = {"widefield": "WideField", "confocal": "Confocal", "two-photon": "TwoPhoton"}


def _psnr(results, files, channels):
    clean = [folders.images(path, channels, 2)[0] for path, _ in files]
    return float(np.mean([array_psnr(np.clip(y, 0, 1), x) for y, x in zip(results, clean, strict=True)]))


def _noisy(files, channels):
    return [folders.images(path, channels, 2)[0].numpy() for _, path in files]


def _adapted(files, channels, *words):
    """The PSNR with no settings and after the fit, and the fit's verdict."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        frames = Path(folder, "frames")
        frames.mkdir()
        for _, path in files:
            shutil.copy(path, frames)
        fitted = fit(Path(folder, "run"), "--data.noisy", frames, *words)
        scores = [
            _psnr(
                [vx.denoise(x, None, model, channel_axis=0) for x in _noisy(files, channels)], files, channels
            )
            for model in (None, fitted.model)
        ]
    return [*scores, f"{fitted.gain:+.2f}"]


def of_instrument(name):
    files = pairs.match(DATA / "FMD/gt", DATA / "FMD/raw")
    return [pair for pair in files if io.stem(pair[1]).startswith(INSTRUMENTS[name])]


def adapted_on(name):
    files = of_instrument(name)
    return [name, len(files), *_adapted(files, 1, "--trainer.max_time", f"00:00:{MINUTES}:00")]


def peer_on(name):
    files = of_instrument(name)
    return _psnr(noise2void.denoised(_noisy(files, 1), MINUTES), files, 1)


def fmd():
    rows = [adapted_on(name) for name in INSTRUMENTS]
    counts, *scores = np.transpose([row[1:4] for row in rows])
    rows.append(["all", int(counts.sum()), *(float(np.average(one, weights=counts)) for one in scores), "–"])
    peer = [peer_on("widefield") if find_spec("careamics") else "not run", *["not run"] * len(INSTRUMENTS)]
    header = ["FMD", "frames", "no settings", "adapted", "its verdict", "Noise2Void"]
    publish("own-fmd", header, [[*row, one] for row, one in zip(rows, peer, strict=True)])
