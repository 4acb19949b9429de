"""Models of one's own, by name and in files; and plugins."""

import json
import sys

import numpy as np
import pytest
import safetensors.torch
import tifffile
import torch
from helpers import close
from torch import nn

import torchvex as vx
from torchvex import _plugins
from torchvex.training import Denoiser

X = torch.rand(2, 1, 12, 13, generator=torch.Generator().manual_seed(0))
BRIEFLY = ("--data.generated=2", "--data.crop=[16,16]", "--trainer.max_steps=2")


class ByBrightness(vx.parts.Exponent):
    def __init__(self):
        super().__init__()
        self.k = vx.parts.Positive(1.0)

    def forward(self, state):
        return 1 + (self.k.like(state.u) * state.source).sigmoid()


@pytest.fixture
def mine():
    @vx.register_model("mine")
    def build(steps=3, tau=0.2):
        return vx.MTTV(exponent=ByBrightness(), steps=steps, tau=tau)

    return build


@pytest.fixture
def plain():
    @vx.register_model("plain")
    class Plain(nn.Module):
        def __init__(self, width=4):
            super().__init__()
            self.layers = nn.Sequential(nn.Conv2d(1, width, 1), nn.BatchNorm2d(width), nn.Conv2d(width, 1, 1))
            self.again = self.layers[0]  # a shared tensor

        def forward(self, x):
            return x + self.layers(x)

    return Plain


def shaken(model):
    for parameter in model.parameters():
        parameter.data += torch.rand_like(parameter)
    return model.eval()


def test_a_registered_model_is_saved_however_it_was_made(mine, plain, tmp_path):
    made = [vx.create_model("mine", steps=2), mine(2), mine(tau=0.5), vx.create_model("plain"), plain(6)]
    for model in [*made, torch.compile(mine(), backend="eager"), nn.DataParallel(mine())]:
        vx.save(shaken(model), tmp_path / "m.safetensors")
        loaded = vx.load(tmp_path / "m.safetensors").eval()
        for found, wanted in zip(loaded.parameters(), model.parameters(), strict=True):
            assert torch.equal(found, wanted)
        if model in made:
            assert torch.equal(loaded(X), model(X))
    assert vx.list_models()[-2:] == ["mine", "plain"]


def test_an_unregistered_part_is_told_how_to_register(tmp_path):
    with pytest.raises(ValueError, match="register_model"):
        vx.save(vx.MTTV(exponent=ByBrightness()), tmp_path / "m.safetensors")


def test_a_model_without_parameters(tmp_path):
    vx.register_model("box")(lambda side=3: nn.AvgPool2d(side, 1, side // 2))
    vx.save(vx.create_model("box", side=5), tmp_path / "m.safetensors")
    assert vx.load(tmp_path / "m.safetensors").kernel_size == 5


@pytest.mark.parametrize("name", ["mine", "plain"])
def test_the_commands_take_a_registered_model(cli, mine, plain, name):
    assert cli("fit", "--config", name, *BRIEFLY)[0] == 0
    path = f"runs/{name}/model.safetensors"
    fitted = vx.load(path).eval()
    resumed = Denoiser.load_from_checkpoint(f"runs/{name}/last.ckpt").eval()
    close(resumed(X), fitted(X), 1e-6)

    tifffile.imwrite("in.tif", X[0, 0].numpy())
    assert (
        cli("denoise", "in.tif", "-o", "out.tif", "--model", path, "--sigma", 25 / 255, "--compare")[0] == 0
    )
    close(torch.from_numpy(tifffile.imread("out.tif")), resumed(X, 25 / 255)[0, 0], 1e-5)
    assert cli("inspect", path, "in.tif")[0] == 0

    status, _, error = cli("denoise", "in.tif", "-o", "new.tif", "--model", name)
    assert status == 0
    assert "has its starting values" in error


@pytest.mark.slow
def test_a_registered_network_is_exported(cli, plain):
    vx.save(model := shaken(plain()), "m.safetensors")
    assert cli("export", "m.safetensors", "-o", "m.pt2")[0] == 0
    close(torch.export.load("m.pt2").module()(X, torch.ones(2)), model(X), 1e-5)


def test_a_fit_takes_the_crops_that_the_spec_asks_for(cli):
    vx.register_model("volumes")(lambda: vx.VexNet(steps=1, dimensions=3, color=True))
    status, printed, _ = cli("fit", "--model.name", "volumes", "--print_config")
    assert status == 0
    assert "channels: 3\n  crop:\n  - 32\n  - 32\n  - 32\n" in printed


def test_weights_are_listed_and_loaded_by_tag(mine, tmp_path):
    models = {"": shaken(mine()), "dark": shaken(mine(steps=2))}
    for tag, model in models.items():
        vx.save(model, tmp_path / f"w{tag}.safetensors")
    with pytest.raises(ValueError, match="no trained weights"):
        vx.create_model("mine", pretrained=True)
    assert "mine" not in vx.list_pretrained()

    vx.register_model("mine", weights={tag: tmp_path / f"w{tag}.safetensors" for tag in models})(mine)
    assert {"mine", "mine-dark", "hybrid-deblur", "dmttv-tv"} <= set(vx.list_pretrained())
    assert torch.equal(vx.create_model("mine", pretrained=True)(X), models[""](X))
    assert torch.equal(vx.create_model("mine", pretrained="dark")(X), models["dark"](X))
    assert torch.equal(vx.create_model("mine-dark", pretrained=True)(X), models["dark"](X))
    assert vx.create_model("mine-dark").steps == 2
    image = X[0, 0].numpy()
    assert np.array_equal(vx.denoise(image, 0.1, "mine-dark"), vx.denoise(image, 0.1, models["dark"]))


@pytest.mark.parametrize("name", ["dmttv", "dmttv-tv", "auto", "a.b", "a/b", ""])
def test_a_name_that_is_taken_or_looks_like_a_file_is_refused(name):
    with pytest.raises(ValueError, match="name"):
        vx.register_model(name)


def test_misuse_is_named(mine):
    with pytest.raises(TypeError, match="needs a name"):
        vx.register_model(mine)
    with pytest.raises(TypeError, match=r"bad option for 'mine'.*stepz"):
        vx.create_model("mine", stepz=2)
    with pytest.warns(UserWarning, match="takes the name 'mine'"):
        vx.register_model("mine")(json.dumps)
    with pytest.raises(TypeError, match="must return a module"):
        vx.create_model("mine", obj=1)


PLUGIN = """
import torchvex as vx

class Hiss(vx.noise.White):
    name = "hiss"

@vx.register_model("theirs")
def theirs():
    return vx.create_model("heat")
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Make a module, and maybe the metadata that pip would write for it."""

    def install(module, code, package=None):
        (tmp_path / f"{module}.py").write_text(code)
        if package:
            folder = tmp_path / f"{module}-1.0.dist-info"
            folder.mkdir()
            (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
            (folder / "entry_points.txt").write_text(f"[torchvex.plugins]\n{module} = {module}\n")
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setattr(_plugins, "_is_loaded", False)
        sys.modules.pop(module, None)

    return install


def test_a_plugin_is_found_and_a_broken_one_is_passed_over(install, tmp_path):
    install("a_broken_one", "raise RuntimeError('no')", "a-broken-one")
    install("their_plugin", PLUGIN, "their-plugin")
    vx.create_model("tv", pretrained=True)
    assert "their_plugin" not in sys.modules  # ours need no plugin
    with pytest.warns(UserWarning, match="'a_broken_one' could not be loaded"):
        model = vx.create_model("theirs")
    model.spec = vx.ModelSpec(noise="hiss")
    vx.save(model, tmp_path / "m.safetensors")
    with safetensors.safe_open(tmp_path / "m.safetensors", "pt") as file:
        assert file.metadata()["package"] == file.metadata()["noise_package"] == "their-plugin"


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"model": "theirs", "package": "not_a_plugin"}, "unknown model 'theirs'.*pip install not_a_plugin"),
        ({"model": "not_a_plugin.theirs"}, "import the module that defines it"),
        ({"model": "theirs", "package": "x; rm -r ~"}, "import the module that defines it"),
        (
            {"noise": "hiss", "noise_package": "not_a_plugin"},
            "unknown noise 'hiss'.*pip install not_a_plugin",
        ),
        ({"noise": "white", "noise_kwargs": '{"a": 1}'}, "cannot be used"),
    ],
)
def test_loading_imports_nothing_that_a_file_names(install, tmp_path, facts, message):
    install("not_a_plugin", PLUGIN)
    metadata = {"format": "2", "model": "heat", "kwargs": "{}"} | facts
    safetensors.torch.save_file(vx.create_model("heat").state_dict(), tmp_path / "m.safetensors", metadata)
    with pytest.raises(ValueError, match=message):
        vx.load(tmp_path / "m.safetensors")
    assert "not_a_plugin" not in sys.modules


def test_absurd_steps_of_a_registered_model_are_refused(mine, tmp_path):
    metadata = {"format": "2", "model": "mine", "kwargs": '{"steps": 1000000000}'}
    safetensors.torch.save_file(mine().state_dict(), tmp_path / "m.safetensors", metadata)
    with pytest.raises(ValueError, match="1,000,000,000 steps"):
        vx.load(tmp_path / "m.safetensors")
