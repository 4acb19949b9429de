import csv
import functools
import hashlib
import http.server
import json
import os
import subprocess
import sys
import tarfile
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import yaml
from helpers import FORMATS, NAMES, ROOT, scene
from PIL import Image

import torchvex as vx
from torchvex.data import bsds
from torchvex.data.batches import InMemorySampler, NoiseSimulation
from torchvex.data.example import Example
from torchvex.data.scene_recipe import SceneRecipe
from torchvex.noise.kinds import White
from torchvex.training import Denoiser, Images
from torchvex.training.optimizer import Soap

SMALL = "--data.crop", "[32,32]", "--data.batch_size", 2, "--trainer.enable_progress_bar", "false"


def folder(name, sigma=0.0, count=4, suffix="", channels=1):
    Path(name).mkdir(parents=True, exist_ok=True)
    for i in range(count):
        x = scene(64, 64, seed=i, channels=channels).movedim(0, -1).squeeze(-1)
        tifffile.imwrite(
            f"{name}/{i}{suffix}.tif",
            ((x + sigma * torch.randn_like(x)) * 3000 + 2000).numpy().astype(np.uint16),
        )
    return name


def gain(path):
    clean = scene(64, 64, seed=9)[None]
    x = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return vx.metrics.isnr(vx.load(path)(x, 0.1), clean, x).item()


@pytest.mark.parametrize(
    "name", sorted({*NAMES, *(path.stem for path in (ROOT / "configs").glob("*.yaml"))} - {"adapt"})
)
def test_every_config_is_read(cli, name):
    status, out, error = cli("fit", "--config", name, "--print_config")
    assert status == 0, error
    model = yaml.safe_load(out)["model"]
    assert model["weights"] or isinstance(
        vx.create_model(model["name"], **model["options"] or {}), vx.Unrolled
    )


@pytest.mark.parametrize("name", ["dmttv", "kirchhoff", "rad", "vexnet2-color", "vexnet3"])
@pytest.mark.slow
def test_a_config_of_each_kind_fits(cli, name):
    data = (
        "--data.generated",
        2,
        "--data.crop",
        "[16,16]",
        "--data.recipe.drawings",
        0,
        "--data.batch_size",
        2,
    )
    status, out, error = cli(
        "fit", "--config", f"configs/{name}.yaml", *data, "--trainer.max_steps", 2, "--out", "run"
    )
    assert status == 0, error
    assert out.index("Before:") < out.index("After:") < out.index("val_psnr")
    assert vx.load("run/model.safetensors").steps == vx.create_model(name, True).steps


@pytest.mark.parametrize("source", ["clean", "pairs", "noisy"])
def test_learning_from_a_users_images(cli, source):
    clean, noisy = (
        ("--data.root", folder("clean", suffix="_mean")),
        ("--data.noisy", folder("noisy", 0.1, suffix="_real")),
    )
    data = {"clean": clean, "pairs": (*clean, *noisy), "noisy": noisy}[source]
    weak = "--model.options", '{"tau": 0.001, "steps": 3}'
    assert (
        cli("fit", "--config", "tv", *data, *SMALL, *weak, "--trainer.max_steps", 80, "--model.lr", 0.2)[0]
        == 0
    )
    assert (
        gain("runs/tv/model.safetensors")
        > gain(Path(vx.__file__).parent / "models/weights/tv.safetensors") - 1
    )
    columns = next(csv.reader(Path("runs/tv/logs/version_0/metrics.csv").read_text().splitlines()))
    assert {"parameters/tau", "val_sure" if source == "noisy" else "val_psnr"} <= set(columns)


def test_starting_from_shipped_weights(cli):
    words = (
        "fit",
        "--model.weights",
        "vexnet-small",
        "--data.noisy",
        folder("noisy", 0.1, 1),
        *SMALL,
        "--trainer.max_steps",
        3,
    )
    assert cli(*words)[0] == 0
    assert (
        gain("runs/vexnet-small/model.safetensors")
        > gain(Path(vx.__file__).parent / "models/weights/vexnet-small.safetensors") - 0.3
    )
    assert "--overwrite" in cli(*words)[2]


@pytest.mark.parametrize(
    ("widest", "frozen", "joined"), [(1.01, [], True), (1.5, [], False), (1.01, ["scale_max"], False)]
)
def test_a_nearly_closed_scale_range_is_joined(cli, widest, frozen, joined):
    options = json.dumps({"scale_min": 1.0, "scale_max": widest, "frozen": frozen})
    words = "--data.generated", 2, "--trainer.max_steps", 1, "--model.lr", 1e-6, "--model.options", options
    assert cli("fit", "--config", "dmttv", *SMALL, *words)[0] == 0
    found = vx.load("runs/dmttv/model.safetensors").describe()
    assert torch.equal(found["scale_min"], found["scale_max"]) == joined


def test_bad_pairs_are_named(cli):
    words = "fit", "--data.clean", folder("clean", count=2), "--data.noisy", folder("noisy", 0.1, 3, "_noisy")
    assert "no partner for noisy/2_noisy.tif" in cli(*words)[2]
    tifffile.imwrite("clean/2.tif", np.zeros((5, 5), np.uint16))
    assert "unequal in size to its clean partner: noisy/2_noisy.tif" in cli(*words)[2]


def test_resuming_after_an_interrupt(cli, monkeypatch):
    words = (
        "fit",
        "--config",
        "tv",
        "--data.root",
        folder("clean"),
        *SMALL,
        "--trainer.max_steps",
        12,
        "--data.steps_per_epoch",
        5,
    )
    seen, step = [], Denoiser.training_step

    def watched(self, batch, index):
        seen.append(self.global_step)
        if len(seen) == 8:
            raise KeyboardInterrupt
        return step(self, batch, index)

    monkeypatch.setattr(Denoiser, "training_step", watched)
    status, _, error = cli(*words)
    assert status != 0
    assert "--resume" in error
    assert cli(*words, "--resume")[0] == 0
    assert seen == [*range(8), *range(7, 12)]


def test_a_checkpoint_of_format_1_resumes(cli):
    Path("run").mkdir()
    Path("run/last.ckpt").write_bytes((FORMATS / "v1/last.ckpt").read_bytes())
    config = FORMATS / "v1/config.yaml"
    assert cli("fit", "--config", config, "--out", "run", "--resume", "--trainer.max_steps", 32)[0] == 0
    assert torch.load("run/last.ckpt")["global_step"] == 32


def test_noise_is_fresh_in_training_and_fixed_in_validation():
    first, second = (Images(generated=3, sigma=[10, 50], crop=(48, 48)) for _ in range(2))
    for module in (first, second):
        module.setup("fit")
    assert torch.equal(*(next(iter(module.val_dataloader()))["noisy"] for module in (first, second)))
    batch = next(iter(first.train_dataloader()))
    measured = (batch["noisy"] - batch["clean"]).std((1, 2, 3))
    torch.testing.assert_close(measured, batch["sigma"].flatten(), rtol=0.06, atol=0)
    assert 9 < 255 * measured.min() < 255 * measured.max() - 5 < 47


@pytest.mark.parametrize("intact", [True, False])
def test_download_checksum_and_split(cli, monkeypatch, intact):
    for name in ("train/1", "test/2", f"val/{bsds._VALIDATION[0]}", "val/3096"):  # the last is in BSD68
        path = Path(f"BSR/BSDS500/data/images/{name}.jpg")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (16, 16)).save(path)
    with tarfile.open("bsds.tgz", "w:gz") as archive:
        archive.add("BSR")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=Path.cwd())
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(bsds, "URL", f"http://127.0.0.1:{server.server_port}/bsds.tgz")
        monkeypatch.setattr(
            bsds, "MD5", hashlib.md5(Path("bsds.tgz").read_bytes() if intact else b"").hexdigest()
        )
        monkeypatch.setenv("HOME", str(Path.cwd()))
        status, _, error = cli("fit", "--config", "heat", "--trainer.max_steps", 1)
        server.shutdown()
    if intact:
        assert status == 0
        assert [[p.stem for p in part] for part in bsds.split(bsds.find(Path(".cache/torchvex")))] == [
            ["2", "1"],
            bsds._VALIDATION[:1],
        ]
    else:
        assert "checksum" in error


def test_the_split_keeps_bsd68_out(data):
    train, held = bsds.split(bsds.find(data))
    assert (len(train), len(held)) == (400, 32)
    assert not {p.stem for p in train + held} & {p.stem for p in (data / "CBSD68").iterdir()}


def test_a_batch_holds_true_windows_in_all_eight_orientations():
    images = [torch.arange(h * w * 1.0).view(1, h, w) + 1000 * i for i, (h, w) in enumerate([(5, 7), (4, 3)])]
    pairs = [Example(x, -x, torch.full((1, 1, 1), i + 1.0)) for i, x in enumerate(images)]
    sampler = InMemorySampler(
        [pairs[:1], pairs[1:]], [0.75, 0.25], (3, 3), NoiseSimulation(White(), 1, 1, None, SceneRecipe())
    )
    batch = sampler.draw(4000, torch.Generator().manual_seed(0)).tensors()
    windows = torch.cat([x[0].unfold(0, 3, 1).unfold(1, 3, 1).flatten(0, 1) for x in images])
    turned = torch.cat([side.rot90(turns, (1, 2)) for side in (windows, windows.mT) for turns in range(4)])
    assert torch.equal(batch["clean"][:, 0].unique(dim=0), turned.unique(dim=0))
    assert torch.equal(batch["noisy"], -batch["clean"])
    is_second = batch["clean"][:, 0, 0, 0] >= 1000
    assert torch.equal(batch["sigma"].flatten(), 1.0 + is_second)
    assert is_second.float().mean() == pytest.approx(0.25, abs=0.03)


def test_pairs_and_clean_images_share_a_batch():
    pair = Example(torch.zeros(1, 8, 8), torch.ones(1, 8, 8), torch.ones(1, 1, 1))
    corruption = NoiseSimulation(White(), 0.1, 0.1, None, SceneRecipe(noise_maps=0.5))
    batch = (
        InMemorySampler([[pair], [Example(torch.full((1, 9, 9), 5.0))]], [0.5, 0.5], (8, 8), corruption)
        .draw(64, torch.Generator().manual_seed(0))
        .tensors()
    )
    is_pair = batch["clean"][:, 0, 0, 0] == 0
    assert (batch["noisy"][is_pair] == 1).all()
    assert (batch["sigma"][is_pair] == 1).all()
    assert ((batch["noisy"] - 5) / batch["sigma"])[~is_pair].std() == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("delay", [0, 5], ids=["as on a CPU", "as on a GPU"])
def test_soap_solves_a_badly_conditioned_problem(monkeypatch, delay):
    threads, eigh = set(), torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: threads.add(threading.current_thread()) or eigh(x))
    monkeypatch.setattr(Soap, "_delay", lambda self: delay)
    values, matrix = (
        [torch.zeros((), requires_grad=True) for _ in range(2)],
        torch.tensor([[1.0, 1.0], [0.05, -0.05]]),
    )
    optimizer = Soap(values, 0.05)
    for _ in range(1000):
        optimizer.zero_grad()
        (matrix @ (torch.stack(values) - torch.tensor([2.0, -1.0]))).square().sum().backward()
        optimizer.step()
    assert [v.item() for v in values] == pytest.approx([2, -1], abs=0.05)
    assert threads
    assert threading.current_thread() not in threads


SPY = """
import json, os, lightning
from torchvex.data import folders
folders.IN_MEMORY = int(os.environ["IN_MEMORY"])
class Spy(lightning.Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        self.batch = [batch["clean"].sum().item(), (batch["noisy"] - batch["clean"]).sum().item()]
    def on_train_end(self, trainer, module):
        weights = [p.item() for p in module.parameters()]
        open(f"rank{trainer.global_rank}.json", "w").write(json.dumps([self.batch, weights]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [10**9, 10**4], ids=["held", "streamed"])
def test_two_processes(cli, in_memory):
    Path("spy.py").write_text(SPY)
    configs = ROOT / "configs"
    words = [
        "fit",
        "--config",
        "tv",
        "--data.root",
        folder("clean", count=21),
        *SMALL,
        "--trainer.max_steps",
        12,
    ]  # three validate
    spread = [
        "--config",
        configs / "multi-gpu.yaml",
        "--trainer.accelerator",
        "cpu",
        "--trainer.devices",
        2,
        "--trainer.callbacks+",
        "spy.Spy",
    ]
    environment = os.environ | {"PYTHONPATH": ".", "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    environment["IN_MEMORY"] = str(in_memory)
    done = subprocess.run(
        [sys.executable, "-m", "torchvex", *map(str, words + spread)],
        env=environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    (batch0, weights0), (batch1, weights1) = (json.loads(Path(f"rank{r}.json").read_text()) for r in (0, 1))
    assert all(abs(a - b) > 1e-3 for a, b in zip(batch0, batch1, strict=True))
    assert weights0 == weights1
    assert ("piece by piece" in done.stdout) == (in_memory < 10**9)
    assert done.stdout.count("Saved") == len(list(Path("runs").rglob("*.safetensors"))) == 1
    data, model = Images("clean"), vx.load("runs/tv/model.safetensors")
    data.setup("fit")
    scores = [
        vx.metrics.psnr(model(b["noisy"], b["sigma"]).clamp(0, 1), b["clean"]).item()
        for b in data.val_dataloader()
    ]
    assert float(done.stdout.split("val_psnr:")[1].split()[0]) == pytest.approx(np.mean(scores), abs=2e-3)
