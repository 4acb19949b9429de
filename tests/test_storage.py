import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from helpers import NAMES, close

import torchvex as vx

FORMATS = Path(__file__).parent / "formats"


def test_every_model_is_shipped_with_a_config():
    assert vx.list_pretrained() == NAMES
    assert all((Path(__file__).parents[1] / "configs" / f"{name}.yaml").exists() for name in NAMES)


@pytest.mark.parametrize("path", sorted(FORMATS.glob("v*/*.safetensors")), ids=str)
def test_files_of_every_format_still_give_their_results(path):
    x = torch.arange(30.0).sin().view(1, 1, 5, 6) / 8
    close(vx.load(path)(x).flatten(), torch.tensor(json.loads(path.with_suffix(".json").read_text())), 1e-4)


def test_a_class_with_options_round_trips(tmp_path):
    model, x = (
        vx.MTTV(steps=3, tied=True, update_every=2, scale_max=5.0, channels=2, frozen=["k"]).double(),
        torch.rand(1, 2, 9, 9).double(),
    )
    for parameter in model.parameters():
        parameter.data += torch.rand(2)
    vx.save(model, tmp_path / "m.safetensors")
    loaded = vx.load(tmp_path / "m.safetensors")
    assert torch.equal(loaded(x), model(x))
    assert not loaded.describe()["k"].requires_grad


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({"format": "2"}, "upgrade torchvex"),
        (None, "not a torchvex model"),
        ({"format": "1", "model": "os.system", "kwargs": "{}"}, "unknown model"),
        ({"format": "1", "model": "tv", "kwargs": "{}"}, "do not fit"),
    ],
)
def test_foreign_files_are_refused(tmp_path, metadata, message):
    safetensors.torch.save_file({"w": torch.ones(1)}, tmp_path / "m.safetensors", metadata)
    with pytest.raises(ValueError, match=message):
        vx.load(tmp_path / "m.safetensors")


def test_a_swapped_part_is_not_saved(tmp_path):
    model = vx.MTTV()
    model.exponents[0] = torch.nn.Identity()
    with pytest.raises(ValueError, match="state_dict"):
        vx.save(model, tmp_path / "m.safetensors")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options", [{"steps": 7}, {"k": 0.2}, {"scale_rule": "separate"}, {"dynamic": False}, {"tied": True}]
)
def test_pretrained_refuses_options_that_it_was_not_fitted_with(options):
    with pytest.raises(ValueError, match="pretrained=False"):
        vx.create_model("dmttv", pretrained=True, **options)
    assert vx.create_model("dmttv", pretrained=True, steps=5, dynamic=True).steps == 5


@pytest.mark.parametrize(
    ("name", "most"), [("vexnet", 55_000), ("vexnet-small", 16_000), ("vexnet-color", 67_000)]
)
def test_parameter_budgets(name, most):
    assert sum(p.numel() for p in vx.create_model(name, pretrained=True).parameters()) <= most
