"""The tables of the MTTV paper, and its Figures 6, 8 and 9."""

import itertools
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchvex as vx
from benchmarks.common import PICTURES, SIGMA, images
from benchmarks.papers import filters, shapes
from benchmarks.papers.scans import Trial, small_images
from benchmarks.tables import publish
from torchvex.evaluation.scores import scores_of

AS_PUBLISHED = {"normalize": "minmax", "temperature": 0}
# The flows with a variable exponent, at their own constants. Short steps make a stop precise.
_VARIABLE_EXPONENTS = {
    "VAREG": ("nonstandard", {"form": "convex", "tau": 0.2, "fidelity": 0}),
    "IGEDV": ("igedv", {"tau": 0.5}),
    "ATVDC": ("atvdc", {"tau": 0.2}),
    "LAADE": ("laade", {"tau": 0.005}),
    "α(x)-PM": ("alpha-pm", {"tau": 0.2}),
    "D-α(x)-PM": ("alpha-pm", {"tau": 0.2, "dynamic": True}),
    "MTTV": ("mttv", AS_PUBLISHED),
    "D-MTTV": ("dmttv", AS_PUBLISHED),
}
# Each flow's model, the option that is scanned, where that scan starts, and its other options.
_TUNED_FLOWS = {
    "GCDD": ("gcdd", "contrast", 0.04, {"tau": 0.5}),
    "PM": ("perona-malik", "contrast", 0.05, {"tau": 0.5}),
    "NCD": ("ncd", "contrast", 0.02, {"tau": 0.2}),
    "RAD": ("rad", "contrast", 0.35, {"tau": 0.3}),
    "ATV": ("atv", "k", 0.1, {"tau": 0.02}),
    "FPDE": ("fpde", "contrast", 0.3, {}),
    "GTV": ("gauss-tv", "threshold", 5.0, {"tau": 2.0}),
    "MTTV, best k": ("mttv", "k", 0.05, AS_PUBLISHED),
    "D-MTTV, best k": ("dmttv", "k", 0.05, AS_PUBLISHED),
}


def mttv() -> None:
    trial = Trial.of(images("Set12")[9][None], 30)
    results = [
        ("Tikhonov, best stop", 19.87, trial.best_stop("heat", tau=0.04)),
        ("TV, best weight", 25.57, trial.best_tv()),
        ("D-MTTV as published, best stop", 29.07, trial.best_stop("dmttv", **AS_PUBLISHED)),
        ("D-MTTV at our defaults, best stop", "–", trial.best_stop("dmttv")),
        ("`dmttv`, fitted", "–", trial.fitted("dmttv")),
    ]
    rows = [[label, published, trial.psnr(u)] for label, published, u in results]
    publish("paper-mttv", ["Boat, σ = 30", "published", "here"], rows)


@torch.no_grad()
def _convergence(trial: Trial) -> None:
    flows = {"GCDD": ("gcdd", {})} | {label: _VARIABLE_EXPONENTS[label] for label in ("ATVDC", "D-MTTV")}
    figure = Figure((7, 4), dpi=90, layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel="step", ylabel="change in one step (NSDE)")
    for label, (name, options) in flows.items():
        model = vx.create_model(name, steps=50, tied=True, **options)
        iterates = [trial.noisy, *(state.u for state in model.states(trial.noisy, SIGMA))]
        changes = [vx.metrics.nsde(new, old).mean() for old, new in itertools.pairwise(iterates)]
        best = int(np.argmax([trial.psnr(u) for u in iterates[1:]]))
        (line,) = axes.plot(range(1, len(iterates)), changes, label=label)
        axes.plot(best + 1, changes[best], "o", color=line.get_color())
    axes.legend(title="a dot marks the best PSNR")
    figure.savefig(PICTURES / "convergence.png")


def mttv_measures() -> None:
    """Its Tables III and IV, and its Figure 8."""
    trial = Trial.of(small_images(), 30)
    results = {"TV": trial.best_tv()}
    results |= {
        label: trial.best_stop(name, **options) for label, (name, options) in _VARIABLE_EXPONENTS.items()
    }
    results["`dmttv`, fitted"] = trial.fitted("dmttv")
    rows = []
    for label, u in results.items():
        scores = scores_of(u.clamp(0, 1), trial.clean, trial.noisy)
        decibels = (scores[key].mean().item() for key in ("psnr", "edge_psnr", "isnr"))
        rows.append([label, *decibels, f"{scores['mssim'].mean():.3f}"])
    header = ["Set12's seven 256² images, σ = 30", "PSNR", "edge PSNR", "ISNR", "SSIM"]
    publish("paper-mttv-measures", header, rows)
    _convergence(trial)


def _tuned_flow(trial: Trial, name: str, option: str, start: float, options: dict) -> Tensor:
    return trial.best_weight(lambda value: trial.best_stop(name, **options, **{option: value}), start, 1.5)


def _level_lines(results: dict[str, Tensor]) -> None:
    figure = Figure((14, 7.2), dpi=80, layout="constrained")
    panels = figure.subplots(3, 6).flatten()
    for axes, (label, u) in zip(panels, results.items(), strict=False):
        axes.imshow(u[0, 0], cmap="gray", vmin=0, vmax=1)
        axes.contour(u[0, 0], np.arange(0.075, 1, 0.1), colors="tab:orange", linewidths=0.4)
        axes.set_title(label.replace("`", ""))
    for axes in panels:
        axes.set_axis_off()
    figure.savefig(PICTURES / "shapes.png")


def mttv_shapes() -> None:
    """Its Table I and Figure 6."""
    trial = Trial.of(shapes.shapes(), 30)
    x = trial.noisy
    tv2_4 = partial(vx.create_model, "tv2-4", inner=10)
    results = {
        "BLF": trial.best_weight(partial(filters.bilateral, x), 0.3),
        "NLM": trial.best_weight(partial(filters.non_local_means, x, sigma=trial.sigma), 0.08),
        "LYNF": trial.best_weight(partial(filters.yaroslavsky_regression, x), 0.4),
        "TV": trial.best_tv(),
        "TV2&4": trial.best_weight(lambda weight: tv2_4(fidelity=weight)(x, SIGMA), 10),
        "TGV": trial.best_weight(partial(filters.tgv, x), 1.0),
        **{label: _tuned_flow(trial, *flow) for label, flow in _TUNED_FLOWS.items()},
        "ATVDC": trial.best_stop("atvdc", tau=0.2),
        "D-MTTV as published": trial.best_stop("dmttv", **AS_PUBLISHED),
        "`dmttv`, fitted on photographs": trial.fitted("dmttv"),
    }
    rows = []
    for label, u in sorted(results.items(), key=lambda item: -trial.psnr(item[1])):
        clipped = u.clamp(0, 1)
        similarity = vx.metrics.mssim(clipped, trial.clean).item()
        rows.append([label, f"{similarity:.3f}", vx.metrics.snr(clipped, trial.clean).item(), trial.psnr(u)])
    publish("paper-mttv-shapes", ["generated shapes, σ = 30", "SSIM", "SNR", "PSNR"], rows)
    _level_lines(results)


def mttv_edges() -> None:
    """Its Figure 9."""
    levels = 10, 15, 20, 25
    trials = [Trial.of(shapes.shapes(), level) for level in levels]
    figure = Figure((9, 4), dpi=90, layout="constrained")
    axes = figure.add_subplot(xlabel="σ (grey levels)", ylabel="edge PSNR (dB)", xticks=levels)
    for label, (name, options) in _VARIABLE_EXPONENTS.items():
        results = [trial.best_stop(name, **options).clamp(0, 1) for trial in trials]
        scores = [vx.metrics.edge_psnr(u, trials[0].clean).item() for u in results]
        axes.plot(levels, scores, "o-", label=label, linewidth=3 if label == "D-MTTV" else 1)
    figure.legend(loc="outside right center")
    figure.savefig(PICTURES / "edges.png")
