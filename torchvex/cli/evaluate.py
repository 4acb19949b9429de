"""``torchvex evaluate``."""

import json
import math
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchvex import io
from torchvex.api import pictures
from torchvex.api.arrays import denoise
from torchvex.cli.shared import model_of
from torchvex.core.networks import can_take_sigma
from torchvex.evaluation import repeats
from torchvex.evaluation.added_noise import means, score
from torchvex.evaluation.scores import scores_by_strips
from torchvex.io import pairs
from torchvex.models import network_files
from torchvex.models.loading import loaded, pick_device
from torchvex.noise import names
from torchvex.noise.kinds import Gamma, White
from torchvex.pipeline import run as running
from torchvex.pipeline.job import Settings
from torchvex.pipeline.planning import plan
from torchvex.report import table

Row = dict[str, object]


def _as_json(rows: list[Row]) -> str:
    def finite(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps([{key: finite(value) for key, value in row.items()} for row in rows], indent=2)


def _as_table(rows: list[Row]) -> str:
    cells = [
        [
            f"{value:.4g}" if isinstance(value, float) else "–" if value is None else value
            for value in row.values()
        ]
        for row in rows
    ]
    return table([list(rows[0]), *cells])


def _size(model: nn.Module | None) -> int | None:
    return None if model is None else sum(parameter.numel() for parameter in model.parameters())


def _runnable(model: nn.Module | None, noise: str, device: torch.device) -> Callable[[Tensor, float], Tensor]:
    """Return the model as a function. It is told σ only for kinds that this one number describes."""
    if model is None:
        return lambda x, sigma: denoise(x, batch_axis=0, channel_axis=1, device=device)
    if names.resolve(noise) not in (White(), Gamma()):
        return lambda x, sigma: denoise(
            x, None, model, batch_axis=0, channel_axis=1, noise=noise, device=device
        )
    return model if can_take_sigma(model) else lambda x, sigma: model(x)


def _with_added_noise(
    arguments: Namespace, models: dict[str, nn.Module | None], device: torch.device
) -> list[Row]:
    if not all(0 < sigma < math.inf for sigma in arguments.sigma):
        raise ValueError(f"each --sigma must be positive, not {arguments.sigma}")
    images = [x for path in io.find(arguments.data) for x in io.unit_range(io.read(path))]
    rows: list[Row] = []
    for name, model in models.items():
        for sigma in arguments.sigma:
            scores = score(
                _runnable(model, arguments.noise, device),
                images,
                sigma / 255,
                arguments.noise,
                arguments.batch_size,
                device,
            )
            rows.append(
                {"model": name, "sigma": sigma, "images": len(images), "parameters": _size(model), **scores}
            )
    return rows


def _on_pair(settings: Settings, clean_path: Path, noisy_path: Path) -> tuple[dict[str, Tensor], float]:
    """Return the scores of a pair's images, and the seconds that they took."""
    truth = io.read(clean_path)
    picture = io.read(noisy_path)
    clean = np.asarray(truth.images())
    noisy = np.asarray(picture.images())
    if clean.shape != noisy.shape:
        raise ValueError(f"{noisy_path} differs in size from {clean_path}; crop each pair alike")
    began = time.perf_counter()
    job = plan(replace(pictures.request(picture), dtype=np.dtype("float32")), settings)
    result = np.asarray(running.run(job).images())
    seconds = time.perf_counter() - began
    scaled = io.to_unit_range(clean)

    def strip(rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        found, wanted, given = (scaled(images[..., rows, :]) for images in (result, clean, noisy))
        return found.clamp(0, 1), wanted, given

    return scores_by_strips(strip, clean.shape), seconds


def _on_real_pairs(
    arguments: Namespace, models: dict[str, nn.Module | None], device: torch.device
) -> list[Row]:
    files = pairs.match(arguments.clean, arguments.noisy)
    rows: list[Row] = []
    for name, model in models.items():
        settings = Settings.create(model, device=device)
        scores, seconds = zip(*(_on_pair(settings, *pair) for pair in files), strict=True)
        count = sum(len(one["psnr"]) for one in scores)
        rows.append(
            {
                "model": name,
                "images": count,
                "parameters": _size(model),
                **means(scores),
                "seconds": sum(seconds) / count,
            }
        )
    return rows


def _on_repeats(arguments: Namespace, models: dict[str, nn.Module | None], device: torch.device) -> list[Row]:
    scenes = repeats.scenes(arguments.repeats)
    return [
        {
            "model": name,
            "parameters": _size(model),
            **repeats.scores(scenes, model, device),
        }
        for name, model in models.items()
    ]


def _model(name: str, arguments: Namespace, device: torch.device) -> nn.Module | None:
    if name == "auto":
        return None
    is_own = arguments.network and network_files.is_state_dict(Path(name))
    return loaded(model_of(name, arguments.network) or name if is_own else name, device).module


def run(arguments: Namespace) -> None:
    ways = {("data",): _with_added_noise, ("noisy", "clean"): _on_real_pairs, ("repeats",): _on_repeats}
    given = tuple(flag for flag in ("data", "noisy", "clean", "repeats") if vars(arguments)[flag])
    if given not in ways:
        raise ValueError("give either --data, or both --noisy and --clean, or --repeats")
    device = pick_device(arguments.device)
    models = {name: _model(name, arguments, device) for name in arguments.models}
    rows = ways[given](arguments, models, device)
    print(_as_json(rows) if arguments.json else _as_table(rows))
