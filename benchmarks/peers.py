"""Quality against time for other denoisers and ours, on the same images."""

import tempfile
import warnings
from functools import partial

import bm3d
import cv2
import deepinv
import numpy as np
import onnxruntime
import SimpleITK as sitk
import torch
from matplotlib.figure import Figure
from medpy.filter import anisotropic_diffusion

from benchmarks.common import PICTURES, SIGMA, fitted, images, main, on_arrays, psnr, race, tv
from benchmarks.dncnn import DnCNN
from benchmarks.speed import photograph
from benchmarks.tables import publish

OURS = "dmttv", "nonstandard", "hybrid", "pq-laplace", "kirchhoff", "vexnet-small", "vexnet2", "vexnet2-large"
# BSD68 at σ = 25, as their authors give it.
PUBLISHED = {"BM3D": 28.57, "DnCNN": 29.23, "DnCNN, ONNX Runtime": 29.23}
# These labels go to the left of their dots.
LEFT = "dmttv", "nonstandard", "scikit-image TV", "DeepInverse TV", "vexnet-small", "vexnet2", "vexnet2-large"


def _itk(conductance, count):
    return on_arrays(
        lambda x: sitk.GetArrayFromImage(
            sitk.GradientAnisotropicDiffusion(sitk.GetImageFromArray(x), 0.125, conductance, 1, count)
        )
    )


def _opencv(h):
    return on_arrays(
        lambda x: cv2.fastNlMeansDenoising(np.uint8((x * 255).round().clip(0, 255)), None, h, 5, 13) / 255
    )


def _medpy(kappa, count):
    return on_arrays(lambda x: anisotropic_diffusion(x, count, kappa, 0.15, option=2))


def _deepinv(weight):
    # With these steps it converges in ten iterations; its defaults need many more.
    return lambda x, sigma=None: deepinv.models.TVDenoiser(tau=0.3, rho=1.5, n_it_max=10)(x, weight)


def _in_onnx_runtime(network, x):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        plain = network.to(memory_format=torch.contiguous_format)
        torch.onnx.export(plain, (x,), f"{folder}/a.onnx", input_names=["x"], verbose=False)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(f"{folder}/a.onnx", options)
    return lambda x, sigma: session.run(None, {"x": x.numpy()})


def _tuned(candidates):
    crops = [x[:, 100:196, 100:196] for x in images("validation")[::4]]
    return max(candidates, key=lambda model: psnr(model, crops))


@torch.no_grad()
def peers():
    cv2.setNumThreads(1)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    profile = bm3d.BM3DProfile()
    profile.num_threads = 1
    network = DnCNN().eval()
    methods = {
        "scikit-image TV": tv(0.07),
        "MedPy": _tuned(_medpy(k, n) for k in (0.05, 0.08, 0.12) for n in (4, 6, 9, 13)),
        "SimpleITK": _tuned(_itk(c, n) for c in (1.5, 2.5, 4, 6, 10) for n in (2, 3, 4, 7)),
        "DeepInverse TV": _tuned(map(_deepinv, (0.065, 0.08, 0.095))),
        "OpenCV NLM": _tuned(map(_opencv, (21, 24, 25.5, 27, 30))),
        "BM3D": on_arrays(lambda x: bm3d.bm3d(x, SIGMA, profile)),
        "DnCNN": lambda x, sigma: network(x),
        "DnCNN, ONNX Runtime": _in_onnx_runtime(DnCNN().eval().model, photograph()),
    } | {name: fitted(name) for name in OURS}
    quality = {name: PUBLISHED.get(name) or psnr(model, images("BSD68")) for name, model in methods.items()}
    seconds = race(*(partial(model, photograph(), SIGMA) for model in methods.values()), rounds=2)
    times = {name: t * 1e3 for name, t in zip(methods, seconds, strict=True)}
    rows = [
        [
            f"`{name}`" if name in OURS else name,
            f"{quality[name]:.2f}" + ", published" * (name in PUBLISHED),
            f"{t:,.0f}",
        ]
        for name, t in sorted(times.items(), key=lambda item: item[1])
    ]
    publish("peers", ["method", "PSNR (dB)", "time (ms)"], rows)
    _draw(quality, times)


def _draw(quality, times):
    figure = Figure((8.5, 5.5), dpi=100, layout="constrained")
    axes = figure.add_subplot(
        xscale="log",
        xlabel="milliseconds for a 481×321 image, on one CPU thread",
        ylabel="PSNR (dB) on BSD68 at σ = 25",
    )
    groups = {
        "torchvex": (OURS, {"color": "C3"}),
        "others, measured here": (
            [name for name in quality if name not in (*OURS, *PUBLISHED)],
            {"color": "C0"},
        ),
        "others, with their published PSNR": (PUBLISHED, {"facecolor": "none", "edgecolor": "C0"}),
    }
    for label, (names, style) in groups.items():
        axes.scatter([times[name] for name in names], [quality[name] for name in names], label=label, **style)
    for name, value in quality.items():
        offset, side = ((-6, -3), "right") if name in LEFT else ((6, -3), "left")
        offset = (-6, -13) if "ONNX" in name else offset  # beside the other DnCNN
        axes.annotate(name, (times[name], value), offset, textcoords="offset points", ha=side, fontsize=9)
    axes.legend(loc="lower right")
    axes.set_xlim(3, 3e4)
    figure.savefig(PICTURES / "psnr-time.png")


if __name__ == "__main__":
    main(peers)
