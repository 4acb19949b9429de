import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from helpers import FORMATS, NAMES, close, lift
from PIL import Image

import torchvex as vx
from torchvex.core.state import SIGMA_REF
from torchvex.models.catalogue import WEIGHTS


def test_every_shipped_file_is_listed_and_opens_by_that_name():
    listed = vx.list_pretrained()
    assert listed[: len(NAMES)] == NAMES
    assert set(listed) == {path.stem for path in WEIGHTS.iterdir()}
    for name in listed[len(NAMES) :]:
        model, tag = name.rsplit("-", 1)
        x = torch.rand(1, 1, 6, 7)
        assert torch.equal(
            vx.create_model(name, pretrained=True)(x), vx.create_model(model, pretrained=tag)(x)
        )


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("camera", "vexnet-camera"),
        ("camera2", "vexnet2-camera"),
        ("correlated", "vexnet2-any"),
        ("any", "vexnet2-3d"),
    ],
)
def test_a_stored_kind_of_noise_keeps_its_meaning(label, name):
    assert vx.load(FORMATS / f"v2/for-{label}.safetensors").spec.noise == vx.create_model(name).spec.noise


@pytest.mark.parametrize("path", sorted(FORMATS.glob("v*/*.safetensors")), ids=str)
def test_files_of_every_format_still_give_their_results(path):
    x = torch.arange(30.0).sin().view(1, 1, 5, 6) / 8
    close(
        vx.load(path)(x, SIGMA_REF).flatten(),
        torch.tensor(json.loads(path.with_suffix(".json").read_text())),
        1e-4,
    )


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
        ({"format": "4"}, "upgrade torchvex"),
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
    ("name", "most"), [("vexnet-small", 16_000), ("vexnet2", 100_000), ("vexnet2-color", 100_000)]
)
def test_parameter_budgets(name, most):
    assert sum(p.numel() for p in vx.create_model(name, pretrained=True).parameters()) <= most


@pytest.mark.parametrize("name", NAMES)
def test_a_state_dict_gives_the_same_output_or_does_not_load(name):
    shipped, new = vx.create_model(name, pretrained=True), vx.create_model(name)
    x = lift(name, torch.rand(1, 3, 9, 10))
    if name in ("nonstandard", "hybrid", "pq-laplace", "kirchhoff"):  # they ship with fewer steps
        with pytest.raises(RuntimeError, match="Missing key"):
            new.load_state_dict(shipped.state_dict())
    else:
        new.load_state_dict(shipped.state_dict())
        assert torch.equal(new(x), shipped(x))


def test_a_loaded_bound_is_saved(tmp_path):
    shipped, new, x = (
        vx.create_model("dmttv", pretrained=True),
        vx.create_model("dmttv"),
        torch.rand(1, 1, 9, 9),
    )
    new.load_state_dict(shipped.state_dict())
    vx.save(new, tmp_path / "m.safetensors")
    assert torch.equal(vx.load(tmp_path / "m.safetensors")(x), shipped(x))


def test_loading_leaves_the_callers_state_dict_alone():
    state = {key: value for key, value in vx.MTTV().state_dict().items() if key.endswith(".raw")}
    keys = list(state)
    vx.MTTV().load_state_dict(state)
    assert list(state) == keys


def saved(path, name, options=None, **weights):
    """A new model's file, with other options in its metadata, and some weights filled with a number."""
    tensors = vx.create_model(name).state_dict()
    for ending, value in weights.items():
        next(tensor for key, tensor in tensors.items() if key.endswith(ending)).fill_(value)
    safetensors.torch.save_file(
        tensors, path, {"format": "2", "model": name, "kwargs": json.dumps(options or {})}
    )
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("dmttv", {"steps": 10**9}),
        ("dmttv", {"steps": 10**9, "tied": True}),
        ("dmttv", {"scales": 10**9}),
        ("dmttv", {"scale_max": 1e9}),
        ("dmttv", {"channels": 10**9}),
        ("kirchhoff", {"outer": 30_000, "inner": 30_000}),
        ("kirchhoff", {"tolerance": float("nan")}),
        ("vexnet", {"steps": 10**9}),
        ("vexnet", {"hidden": 10**9}),
    ],
    ids=str,
)
def test_absurd_options_are_refused_at_once(tmp_path, name, options):
    with pytest.raises(ValueError, match=r"m\.safetensors cannot be used"):
        vx.load(saved(tmp_path / "m.safetensors", name, options))


@pytest.mark.parametrize(
    ("name", "weights"),
    [("dmttv", {"raw": torch.nan}), ("vexnet", {"mix": torch.inf}), ("dmttv", {"_extra_state": 1e9})],
    ids=str,
)
def test_weights_that_give_no_image_are_refused(cli, name, weights):
    Image.new("L", (8, 8), 100).save("in.png")
    status, _, error = cli(
        "denoise", "in.png", "-o", "out.png", "--model", saved("m.safetensors", name, **weights)
    )
    assert status == 1
    assert "m.safetensors cannot be used" in error
    assert not Path("out.png").exists()


def test_many_tied_steps_still_load(tmp_path):
    vx.save(vx.HybridDiffusion(steps=1_000_000, tied=True), tmp_path / "m.safetensors")
    assert vx.load(tmp_path / "m.safetensors").steps == 1_000_000


@pytest.mark.parametrize(
    ("name", "successor"),
    [("vexnet", "vexnet2"), ("vexnet-color", "vexnet2-color"), ("vexnet-camera", "vexnet2-camera")],
)
def test_retired_weights_name_their_successor_and_their_shape_still_loads(name, successor, tmp_path):
    x = torch.rand(1, 3, 12, 12)
    for ask in (
        lambda: vx.create_model(name, pretrained=True),
        lambda: vx.denoise(x[0, 0], model=name),
        lambda: vx.Prefiltered(torch.nn.Identity(), name),
    ):
        with pytest.raises(ValueError, match=f"successor, '{successor}'"):
            ask()
    own = vx.create_model(name, steps=2)
    vx.save(own, tmp_path / "own.safetensors")
    assert torch.equal(vx.load(tmp_path / "own.safetensors")(x, 0.1), own(x, 0.1))
