"""Whether fits agree on the papers' parameters, and whether each term earns its place."""

import json
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

import torchvex as vx
from benchmarks.common import DATA, SIGMA, images, main, psnr
from benchmarks.tables import publish
from torchvex import scenes
from torchvex.evaluation.added_noise import corrupt
from torchvex.models.intervals import attached_to
from torchvex.training import Denoiser, Images, Interval
from train.experiments import BSDS, briefly, fit

_EXPONENT = {"k": "k", "alpha": "α", "beta": "β", "scale_min": "smallest scale", "scale_max": "largest scale"}
_STARTS = {
    "the paper's values": {"k": 0.05, "alpha": 2.0, "beta": 2.0},
    "k 0.0005, α 300, β 0.7": {"k": 5e-4, "alpha": 300.0, "beta": 0.7, "scale_min": 0.6, "scale_max": 3.0},
    "k 0.2, α 20, β 6": {"k": 0.2, "alpha": 20.0, "beta": 6.0, "scale_min": 2.0, "scale_max": 3.0},
}
_ONE_SCALE = {"scales": 1, "scale_min": 1.5, "frozen": ["scale_max"]}
_SCALE_CHOICES = {
    "one scale": _ONE_SCALE,
    "a range, by the largest λ₊ (eq. 13)": {},
    "one scale, normalised": _ONE_SCALE | {"scale_normalized": True},
    "a range, normalised": {"scale_normalized": True},
    "a range, by the largest p (remark 5)": {"scale_rule": "exponent"},
}
_NEAR_THE_OPTIMUM = {"k": 0.005, "alpha": 60.0, "tau": 2.0, "contrast": 0.004}


def _option_words(options: dict) -> list[str]:
    """Return the arguments that change these of a recipe's options, and keep its others."""
    return [f"--model.options.{key}={json.dumps(value)}" for key, value in options.items()]


def _cell(interval: Interval) -> str:
    extent = f"{interval.low:.3g} to {interval.high:.3g}" if interval.is_determined else "not determined"
    return f"{interval.value:.3g} ({extent})"


def starts() -> None:
    """Fit `dmttv` by its own recipe, from three starts and with three seeds."""
    rows = []
    for seed, (label, options) in enumerate(_STARTS.items()):
        words = *_option_words(options), "--seed_everything", seed, "--data.seed", seed
        model = vx.load(fit("dmttv", *BSDS, *words, "--intervals=true"))
        found = attached_to(model)
        rows.append([label, *(_cell(found.of(name)) for name in _EXPONENT), psnr(model, images("BSD68"))])
    publish("starts", ["start", *_EXPONENT.values(), "BSD68"], rows)


def recovery() -> None:
    """Fit all of `dmttv`'s parameters to the results of a model that has the paper's values."""
    truth = vx.create_model("dmttv")
    noisy = corrupt([torch.stack([x[:, 128:192, 128:192] for x in images("validation")])], SIGMA)[0]
    with torch.no_grad():
        examples = [(x, y, SIGMA) for x, y in zip(noisy, truth(noisy, SIGMA), strict=True)]
    rows = [["true values", *(f"{truth.describe()[name][0]:.3g}" for name in _EXPONENT)]]
    for start in ((0.2, 6.0, 0.7, 0.6, 5.0), (0.01, 0.7, 5.0, 2.0, 3.0)):
        torch.manual_seed(0)
        module = Denoiser("dmttv", dict(zip(_EXPONENT, start, strict=True)), loss=_log_error)
        briefly(module, DataLoader(examples, batch_size=8, shuffle=True), max_steps=1500)
        values = (f"{module.model.describe()[name][0]:.3g}" for name in _EXPONENT)
        rows.append([f"fitted from {', '.join(f'{value:g}' for value in start)}", *values])
    publish("recovery", ["", *_EXPONENT.values()], rows)


def _log_error(result: Tensor, target: Tensor) -> Tensor:
    """The default loss has a floor, far below which these errors lie."""
    return (result - target).square().mean().log()


def _fine_and_coarse(seed: int) -> Tensor:
    """Return a scene ``(1, 192, 192)`` of large, faint, soft shapes, with patches of small and sharp ones."""
    generator = torch.Generator().manual_seed(seed)
    coarse = vx.calculus.gaussian(scenes.dead_leaves((192, 192), generator, 1, 40)[None], 2.5)
    large = scenes.dead_leaves((768, 768), generator, 1, 3000)[None]
    fine = torch.nn.functional.avg_pool2d(large, 4)
    is_fine = vx.calculus.gaussian(torch.randn(coarse.shape, generator=generator), 16.0) > 0
    return fine.where(is_fine, 0.25 + coarse / 2)[0]


def _scale_range(model: vx.Unrolled) -> str:
    low, high = (model.describe()[name][0].item() for name in ("scale_min", "scale_max"))
    return (
        f"{model.exponents[0].scale_min():.2g}"
        if model.exponents[0].scales == 1
        else f"{low:.2g} to {high:.2g}"
    )


def scale_ranges() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(60):
            np.save(Path(folder, f"{seed}.npy"), _fine_and_coarse(seed)[0].numpy())
        sets = [
            (Path(folder), [_fine_and_coarse(seed) for seed in range(100, 120)]),
            (DATA / "BSDS500", images("validation")),
        ]
        rows = []
        for label, options in _SCALE_CHOICES.items():
            cells = []
            for root, held_out in sets:
                module = Denoiser("dmttv", _NEAR_THE_OPTIMUM | options, lr=0.2)
                briefly(module, Images(root, crop=(96, 96), batch_size=4), max_steps=600)
                cells += [psnr(module.model, held_out), _scale_range(module.model)]
            rows.append([label, *cells])
    publish(
        "scale-ranges", ["", "fine and coarse scenes", "their scales", "photographs", "their scales"], rows
    )


def terms() -> None:
    """Fit two models by their recipes, with and without the term that their papers are about."""
    variants = {
        "kirchhoff": {
            "γ learned, as shipped": None,
            "γ = 1, as in the paper": {"gamma": 1.0, "frozen": ["gamma"]},
            "no fourth-order term": {"gamma": 1e-9, "frozen": ["gamma"]},
        },
        "pq-laplace": {
            "q(x) learned, as shipped": None,
            "q = 0, which is TV": {"k2": 0.0, "frozen": ["k1", "k2"]},
        },
    }
    for name, own in variants.items():
        rows = []
        for label, options in own.items():
            changes = _option_words(options or {})
            model = vx.load(fit(name, *BSDS, *changes)) if changes else vx.create_model(name, pretrained=True)
            rows.append([label, psnr(model, images("BSD68"))])
        publish(f"terms-{name}", [f"`{name}`, fitted", "BSD68, σ = 25"], rows)


if __name__ == "__main__":
    main(starts, recovery, scale_ranges, terms)
