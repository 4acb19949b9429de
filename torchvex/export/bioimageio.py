"""The files of a package, and its description through `bioimageio.spec`."""

import re
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from torchvex import scenes
from torchvex._files import atomic, require
from torchvex.core.networks import can_take_sigma
from torchvex.core.spec import ModelSpec
from torchvex.export import model_card, programs
from torchvex.models.registry import is_ours
from torchvex.pipeline import overlap
from torchvex.pipeline.job import Request, Settings
from torchvex.pipeline.planning import plan

_TEST_SIDE = 64  # of what is left inside the halo
_SIGMA = 0.08
_COVER_SIDE = 128
_STEP = 16  # between the sizes that it offers
_PAPER = (
    "Baravdish and others, Extension of p-Laplace operator for image denoising: one of torchvex's sources"
)
_PAPERS_DOI = "10.1007/978-3-319-55795-3_9"


def _halos(model: nn.Module, channels: int, dimensions: int) -> list[int]:
    images = np.zeros((1, channels, *[_TEST_SIDE] * dimensions), np.float32)
    return overlap.measure(plan(Request(images, _SIGMA), Settings.create(model, device="cpu")).plans[0])


def _noisy(spec: ModelSpec, channels: int, space: list[int]) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    clean = 0.2 + 0.6 * scenes.dead_leaves(tuple(space), generator, channels=channels)
    low, high = spec.value_range or (0, 1)
    return low + (high - low) * (clean[None] + _SIGMA * torch.randn(clean.shape, generator=generator))


def _draw_cover(noisy: Tensor, result: Tensor, path: Path) -> None:
    """The middle of each, side by side."""
    planes = [x[0, 0, x.shape[2] // 2] if x.ndim == 5 else x[0, 0] for x in (noisy, result)]
    shown = torch.cat([plane[:_COVER_SIDE, :_COVER_SIDE] for plane in planes], 1)
    grey = 255 * (shown - shown.min()) / (shown.max() - shown.min())
    Image.fromarray(grey.byte().numpy()).resize(
        (4 * _COVER_SIDE, 2 * _COVER_SIDE), Image.Resampling.NEAREST
    ).save(path)


def _tensors(v: Any, folder: Path, noisy: Tensor, halos: list[int]) -> dict[str, list]:
    """`v` is the module of the specification's version."""
    from torchvex.export.image_only import INPUT, OUTPUT

    channels = v.ChannelAxis(channel_names=[f"channel{index}" for index in range(noisy.shape[1])])
    letters = "zyx"[-len(halos) :]
    given = [
        v.SpaceInputAxis(id=letter, size=v.ParameterizedSize(min=2 * halo + _STEP, step=_STEP))
        for letter, halo in zip(letters, halos, strict=True)
    ]
    returned = [
        v.SpaceOutputAxisWithHalo(id=letter, halo=halo, size=v.SizeReference(tensor_id=INPUT, axis_id=letter))
        for letter, halo in zip(letters, halos, strict=True)
    ]

    def described(kind: Any, name: str, space: list) -> list:
        test = v.FileDescr(source=folder / f"{name}.npy")
        return [kind(id=name, axes=[v.BatchAxis(), channels, *space], test_tensor=test)]

    return {
        "inputs": described(v.InputTensorDescr, INPUT, given),
        "outputs": described(v.OutputTensorDescr, OUTPUT, returned),
    }


def write(
    model: nn.Module, name: str, path: Path, channels: int | None, volume: bool, overwrite: bool
) -> None:
    """`name` is the shipped model's, or its file's path."""
    if path.suffix != ".zip":
        raise ValueError(f"a BioImage.IO package is a .zip, so it cannot be {path}")
    library = require("bioimageio.spec", "bioimageio")
    for module in ("onnxscript", "onnxruntime"):
        require(module, "bioimageio")
    from torchvex.export import image_only, opset

    v = require("bioimageio.spec.model.v0_5", "bioimageio")
    spec = programs.exportable_spec(model)
    channels = channels or spec.channels or 1
    dimensions = 3 if volume or 2 not in spec.dimensions else 2
    model(
        programs.example_like(channels, dimensions == 3), *[_SIGMA] * can_take_sigma(model)
    )  # for its own message
    halos = [max(halo, spec.stride) for halo in _halos(model, channels, dimensions)]
    inner = [_STEP, _TEST_SIDE, _TEST_SIDE][-dimensions:]
    noisy = _noisy(spec, channels, [side + 2 * halo for side, halo in zip(inner, halos, strict=True)])
    title = "torchvex " + re.sub(r"[^A-Za-z0-9_-]", "-", Path(name).stem)[:50]
    terms = model_card.SHIPPED_TERMS if is_ours(name) else model_card.OWN_TERMS
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        result = image_only.write(model, noisy, folder / "weights.onnx")
        np.save(folder / f"{image_only.INPUT}.npy", noisy.numpy())
        np.save(folder / f"{image_only.OUTPUT}.npy", result.numpy())
        _draw_cover(noisy, result, folder / "cover.png")
        words = model_card.documentation(title, spec, can_take_sigma(model), max(halos), terms)
        (folder / "README.md").write_text(words, encoding="utf-8")
        (folder / "TERMS.txt").write_text(terms, encoding="utf-8")
        description = v.ModelDescr(
            name=title,
            description=f"Removes {model_card.noise_in_words(spec)}, in the image's own units.",
            authors=[v.Author(name="The torchvex authors")],
            cite=[v.CiteEntry(text=_PAPER, doi=_PAPERS_DOI)],
            license=v.FileDescr(source=folder / "TERMS.txt"),
            documentation=v.FileDescr(source=folder / "README.md"),
            covers=[v.FileDescr(source=folder / "cover.png")],
            tags=["denoising", f"{dimensions}d", "onnx"],
            version=metadata.version("torchvex"),
            weights=v.WeightsDescr(
                onnx=v.OnnxWeightsDescr(source=folder / "weights.onnx", opset_version=opset.WANTED)
            ),
            **_tensors(v, folder, noisy, halos),
        )
        with atomic(path, overwrite) as temporary:
            library.save_bioimageio_package(description, output_path=temporary)
