"""What was stored before the papers' defaults changed keeps its results.

`formats/v2/run` is a fit of commit e3cb472, and the `default-*` files are its models with no options.
"""

import inspect
import json
import shutil
from pathlib import Path

import lightning
import pytest
import safetensors.torch
import torch
import yaml
from helpers import FORMATS, NAMES, close

import torchvex as vx
from torchvex.core.state import SIGMA_REF
from torchvex.training import Denoiser, Images

RUN = FORMATS / "v2/run"
X = torch.arange(30.0).sin().view(1, 1, 5, 6) / 8


def gives(model, path):
    close(
        model(X, SIGMA_REF).flatten(), torch.tensor(json.loads(path.with_suffix(".json").read_text())), 1e-5
    )


def metadata(path):
    return safetensors.safe_open(path, "pt").metadata()


@pytest.mark.parametrize("path", sorted(FORMATS.glob("v2/default-*.safetensors")), ids=lambda path: path.stem)
def test_a_state_dict_loads_inside_a_network_and_can_be_saved_again(path, tmp_path):
    stored = metadata(path)
    network = torch.nn.Sequential(vx.create_model(stored["model"], **json.loads(stored["kwargs"])))
    network.load_state_dict({f"0.{key}": value for key, value in safetensors.torch.load_file(path).items()})
    for model in (network[0], vx.load(path)):
        gives(model, path)
        vx.save(model, tmp_path / "m.safetensors")
        gives(vx.load(tmp_path / "m.safetensors"), path)


def test_a_checkpoint_gives_its_result():
    gives(Denoiser.load_from_checkpoint(RUN / "last.ckpt"), RUN / "last.ckpt")


def test_a_fit_goes_on_by_its_stored_config_and_then_by_the_new_one(cli):
    shutil.copytree(RUN, "run")
    config = Path("run/config.yaml")
    for steps in (4, 6):
        words = (
            "--out",
            "run",
            "--resume",
            "--trainer.max_steps",
            steps,
            "--verdict=false",
            "--intervals=false",
        )
        assert cli("fit", "--config", config, *words)[0] == 0
        assert torch.load("run/last.ckpt")["global_step"] == steps
        config = max(Path("run/logs").glob("*/config.yaml"))
    described = vx.load("run/model.safetensors").describe()
    assert "contrast" not in described
    assert described["eps"].min() > 10


def test_a_fit_goes_on_by_the_command_that_began_it(cli):
    shutil.copytree(RUN, "run")
    command = "fit --config dmttv --model.options.steps 2 --data.generated 2 --data.crop [16,16] --out run"
    for steps in (4, 6):
        words = "--resume", "--trainer.max_steps", steps, "--verdict=false", "--intervals=false"
        assert cli(*command.split(), *words)[0] == 0
        assert torch.load("run/last.ckpt")["global_step"] == steps
    assert vx.load("run/model.safetensors").describe()["eps"].min() > 10


def test_an_earlier_state_dict_thaws_nothing_that_was_frozen():
    state = safetensors.torch.load_file(FORMATS / "v2/default-mttv.safetensors")
    by_name, whole = vx.MTTV(steps=2, frozen=["eps"]), vx.MTTV(steps=2).requires_grad_(False)
    for model in (by_name, whole):
        model.load_state_dict(state)
    assert [key for key, value in by_name.describe().items() if not value.requires_grad] == ["eps"]
    assert not any(parameter.requires_grad for parameter in whole.parameters())


def test_a_fit_goes_on_in_python():
    module = Denoiser("dmttv", torch.load(RUN / "last.ckpt")["hyper_parameters"]["options"])
    trainer = lightning.Trainer(max_steps=4, logger=False, enable_checkpointing=False, limit_val_batches=0)
    trainer.fit(module, Images(generated=2, crop=(16, 16)), ckpt_path=RUN / "last.ckpt")
    assert trainer.global_step == 4
    assert len(set(module.model.describe()["k"].tolist())) == 2


@pytest.mark.parametrize("name", NAMES)
def test_a_file_records_every_option(name, tmp_path):
    model = vx.create_model(name)
    vx.save(model, tmp_path / "m.safetensors")
    stored = metadata(tmp_path / "m.safetensors")
    assert stored["format"] == "3"
    options = json.loads(stored["kwargs"])
    assert "checkpoint" in options
    if type(model).__name__ in vx.__all__ and type(model) is not vx.Unrolled:
        assert set(inspect.signature(type(model).__init__).parameters) - {"self", "stack"} <= set(options)
    loaded = vx.load(tmp_path / "m.safetensors")
    assert (repr(loaded), loaded.steps) == (repr(model), model.steps)


def test_a_config_with_the_recipes_keys_beside_the_others_is_read(cli):
    Path("mine.yaml").write_text(
        "data: {noise: gaussian, drawings: 0.3, scales: {1.0: 0.5, 0.8: 0.5}, seed: 4}"
    )
    data = yaml.safe_load(cli("fit", "--config", "mine.yaml", "--print_config")[1])["data"]
    assert (data["recipe"]["drawings"], data["recipe"]["scales"]) == (0.3, {1.0: 0.5, 0.8: 0.5})
    assert (data["noise"], data["seed"]) == ("gaussian", 4)
