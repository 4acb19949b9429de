"""`denoise` with no settings on real instruments' data. Nothing was tuned on FMD or on the test volumes."""

import warnings
from collections import Counter

import numpy as np
import tifffile
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import torchvex as vx
from benchmarks.common import DATA, SIGMA, array_psnr, images, main
from benchmarks.tables import publish
from torchvex import io

TV_WEIGHTS = 0.01, 0.02, 0.035, 0.06, 0.1, 0.16, 0.25, 0.4


def _microscope(noisy, clean):
    """The PSNR of the frame, of TV at its best weight for this very image, and of ours."""
    tv = max(array_psnr(denoise_tv_chambolle(noisy, weight=weight), clean) for weight in TV_WEIGHTS)
    return array_psnr(noisy, clean), tv, array_psnr(vx.denoise(noisy).clip(0, 1), clean)


def fmd():
    noisy, clean = ([x[0].numpy() for x in images(f"FMD/{side}")] for side in ("raw", "gt"))
    scores = np.array(list(map(_microscope, noisy, clean)))
    kinds = np.array([vx.estimate_noise(x).kind for x in noisy])
    instruments = np.array([path.name.split("_")[0] for path in io.find(DATA / "FMD/raw")])
    groups = {"confocal": "Confocal", "two-photon": "TwoPhoton", "widefield": "WideField", "all": instruments}
    rows = []
    for name, prefix in groups.items():
        members = instruments == prefix
        found = ", ".join(f"{count} {kind}" for kind, count in Counter(kinds[members]).most_common())
        rows.append([name, int(members.sum()), *scores[members].mean(0).tolist(), found])
    publish("fmd", ["FMD", "images", "noisy", "TV, tuned on each", "no settings", "noise found"], rows)


def _gains(results, frames):
    """In dB, against the mean of the other frames; and with that mean's noise taken out of both errors."""
    others = (frames.sum(0) - frames) / (len(frames) - 1)
    before, after = (np.mean((x - others) ** 2, (1, 2)) for x in (frames, results))
    of_others = before / len(frames)
    return [float(np.mean(10 * np.log10((before - own) / (after - own)))) for own in (0, of_others)]


def two_photon():
    frames = np.float32(tifffile.imread(DATA / "real/two-photon/movie.tif"))
    blurs = (ndimage.gaussian_filter(frames, (0, width, width)) for width in (1, 1.5, 2, 2.5, 3, 4, 6))
    rows = [
        ["a Gaussian blur, at its best width", *max(_gains(blurred, frames) for blurred in blurs)],
        ["no settings, each frame alone", *_gains(vx.denoise(frames, batch_axis=0), frames)],
    ]
    publish("two-photon", ["gain (dB)", "against the mean of the others", "without that mean's noise"], rows)


def scans():
    rows = []
    for name, stored in np.load(DATA / "volumes/test.npz").items():
        clean = stored / 255
        noisy = np.float32(clean + np.random.default_rng(0).normal(0, SIGMA, clean.shape))
        choices = [(SIGMA, "dmttv-3d"), (SIGMA, "vexnet2"), (SIGMA, None), (None, None)]
        rows.append([f"`{name}`", *(array_psnr(vx.denoise(noisy, *c).clip(0, 1), clean) for c in choices)])
    header = ["80³, σ = 25", "`dmttv-3d`", "`vexnet2` on three sets of planes", "`vexnet2-3d`", "no settings"]
    publish("scans", header, rows)


def untouched():
    rows = []
    for name, channels in (("BSD68", 1), ("CBSD68", 3), ("Set12", 1)):
        photographs = [x.numpy() for x in images(name, channels)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            changes = [255 * np.std(vx.denoise(x, channel_axis=0) - x) for x in photographs]
        rows.append([name, *np.quantile(changes, [0.5, 0.9, 1]).tolist(), len(caught)])
    publish("untouched", ["clean images", "median change", "90th percentile", "largest", "warnings"], rows)


if __name__ == "__main__":
    main(fmd, two_photon, scans, untouched)
