"""What each release offered still holds: v1 is commit 752cbd5, and v2 is 2e84ddd.

Their records are never written again. They leave out the methods that the manual does not show.
"""

import dataclasses
import json
from typing import NamedTuple

import pytest
import released
import safetensors.torch
import yaml
from helpers import FORMATS, close

import torchvex as vx
from torchvex.data.scene_recipe import SceneRecipe
from torchvex.models.catalogue import SUCCESSORS


class Record(NamedTuple):
    signatures: dict
    flags: dict
    state_dicts: dict
    results: dict

    def names(self):
        return [name for name in self.state_dicts if " " not in name]

    def state(self, name):
        return dict(zip(self.state_dicts[name], self.results[f"{name} state"], strict=True))


def table(version, name):
    return json.loads((FORMATS / version / "released" / f"{name}.json").read_text())


def record(version):
    results = safetensors.torch.load_file(FORMATS / version / "released/results.safetensors")
    return Record(*(table(version, name) for name in ("signatures", "flags", "state-dicts")), results)


RECORDS = {version: record(version) for version in ("v1", "v2")}
CONFIGS = table("v2", "configs")
MODELS = [(version, name) for version, one in RECORDS.items() for name in one.names()]
UNTIED = {"tied_exponent": False}
LINEAR = UNTIED | {"contrast": None, "eps": 10.0, "also_learn": ["eps", "temperature"]}
# The changelog's upgrade steps, for the models whose defaults and weights are now their papers'.
UPGRADES = {
    **dict.fromkeys(["mttv", "dmttv", "cmttv", "mmttv", "dmttv-3d"], LINEAR),
    "mttv-gamma": LINEAR | {"eps": 0.01, "tau": 0.02, "fidelity": 120.0},
    "kirchhoff": UNTIED | {"contrast": None, "fidelity": 40.0, "also_learn": ["eps"]},
    **dict.fromkeys(["nonstandard", "hybrid", "pq-laplace"], UNTIED),
    **{
        name: UNTIED | {"contrast": None, "eps": 0.01, "also_learn": ["eps"], "tau": tau}
        for name, tau in {"p-laplace": 0.04, "blomgren": 0.02, "igedv": 0.025, "atvdc": 0.04}.items()
    },
}
# Each of these has an upgrade step in the changelog, or means what it meant.
NEW_DEFAULTS = {
    "restore": {"sigma"},  # it had none
    "MTTV.__init__": {"contrast"},
    "Kirchhoff.__init__": {"fidelity"},
    "Unrolled.__init__": {"steps"},
    "VexNet.run": {"max_steps"},
    "training.Images.__init__": {"noise", "seed", "repeats"},
}
IN_THE_RECIPE = {field.name for field in dataclasses.fields(SceneRecipe)}
every_release = pytest.mark.parametrize("version", RECORDS)
every_model = pytest.mark.parametrize(("version", "name"), MODELS)


def as_it_was_spelt(data):
    """The recipe's keys stood beside the others, and "gaussian" was the noise if none was named."""
    return data | data["recipe"] | {"noise": data["noise"] or "gaussian"}


def gives(model, version, key):
    close(released.output(model), RECORDS[version].results[key], 2e-5)


@pytest.mark.parametrize(("version", "count"), [("v1", 28), ("v2", 38)])
def test_every_name_is_listed(version, count):
    names = RECORDS[version].names()
    assert len(names) == count
    assert set(names) - set(SUCCESSORS) <= set(vx.list_models()) & set(vx.list_pretrained())


@every_model
def test_default_construction(version, name):
    model = released.new(name, **UPGRADES.get(name, {}))
    # In this order, too: optimisers count on it.
    assert list(released.shapes(model).items()) == list(RECORDS[version].state_dicts[name].items())
    gives(model, version, f"{name} new")


@pytest.mark.parametrize(("version", "name"), [one for one in MODELS if one[1] not in UPGRADES | SUCCESSORS])
def test_shipped_weights(version, name):
    gives(vx.create_model(name, pretrained=True), version, f"{name} shipped")


def test_tagged_weights():
    gives(vx.create_model("dmttv", pretrained="tv"), "v2", "dmttv tv")


@every_model
def test_a_state_dict_loads(version, name):
    model = vx.create_model(name)
    model.load_state_dict(released.made_up_state(RECORDS[version].state_dicts[name]))
    gives(model, version, f"{name} loaded")


@pytest.mark.parametrize(("version", "name"), [one for one in MODELS if not one[1].startswith("vexnet")])
def test_the_state_dict_of_shipped_weights_loads(version, name):
    model = vx.create_model(name, pretrained=True)
    for parameter in model.parameters():
        parameter.data.zero_()
    model.load_state_dict(RECORDS[version].state(f"{name} shipped"))
    gives(model, version, f"{name} shipped")


@pytest.mark.filterwarnings("ignore:this state dict is of a model that ran 5 steps")
@pytest.mark.parametrize("count", [3, 8])
def test_the_state_dict_of_a_list_of_steps_gives_what_it_gave(count):
    model = released.listed(count)
    model.load_state_dict(RECORDS["v2"].state(f"list of {count}"))
    gives(model, "v2", f"list of {count}")


@every_release
def test_names_and_arguments(version):
    today = released.signatures()
    for name, before in RECORDS[version].signatures.items():
        if name.endswith("Images.__init__"):
            before = [argument for argument in before if argument[0] not in IN_THE_RECIPE]
        assert name in today
        changed = {argument[0] for argument in before if argument not in today[name]}
        assert changed <= NEW_DEFAULTS.get(name.partition(".")[2], set()) | {"until"}, name
        assert changed <= {argument[0] for argument in today[name]}, name
        by_position = [one for one in before if one[1].startswith("POSITIONAL") and one[0] not in changed]
        assert [one for one in today[name] if one[0] not in changed][: len(by_position)] == by_position, name
        for _, kind, default in (argument for argument in today[name] if argument not in before):
            assert kind.startswith("VAR") or "inspect._empty" not in default, name


def test_submodules_need_no_import_of_their_own():
    assert [module.__name__ for module in (vx.parts, vx.metrics, vx.fem)] == [
        "torchvex.parts",
        "torchvex.metrics",
        "torchvex.fem",
    ]


@every_release
def test_flags(version):
    flags = RECORDS[version].flags
    today = released.flags()
    for flag, before in flags.items():
        now = today[flag]
        assert now["count"] == before["count"], flag
        assert now["default"] == before["default"] or flag == "denoise --batch-size", flag
        assert set(before["choices"]) <= set(now["choices"]), flag
    commands = {flag.split()[0] for flag in flags}
    required = {flag for flag, now in today.items() if now["required"] and flag.split()[0] in commands}
    assert required <= {flag for flag, before in flags.items() if before["required"]}


@every_release
def test_a_stored_config_is_read_whole(cli, version):
    path = FORMATS / version / "config.yaml"
    before = yaml.safe_load(path.read_text())
    today = yaml.safe_load(cli("fit", "--config", path, "--print_config")[1])
    assert set(before) <= set(today)
    assert before["model"].items() <= today["model"].items()
    assert before["data"].items() <= as_it_was_spelt(today["data"]).items()


@pytest.mark.parametrize(
    "name",
    [name for name in CONFIGS if CONFIGS[name]["model"]["name"] not in UPGRADES and name not in SUCCESSORS],
)
def test_a_shipped_config_means_what_it_meant(name):
    today = released.config(name)
    today["data"] = as_it_was_spelt(today["data"])
    for key, before in CONFIGS[name].items():
        assert before.items() <= today[key].items() if isinstance(before, dict) else before == today[key]
