"""The files of a package, and its description."""

import hashlib
import re
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import torch
import yaml
from PIL import Image
from torch import Tensor, nn

import torchvex
from torchvex import scenes
from torchvex._files import atomic, require
from torchvex.core.networks import can_take_sigma
from torchvex.core.spec import ModelSpec
from torchvex.export import model_card, programs, standalone
from torchvex.models.registry import is_ours
from torchvex.pipeline import overlap
from torchvex.pipeline.job import Request, Settings
from torchvex.pipeline.planning import plan

_FORMAT_VERSION = "0.5.9"  # that which ilastik 1.4.2 reads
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


def _file(path: Path) -> dict[str, str]:
    return {"source": path.name, "sha256": hashlib.sha256(path.read_bytes()).hexdigest()}


def _tensors(folder: Path, channels: int, halos: list[int]) -> dict[str, list]:
    from torchvex.export.image_only import INPUT, OUTPUT

    by_letter = dict(zip("zyx"[-len(halos) :], halos, strict=True))
    given = {letter: {"size": {"min": 2 * halo + _STEP, "step": _STEP}} for letter, halo in by_letter.items()}
    returned = {
        letter: {"halo": halo, "size": {"tensor_id": INPUT, "axis_id": letter}}
        for letter, halo in by_letter.items()
    }

    def described(name: str, space: dict[str, dict]) -> list:
        axes = [
            {"type": "batch"},
            {"type": "channel", "channel_names": [f"channel{index}" for index in range(channels)]},
            *({"type": "space", "id": letter, **sizes} for letter, sizes in space.items()),
        ]
        return [{"id": name, "axes": axes, "test_tensor": _file(folder / f"{name}.npy")}]

    return {"inputs": described(INPUT, given), "outputs": described(OUTPUT, returned)}


def _weights(folder: Path, onnx_opset: int) -> dict[str, dict]:
    """Return ONNX for deepImageJ, and a state dict for ilastik."""
    state_dict = _file(folder / "weights.pt") | {
        "architecture": _file(folder / "denoiser.py") | {"callable": standalone.CLASS},
        "pytorch_version": torch.__version__.partition("+")[0],
    }
    onnx = _file(folder / "weights.onnx") | {"opset_version": onnx_opset, "parent": "pytorch_state_dict"}
    return {"pytorch_state_dict": state_dict, "onnx": onnx}


def write(
    model: nn.Module, name: str, path: Path, channels: int | None, volume: bool, overwrite: bool
) -> None:
    """`name` is the shipped model's, or its file's path."""
    if path.suffix != ".zip":
        raise ValueError(f"a BioImage.IO package is a .zip, so it cannot be {path}")
    for module in ("onnxscript", "onnxruntime"):
        require(module, "bioimageio")
    from torchvex.export import image_only, opset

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
        program = image_only.program_of(model, channels, dimensions == 3)
        standalone.write(program, folder / "denoiser.py", folder / "weights.pt")
        result = image_only.write_onnx(program, noisy, folder / "weights.onnx")
        np.save(folder / f"{image_only.INPUT}.npy", noisy.numpy())
        np.save(folder / f"{image_only.OUTPUT}.npy", result.numpy())
        _draw_cover(noisy, result, folder / "cover.png")
        words = model_card.documentation(title, spec, can_take_sigma(model), max(halos), terms)
        (folder / "README.md").write_text(words, encoding="utf-8")
        (folder / "TERMS.txt").write_text(terms, encoding="utf-8")
        # Files are named by plain strings where older readers need that. The terms are no SPDX licence.
        description = {
            "type": "model",
            "format_version": _FORMAT_VERSION,
            "name": title,
            "description": f"Removes {model_card.noise_in_words(spec)}, in the image's own units.",
            "authors": [{"name": "The torchvex authors"}],
            "cite": [{"text": _PAPER, "doi": _PAPERS_DOI}],
            "documentation": "README.md",
            "covers": ["cover.png"],
            "attachments": [_file(folder / "TERMS.txt")],
            "tags": ["denoising", f"{dimensions}d", "onnx", "pytorch"],
            "version": torchvex.__version__,
            "weights": _weights(folder, opset.WANTED),
            **_tensors(folder, channels, halos),
        }
        (folder / "rdf.yaml").write_text(yaml.safe_dump(description, sort_keys=False), encoding="utf-8")
        with (
            atomic(path, overwrite) as temporary,
            zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as package,
        ):
            for file in sorted(folder.iterdir()):
                package.write(file, file.name)
