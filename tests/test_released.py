"""What commit 752cbd5 offered still holds. Its record is never written again."""

import json
from pathlib import Path

import pytest
import released
import safetensors.torch
import yaml
from helpers import close

import torchvex as vx

FORMAT = Path(__file__).parent / "formats/v1"
SIGNATURES, FLAGS, STATE_DICTS = (
    json.loads((FORMAT / "released" / f"{name}.json").read_text())
    for name in ("signatures", "flags", "state-dicts")
)
RESULTS = safetensors.torch.load_file(FORMAT / "released/results.safetensors")
NAMES = [name for name in STATE_DICTS if " " not in name]
every = pytest.mark.parametrize("name", NAMES)


def test_every_name_is_listed():
    assert len(NAMES) == 28
    assert set(NAMES) <= set(vx.list_models()) & set(vx.list_pretrained())


@every
def test_default_construction(name):
    model = released.new(name)
    assert {key: list(p.shape) for key, p in model.named_parameters()} == STATE_DICTS[name]
    assert [key for key, _ in model.named_parameters()] == list(STATE_DICTS[name])  # optimisers count on it
    close(released.output(model), RESULTS[f"{name} new"], 2e-5)


@every
def test_shipped_weights(name):
    close(released.output(vx.create_model(name, pretrained=True)), RESULTS[f"{name} shipped"], 2e-5)


def test_shipped_weights_for_deblurring():
    close(released.output(vx.create_model("hybrid", pretrained="deblur")), RESULTS["hybrid deblur"], 2e-5)


@every
def test_a_state_dict_loads(name):
    model = vx.create_model(name)
    model.load_state_dict(released.made_up_state(STATE_DICTS[name]))
    close(released.output(model), RESULTS[f"{name} loaded"], 2e-5)


@pytest.mark.parametrize("name", [name for name in NAMES if f"{name} shipped" in STATE_DICTS])
def test_the_state_dict_of_shipped_weights_loads(name):
    model = vx.create_model(name, pretrained=True)
    for parameter in model.parameters():
        parameter.data.zero_()
    state = zip(STATE_DICTS[f"{name} shipped"], RESULTS[f"{name} shipped state"], strict=True)
    model.load_state_dict(dict(state))
    close(released.output(model), RESULTS[f"{name} shipped"], 2e-5)


def test_names_and_arguments():
    today = released.signatures()
    for name, before in SIGNATURES.items():
        assert name in today
        assert all(argument in today[name] for argument in before), name
        by_position = [argument for argument in before if argument[1].startswith("POSITIONAL")]
        assert today[name][: len(by_position)] == by_position, name
        for _, kind, default in (argument for argument in today[name] if argument not in before):
            assert kind.startswith("VAR") or "inspect._empty" not in default, name


def test_submodules_need_no_import_of_their_own():
    assert [module.__name__ for module in (vx.parts, vx.metrics, vx.fem)] == [
        "torchvex.parts",
        "torchvex.metrics",
        "torchvex.fem",
    ]


def test_flags():
    today = released.flags()
    for flag, before in FLAGS.items():
        now = today[flag]
        assert (now["count"], now["default"]) == (before["count"], before["default"]), flag
        assert set(before["choices"]) <= set(now["choices"]), flag
    commands = {flag.split()[0] for flag in FLAGS}
    required = {flag for flag, now in today.items() if now["required"] and flag.split()[0] in commands}
    assert required <= {flag for flag, before in FLAGS.items() if before["required"]}


def test_flags_of_fit(cli):
    before = yaml.safe_load((FORMAT / "config.yaml").read_text())
    today = yaml.safe_load(cli("fit", "--print_config")[1])
    assert set(before) <= set(today)
    for group in ("model", "data"):
        assert set(before[group]) <= set(today[group])
