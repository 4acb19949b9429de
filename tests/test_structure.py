"""Callers learn what a model can do from what it declares."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import BANKS, COLOUR, NAMES, fitted, plan_of

import torchvex as vx
from torchvex.models.module_spec import spec_of
from torchvex.ops.filter_bank.layout import Footprint

NOISES = {
    "mttv-gamma": vx.noise.Gamma(),
    "vexnet2-camera": vx.noise.Camera(),
    "vexnet2-any": vx.noise.Correlated(),
    "vexnet2-3d": vx.noise.Auto(),
}
PACKAGE = Path(vx.__file__).parent


def files_with(pattern):
    return {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if re.search(pattern, path.read_text("utf-8"))
    }


def test_no_attribute_is_probed():
    assert not files_with(r"\b(getattr|hasattr)\(")


def test_only_models_imports_a_model_class():
    importers = files_with(
        r"import .*\b(MTTV|VexNet|Kirchhoff|HybridDiffusion|NonstandardDiffusion|PQLaplace)\b"
    )
    assert importers == {"models/catalogue.py"}


def test_one_file_uses_pytorchs_private_api():
    assert files_with(r"(?<!\")torch(\.\w+)*\._[a-zA-Z]") == {"ops/torch_private.py"}


@pytest.mark.parametrize("name", NAMES)
def test_the_spec_of_each_name(name):
    spec = spec_of(fitted(name))
    assert spec.dimensions == ((3,) if name == "vexnet2-3d" else (2,) if name in BANKS else (2, 3))
    assert spec.channels == (3 if name in COLOUR else None)
    assert spec.noise == NOISES.get(name, vx.noise.White())
    assert spec.tiles == (name != "mttv-gamma")
    assert bool(spec.export_obstacle) == (name in ("kirchhoff", "biharmonic", "tv2-4", "vexnet3"))


def test_a_model_means_the_same_by_name_as_a_module_and_as_a_file(tmp_path):
    image, model = np.random.default_rng(0).normal(size=(3, 64, 64)), fitted("vexnet2-camera")
    vx.save(model, tmp_path / "m.safetensors")
    assert {
        plan_of(image, model=m).noise.kind for m in ("vexnet2-camera", model, tmp_path / "m.safetensors")
    } == {"camera"}


def test_a_plain_part_can_refuse_tiles():
    class Global(torch.nn.Module):
        per_image = True

        def forward(self, state):
            return 1 + state.u / state.u.amax()

    with pytest.raises(ValueError, match="whole image"):
        vx.denoise(np.ones((40, 40)), 0.1, vx.MTTV(exponent=Global()), tile=16)


def test_a_footprint_in_three_dimensions():
    offsets = Footprint(dimensions=3, color=False, ring=4).offsets(0)
    assert offsets[:27] == [tuple(np.subtract(cell, 1)) for cell in np.ndindex(3, 3, 3)]
    assert offsets[27:] == [(-4, 0, 0), (0, -4, 0), (0, 0, -4), (0, 0, 4), (0, 4, 0), (4, 0, 0)]


def test_only_the_commands_print():
    sources = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    printing = {path.parent.name for path, text in sources.items() if re.search(r"^ *print\(", text, re.M)}
    assert printing == {"cli", "training"}
