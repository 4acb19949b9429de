"""The warnings, `assess` and `preserve`: what they find, and what they cost."""

import warnings

import numpy as np
from scipy import ndimage

import torchvex as vx
from benchmarks.common import SIGMA, array_psnr, images, main
from benchmarks.tables import publish
from torchvex.evaluation.added_noise import corrupt

SPOT_WIDTHS = 0.6, 1.2, 2.5


def _planes(name):
    return [x[0].numpy() for x in images(name)]


def _noisy_bsd68():
    return [x[0].numpy() for x in corrupt(images("BSD68"), SIGMA)]


def _warns(image, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        vx.denoise(image, **options)
    return bool(said)


def alarms():
    fmd = images("FMD/raw")
    sets = {
        "BSD68, σ = 25": [x[None] for x in _noisy_bsd68()],
        "FMD": [x.numpy() for x in fmd],
        "FMD, in and out as 8 bits": [(255 * x).round().byte().numpy() for x in fmd],
        "PolyU/test": [x.numpy() for x in images("PolyU/test/noisy", 3)],
    }
    rows = [[name, len(some), sum(_warns(x, channel_axis=0) for x in some)] for name, some in sets.items()]
    publish("alarms", ["data", "images", "with a warning"], rows)


def verdicts():
    denoisers = {
        "`denoise`": vx.denoise,
        "a Gaussian blur of 2 pixels": lambda x: ndimage.gaussian_filter(x, 2),
        "a 3×3 median": lambda x: ndimage.median_filter(x, 3),
        "nothing": lambda x: x,
    }
    phrases = "signal is missing", "noise is left", "almost nothing was removed"
    rows = []
    for name, denoiser in denoisers.items():
        found = [vx.assess(x, denoiser(x)) for x in _noisy_bsd68()[::2]]
        said = [" ".join(one.problems) for one in found]
        counts = [sum(phrase in one for one in said) for phrase in phrases]
        rows.append([name, float(np.median([one.removed for one in found])), *counts, said.count("")])
    publish("verdicts", ["34 results of", "removed (σ)", *phrases, "no problem"], rows)


def _spots(width, errors):
    """Each is so many standard errors of its matched filter, in white noise of σ = 1."""
    points = np.zeros((256, 256))
    points[16::32, 16::32] = 1
    spots = ndimage.gaussian_filter(points, width)
    return errors * spots / np.linalg.norm(spots[:32, :32])


def _kept(signal, noise, preserve):
    """The share of the signal, by least squares, that adding it to the input adds to the result."""
    with_it, without = (vx.denoise(x, preserve=preserve) for x in (noise + signal, noise))
    return float(((with_it - without) * signal).sum() / (signal**2).sum())


def preserve():
    noise = np.random.default_rng(0).normal(100, 1, (256, 256))
    pairs = list(zip(_noisy_bsd68(), _planes("BSD68"), strict=True))
    rows = []
    for is_on in (False, True):
        shares = [
            " / ".join(f"{_kept(_spots(width, errors), noise, is_on):.0%}" for width in SPOT_WIDTHS)
            for errors in (5, 7, 10)
        ]
        scores = [array_psnr(vx.denoise(x, preserve=is_on).clip(0, 1), clean) for x, clean in pairs]
        rows.append([f"`preserve={is_on}`", *shares, float(np.mean(scores))])
    publish("preserve", ["", "spots of 5 standard errors", "of 7", "of 10", "BSD68, σ = 25 (dB)"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main(alarms, verdicts, preserve)
