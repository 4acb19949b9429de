"""``torchvex fit`` on a lab's files, as they come."""

import re
import sys
from pathlib import Path
from unittest import mock

import lightning
import numpy as np
import pytest
import safetensors.torch
import tifffile
import torch
from helpers import scene
from PIL import Image
from scipy import ndimage

import torchvex as vx
from torchvex.data import folders, listing, recordings
from torchvex.evaluation import baseline
from torchvex.evaluation.baseline import HeldOut
from torchvex.io import on_demand
from torchvex.noise.select import selection
from torchvex.training import Denoiser, Images, fit, inputs, losses

QUIET = "--trainer.enable_progress_bar", "false"
SMALL = "--data.crop", "[32,32]", "--data.batch_size", 2, *QUIET
WEAK = "--config", "tv", "--model.options", '{"tau": 0.001, "steps": 3}', "--model.lr", 0.2
CLEAN = [1000 + 2000 * scene(96, 96, seed=seed)[0].numpy() for seed in range(4)]


def white(x, random):
    return random.normal(x, 200)


def blotchy(x, random):
    return x + ndimage.gaussian_filter(random.normal(0, 500, x.shape), 0.8)


def folder(name, images, dtype=np.uint16):
    Path(name).mkdir(parents=True)
    for number, image in enumerate(images):
        tifffile.imwrite(f"{name}/{number}.tif", image.astype(dtype), photometric="minisblack")
    return name


def rms(x, y):
    return float(np.sqrt(np.mean((np.asarray(x, float) - y) ** 2)))


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(accelerator="cpu", enable_model_summary=False, **quiet | options)


def chosen(words):
    return fit._parsed(words).config.model.weights


def batches(data, count=1):
    return [batch for batch, _ in zip(data.train_dataloader(), range(count), strict=False)]


@pytest.mark.parametrize(("noise", "start"), [(white, "vexnet2"), (blotchy, "vexnet2-any")])
def test_one_command_adapts_the_model_that_denoise_would_choose(cli, random, noise, start):
    noisy = folder("noisy", [noise(x, random) for x in CLEAN])
    status, out, error = cli("fit", "--data.noisy", noisy, "--trainer.max_steps", 3, *SMALL)
    assert status == 0, error
    assert all(words in out for words in ("Scaling: ", "the default", "Stein", "assess"))
    assert Path(f"runs/{start}/last.ckpt").exists()
    assert Path(f"runs/{start}/model.safetensors").exists() == ("The trained model beat" in out)


def test_pairs_and_repeats_adapt_the_default_too(cli, random):
    folder("long", CLEAN)
    for half in ("even", "odd"):
        folder(f"shots/{half}", [white(x, random) for x in CLEAN])
    for data in (["--data.noisy", "shots/even", "--data.clean", "long"], ["--data.repeats", "shots"]):
        assert chosen(data) == "vexnet2"
        assert fit._parsed(data).is_automatic
        assert fit._parsed(["--config=adapt", *data]).is_automatic
        for named in (["--config", "dmttv"], ["--model.weights", "vexnet2"], ["--model.name=tv"]):
            assert not fit._parsed([*named, *data]).is_automatic


def test_a_fit_that_does_not_beat_the_default_saves_no_model(cli, random):
    folder("long", CLEAN), folder("short", [white(x, random) for x in CLEAN])
    Path("run").mkdir()
    Path("run/model.safetensors").write_text("of an earlier fit")
    words = "--data.noisy", "short", "--data.clean", "long", "--out", "run", "--overwrite", *SMALL
    status, out, _ = cli("fit", *words, "--trainer.max_steps", 3, "--model.lr", 0.5)
    assert (status, "did not beat" in out, "No model was saved: after 3 steps" in out) == (0, True, True)
    assert not Path("run/model.safetensors").exists()


@pytest.mark.slow
def test_a_fit_that_beats_the_default_saves_a_better_model(cli, random):
    def striped(x):
        return white(x, random) + random.normal(0, 150, (len(x), 1)) * np.cos(np.pi * np.arange(96) / 2)

    folder("long", CLEAN), folder("short", list(map(striped, CLEAN)), np.float32)
    words = "--data.noisy", "short", "--data.clean", "long", "--out", "run", *SMALL
    status, out, error = cli("fit", *words, "--trainer.max_steps", 150)
    assert (status, "The trained model beat" in out) == (0, True), out + error
    x = striped(CLEAN[0])
    assert rms(vx.denoise(x, model="run/model.safetensors"), CLEAN[0]) < rms(vx.denoise(x), CLEAN[0])


def test_masked_pixels_do_not_choose_the_model(cli, random):
    inside = np.indices((192, 192))[1] < 40
    large = [np.kron(x, np.ones((2, 2))) for x in CLEAN]
    folder("noisy", [np.where(inside, white(x, random), blotchy(x, random)) for x in large], np.float32)
    folder("masks", [inside] * 4, np.uint8)
    assert chosen(["--data.noisy", "noisy"]) == "vexnet2-any"
    assert chosen(["--data.noisy", "noisy", "--data.mask", "masks"]) == "vexnet2"


def test_stains_in_colours_are_learned_each_alone(cli, random):
    stains = np.stack([white(x, random) for x in CLEAN[:3]], -1)
    Path("merged").mkdir()
    tifffile.imwrite("merged/a.tif", stains.astype(np.float32), photometric="rgb")
    assert chosen(["--data.noisy", "merged"]) == "vexnet2"
    (files,) = listing.of_noisy(Path("merged"))
    found = [one.view(0).noisy[0] for one in recordings.open_scene(files, channels=1, dimensions=2)]
    np.testing.assert_allclose(np.stack(found, -1), stains, rtol=1e-6)


def test_a_detectors_gaps_are_not_learned_from(cli, random):
    x = random.poisson(CLEAN[0] / 100)
    x[40:44] = 2**32 - 1
    (files,) = listing.of_noisy(Path(folder("noisy", [x], np.uint32)))
    (recording,) = recordings.open_scene(files, channels=1, dimensions=2)
    np.testing.assert_array_equal(recording.view(0).known()[0], x < 2**32 - 1)


def test_a_dicom_series_is_a_volume(cli, random):
    simple_itk = pytest.importorskip("SimpleITK")
    Path("series").mkdir()
    writer = simple_itk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for index, plane in enumerate(white(np.stack([CLEAN[0]] * 12), random).astype(np.int16)):
        image = simple_itk.GetImageFromArray(plane[None])
        image.SetOrigin((0, 0, index))
        for tag, value in {"0008|0060": "CT", "0020|000e": "1.2.3.4", "0020|0032": f"0\\0\\{index}"}.items():
            image.SetMetaData(tag, value)
        writer.SetFileName(f"series/{index}.dcm")
        writer.Execute(image)
    assert chosen(["--data.noisy", "series"]) == "vexnet2-3d"
    assert batches(Images(noisy="series", crop=(8, 32, 32)))[0]["noisy"].shape[2:] == (8, 32, 32)


def test_the_verdict_claims_no_gain_from_the_skew_of_photon_noise(random):
    photons = (CLEAN[0] - 900) / 700
    x = torch.tensor(random.gamma(2 * random.poisson(photons) + 1e-9, 0.5)).float()[None]
    found = baseline.compare(vx.create_model("vexnet2-any", pretrained=True), [HeldOut(x, None)])
    true = baseline.compare(
        vx.create_model("vexnet2-any", pretrained=True), [HeldOut(x, torch.tensor(photons)[None])]
    )
    assert found.error >= 0.5
    assert found.gain < true.gain + found.error


def test_colours_and_volumes_start_from_their_own_models(cli, random):
    Path("photos").mkdir()
    photo = (scene(64, 64, channels=3) + 0.05 * torch.randn(3, 64, 64)).clamp(0, 1)
    Image.fromarray(np.uint8(255 * photo.movedim(0, -1))).save("photos/a.png")
    folder("stacks", [white(np.stack([x] * 12), random) for x in CLEAN[:2]])
    for name, start in (("photos", "vexnet2-color"), ("stacks", "vexnet2-3d")):
        assert start == chosen(["--data.noisy", name])


@pytest.mark.slow
@pytest.mark.parametrize("start", ["vexnet2-camera", "vexnet2-3d"])
def test_they_adapt_too(cli, random, start):
    Path("noisy").mkdir()
    clean = scene(64, 64, channels=3).movedim(0, -1) if start == "vexnet2-camera" else scene(20, 48, 48)[0]
    np.save("noisy/a.npy", blotchy(2000 * clean.numpy(), random))
    status, out, error = cli(
        "fit", "--model.weights", start, "--data.noisy", "noisy", "--trainer.max_steps", 2
    )
    assert status == 0, error
    assert "the default" in out
    x, axis = np.load("noisy/a.npy"), -1 if start == "vexnet2-camera" else None
    before, after = (
        rms(vx.denoise(x, model=model, channel_axis=axis), 2000 * clean.numpy())
        for model in (start, f"runs/{start}/model.safetensors")
    )
    assert after < 1.05 * before


def test_correlated_noise_is_learned_from_noisy_images_as_from_pairs(cli, random):
    noisy = "--data.noisy", folder("noisy", [blotchy(x, random) for x in CLEAN])
    x = blotchy(CLEAN[0], random)
    errors = []
    for more in ((), ("--data.clean", folder("clean", CLEAN))):
        words = *WEAK, *noisy, *more, *SMALL, "--trainer.max_steps", 80, "--verdict", "false", "--overwrite"
        assert cli("fit", *words)[0] == 0
        errors.append(rms(vx.denoise(x, model="runs/tv/model.safetensors"), CLEAN[0]))
    assert errors[0] < 1.06 * errors[1] < 0.7 * rms(x, CLEAN[0])


@pytest.mark.parametrize("truth", ["clean", "repeat", "none"])
@pytest.mark.parametrize("noise", [white, blotchy])
def test_the_verdict_is_near_the_true_gain(random, noise, truth):
    model = vx.create_model("vexnet2-any" if noise is white else "dmttv", pretrained=True)
    model.spec = vx.ModelSpec(noise="correlated")
    views, gains = [], []
    for seed in range(1 if truth == "clean" else 3):
        clean = 2000 * scene(192, 192, seed=seed).numpy()
        noisy, again = (torch.tensor(noise(clean[0], random))[None].float() for _ in range(2))
        targets = {"clean": (torch.tensor(clean), 0), "repeat": (again, 1), "none": (None, 0)}
        views.append(HeldOut(noisy, *targets[truth]))
        errors = [rms(vx.denoise(noisy[0], model=one), clean) for one in (None, model)]
        gains.append(20 * np.log10(errors[0] / errors[1]))
    found = baseline.compare(model, views)
    assert np.mean(gains) < -0.2
    assert not found.is_better()
    assert found.gain == pytest.approx(np.mean(gains), rel=0.02 if truth == "clean" else 0.35)


@pytest.mark.parametrize("seed", range(3))
def test_the_probes_do_not_repeat_the_noise_of_a_simulation(seed):
    noisy = scene(96, 96) + 0.1 * torch.randn(1, 96, 96, generator=torch.Generator().manual_seed(seed))
    assert (
        -3 < baseline.compare(vx.create_model("dmttv", pretrained=True), [HeldOut(noisy, None)]).gain < -0.3
    )


def test_a_model_that_only_ignores_the_probes_is_not_believed(random):
    noisy = torch.tensor(blotchy(CLEAN[0], random))[None].float()

    class Deaf(torch.nn.Module):
        spec = vx.ModelSpec(noise="correlated")

        def forward(self, x, sigma):
            return vx.create_model("vexnet2-any", pretrained=True)(x, sigma).lerp(noisy, 0.02)

    found = baseline.compare(Deaf(), [HeldOut(noisy, None)])
    assert not found.is_better()
    assert "mislead" in str(found)


def test_a_model_that_answers_the_probes_backwards_is_not_believed(random):
    noisy = torch.tensor(blotchy(CLEAN[0], random))[None].float()
    smooth = torch.tensor(ndimage.gaussian_filter(noisy, 3))

    class Contrary(torch.nn.Module):
        def forward(self, x):
            return smooth - 5 * (x - noisy)

    assert "too high to be true" in str(baseline.compare(Contrary(), [HeldOut(noisy, None)]))


@pytest.mark.parametrize("noise", [white, blotchy])
def test_filters_learn_wieners_gain(cli, random, noise):
    """On pure noise the best gain is 0, whatever the spectrum."""
    folder("noisy", [noise(np.zeros((96, 96)), random) for _ in range(4)], np.float32)
    module = Denoiser(torch.nn.Conv2d(1, 1, 1), lr=0.1, optimizer="adam")
    module.model.weight.data.fill_(1)
    trainer(max_steps=150, limit_val_batches=0).fit(module, Images(noisy="noisy", value_range=(0, 200)))
    assert abs(module.model.weight.item()) < 0.15


def test_there_is_no_verdict_without_noise():
    assert baseline.compare(vx.create_model("dmttv"), [HeldOut(torch.ones(1, 32, 32), None)]) is None


def test_a_fit_that_loses_says_so_and_keeps_its_best_weights(cli, random):
    pairs = (
        "--data.noisy",
        folder("noisy", [white(x, random) for x in CLEAN]),
        "--data.clean",
        folder("clean", CLEAN),
    )
    words = "--model.weights", "vexnet-small", "--model.lr", 0.5, "--trainer.max_steps", 4
    status, out, error = cli("fit", *words, *pairs, *SMALL)
    assert (status, "did not beat" in out, "did not beat" in error, "as it began" in error) == (
        0,
        *[True] * 3,
    )
    shipped = vx.create_model("vexnet-small", pretrained=True)
    torch.testing.assert_close(
        vx.load("runs/vexnet-small/model.safetensors").state_dict(), shipped.state_dict()
    )


def test_the_best_step_is_kept_over_a_resume(cli, monkeypatch):
    words = "fit", *WEAK, "--data.generated", 3, "--data.steps_per_epoch", 10, *SMALL, "--verdict", "false"
    assert cli(*words, "--trainer.max_steps", 30)[0] == 0
    best = vx.load("runs/tv/model.safetensors").state_dict()
    monkeypatch.setattr(
        Denoiser, "on_train_batch_end", lambda self, *_: [p.data.sub_(1) for p in self.parameters()]
    )
    assert "Kept the weights of step 30" in cli(*words, "--trainer.max_steps", 50, "--resume")[1]
    torch.testing.assert_close(vx.load("runs/tv/model.safetensors").state_dict(), best)


def test_pairs_at_other_exposures_and_depths_give_the_same_batches(cli, random):
    noisy = folder("noisy", [100 + random.normal(x / 20, 8) for x in CLEAN], np.float32)
    found = [
        batches(Images(clean=folder(name, images, dtype), noisy=noisy, crop=(48, 48)))[0]
        for name, images, dtype in (
            ("same", [100 + x / 20 for x in CLEAN], np.float32),
            ("long", CLEAN, np.uint16),
            ("bytes", [(x - 1000) / 8 for x in CLEAN], np.uint8),
        )
    ]
    matched, *others = [(batch["noisy"] - batch["clean"]) / batch["sigma"] for batch in found]
    assert all((one - matched).square().mean().sqrt() < 0.08 for one in others)
    (unmatched,) = batches(Images(clean="long", noisy=noisy, crop=(48, 48), match_exposure=False))
    assert ((unmatched["noisy"] - unmatched["clean"]) / unmatched["sigma"]).abs().mean() > 10


def test_photon_pairs_are_taught_as_denoise_will_present_them(cli, random):
    clean = [2 + (x - 1000) / 50 for x in CLEAN]
    folder("clean", clean, np.float32), folder("noisy", [random.poisson(x) for x in clean])
    (batch,) = batches(Images(clean="clean", noisy="noisy", batch_size=32))
    noise = (batch["noisy"] - batch["clean"]) / batch["sigma"]
    for part in (batch["clean"] < batch["clean"].median(), batch["clean"] > batch["clean"].median()):
        assert noise[part].std() == pytest.approx(1, abs=0.1)
        assert abs(noise[part].mean()) < 0.025


@pytest.mark.parametrize("source", ["noisy", "pairs"])
@pytest.mark.parametrize("hole", ["mask", "nan"])
def test_what_has_no_data_stays_out_of_the_loss(cli, random, source, hole):
    inside = np.ones((96, 96), bool)
    inside[20:60, 30:70] = False
    noisy = [white(x, random) for x in CLEAN]
    mask = folder("masks", [inside] * 4, np.uint8) if hole == "mask" else None
    found = []
    for name, junk in (("a", 0), ("b", 60000)):
        spoiled = [[np.where(inside, x, junk if mask else np.nan) for x in some] for some in (noisy, CLEAN)]
        given = {"noisy": folder(f"{name}/noisy", spoiled[0], np.float32), "mask": mask}
        given |= {"clean": folder(f"{name}/clean", spoiled[1], np.float32)} if source == "pairs" else {}
        batch = inputs.read(batches(Images(**given))[0], vx.noise.White())
        result = batch.noisy.clone().requires_grad_()
        loss = Denoiser("tv")._losses(batch, result).sum()
        loss.backward()
        assert batch.known.mean() == pytest.approx(inside.mean())
        assert not result.grad[batch.known == 0].any()
        found.append(loss.item())
    assert np.isfinite(found[0])
    assert found[0] == found[1]


def test_faint_half_sets_are_fitted(cli, random):
    for half in ("even", "odd"):
        folder(half, [random.normal(x, 4000) for x in CLEAN], np.float32)
    words = *WEAK, "--data.noisy", "even", "--data.clean", "odd", *SMALL, "--trainer.max_steps", 60
    status, out, error = cli("fit", *words)
    assert (status, "against their repeats" in out) == (0, True), error
    assert rms(vx.denoise(random.normal(CLEAN[0], 4000), model="runs/tv/model.safetensors"), CLEAN[0]) < 1000


def test_white_noise_that_is_named_stays_white(cli, random):
    for number in range(2):
        folder(f"shots/{number}", [blotchy(CLEAN[number], random) for _ in range(2)])
    kinds = [Images(repeats="shots", **named)._loaded().noise for named in ({"noise": "white"}, {})]
    assert kinds == [vx.noise.White(), vx.noise.Correlated()]


NETWORK = """
import torch
class Net(torch.nn.Module):
    def __init__(self, width=1):
        super().__init__()
        self.first, self.last = torch.nn.Conv2d(1, width, 5, padding=2), torch.nn.Conv2d(width, 1, 1)
    def forward(self, x):
        return x + self.last(self.first(x).tanh())
"""


def test_a_network_of_ones_own_is_applied_as_it_was_fitted(cli, random, monkeypatch):
    Path("lab_network.py").write_text(NETWORK)
    monkeypatch.syspath_prepend(".")
    noisy = [white(x, random).round() for x in CLEAN]
    pairs = "--data.noisy", folder("noisy", noisy), "--data.clean", folder("clean", CLEAN, np.float32)
    network = "--model.network", "lab_network.Net", "--model.network.width", 4, "--model.lr", 0.05
    status, out, error = cli("fit", *network, *pairs, *SMALL, "--trainer.max_steps", 150)
    assert status == 0, error
    low, high = map(float, re.search(r"Scaling: (\S+) becomes 0, and (\S+)", out).groups())
    in_validation = (high - low) * 10 ** (-float(re.search(r"val_psnr: (\S+)", out)[1]) / 20)
    assert in_validation < 200

    file = "runs/network/model.safetensors"
    kind = sys.modules.pop("lab_network").Net
    assert "--network lab_network.Net" in cli("denoise", "noisy/3.tif", "-o", "a.tif", "--model", file)[2]
    assert "lab_network" not in sys.modules
    assert (
        cli("denoise", "noisy/3.tif", "-o", "a.tif", "--model", file, "--network", "lab_network.Net")[0] == 0
    )
    loaded = vx.load(file, network=kind)
    by_hand = low + (high - low) * vx.denoise((noisy[3] - low) / (high - low), model=loaded)
    for result in (tifffile.imread("a.tif"), vx.denoise(noisy[3], model=loaded), by_hand):
        assert rms(result, CLEAN[3]) == pytest.approx(in_validation, rel=0.01)
    kind(4).load_state_dict(safetensors.torch.load_file(file))
    assert (
        cli("evaluate", "auto", file, "--network", "lab_network.Net", "--noisy", "noisy", "--clean", "clean")[
            0
        ]
        == 0
    )
    with pytest.raises(ValueError, match="do not fit a Net"):
        vx.load(file, network=kind(2))


def test_a_module_keeps_its_scaling_in_python_and_in_a_checkpoint(cli, random):
    folder("noisy", [white(x, random) for x in CLEAN]), folder("clean", CLEAN)
    module = Denoiser(torch.nn.Conv2d(1, 1, 3, padding=1))
    fitter = trainer(max_steps=2)
    fitter.fit(module, Images(noisy="noisy", clean="clean", crop=(32, 32), value_range=(500, 4500)))
    fitter.save_checkpoint("a.ckpt")
    again = Denoiser.load_from_checkpoint("a.ckpt", network=torch.nn.Conv2d(1, 1, 3, padding=1))
    x = torch.tensor(white(CLEAN[0], random)).float()
    wanted = 500 + 4000 * module((x[None, None] - 500) / 4000)[0, 0].detach()
    for model in (module, module.model, again):
        torch.testing.assert_close(vx.denoise(x, model=model), wanted, rtol=0, atol=0.01)


@pytest.mark.parametrize("optimizer", ["soap", "adam"])
def test_each_kind_of_parameter_keeps_its_rate(optimizer):
    moves = []
    for has_plain in (False, True):
        model = vx.create_model("tv", steps=1, frozen=["eps"])
        if has_plain:
            model.plain = torch.nn.Parameter(torch.zeros(()))
            model.register_forward_hook(lambda self, given, result: result + self.plain)
        (tau,) = [p for name, p in model.named_parameters() if "tau" in name]
        start = tau.item()
        trainer(max_steps=3).fit(Denoiser(model, optimizer=optimizer), Images(generated=2, crop=(16, 16)))
        moves.append(abs(tau.item() - start))
    assert moves[1] == pytest.approx(moves[0], rel=0.1)
    assert 0 < abs(model.plain.item()) < 0.003 < moves[0] / 10


def test_a_checkpoint_with_nan_is_not_resumed(cli):
    words = (
        "fit",
        "--config",
        "tv",
        "--data.generated",
        2,
        *SMALL,
        "--verdict",
        "false",
        "--trainer.max_steps",
    )
    assert cli(*words, 2)[0] == 0
    checkpoint = torch.load("runs/tv/last.ckpt")
    next(one for name, one in checkpoint["state_dict"].items() if name.endswith("raw")).fill_(torch.nan)
    torch.save(checkpoint, "runs/tv/last.ckpt")
    status, out, error = cli(*words, 4, "--resume")
    assert (status, "Saved" in out, "NaN" in error) == (1, False, True)


def test_another_seed_gives_another_run(cli):
    words = "fit", "--config", "tv", "--data.generated", 2, *SMALL, "--verdict", "false", "--overwrite"
    found = []
    for seed in (1, 2, 1):
        assert cli(*words, "--trainer.max_steps", 5, "--seed_everything", seed)[0] == 0
        found.append(torch.load("runs/tv/last.ckpt")["state_dict"])
    assert str(found[0]) == str(found[2]) != str(found[1])


def test_help_is_short_and_names_only_real_options(cli):
    short = cli("fit", "--help")[1]
    everything = cli("fit", "--help-all")[1]
    assert len(short.splitlines()) <= 80 < len(everything.splitlines())
    assert {flag for flag in re.findall(r"--[\w.-]*\w", short) if flag not in everything} == {"--help-all"}


@pytest.fixture
def _little_memory(monkeypatch):
    monkeypatch.setattr(folders, "IN_MEMORY", 10_000)
    monkeypatch.setattr(on_demand, "LARGE", 0)


@pytest.mark.usefixtures("_little_memory")
@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("files", [1, 4])
def test_a_large_folder_is_streamed_without_what_is_held_out(cli, workers, files):
    marked = np.arange(12.0).reshape(files, -1, 1, 1) + np.zeros((40, 40))
    data = Images(
        folder("clean", marked), crop=(16, 16), value_range=(0, 1), steps_per_epoch=200, workers=workers
    )
    loader = data.train_dataloader()
    epochs = [list(loader) for _ in range(2)]
    seen = {int(value) for epoch in epochs for batch in epoch for value in batch["clean"].unique()}
    held_out = {int(batch["clean"].mean()) for batch in data.val_dataloader()}
    assert (seen | held_out, seen & held_out) == (set(range(12)), set())
    assert len({batch["noisy"].numpy().tobytes() for batch in epochs[0]}) == 200
    assert not workers or not torch.equal(
        epochs[0][0]["noisy"] - epochs[0][0]["clean"], epochs[1][0]["noisy"] - epochs[1][0]["clean"]
    )


@pytest.mark.usefixtures("_little_memory")
def test_noisy_files_are_measured_in_a_worker(cli, random):
    noisy = folder("noisy", [blotchy(x, random) for x in CLEAN * 2])
    status, out, error = cli("fit", *WEAK, "--data.noisy", noisy, *SMALL, "--trainer.max_steps", 100)
    assert (status, "piece by piece" in out) == (0, True), error
    x = blotchy(CLEAN[0], random)
    assert rms(vx.denoise(x, model="runs/tv/model.safetensors"), CLEAN[0]) < 0.7 * rms(x, CLEAN[0])


@pytest.mark.parametrize("noise", [white, blotchy])
def test_each_files_noise_is_recognised_once(cli, random, monkeypatch, noise):
    calls, select = [], selection.select
    monkeypatch.setattr(selection, "select", lambda *arguments: calls.append(1) or select(*arguments))
    folder("noisy", [noise(x, random) for x in CLEAN])
    status, out, error = cli("fit", "--data.noisy", "noisy", "--trainer.max_steps", 2, *SMALL)
    assert (status, "the default" in out) == (0, True), error
    assert len(calls) == len(CLEAN)


@pytest.mark.parametrize("loss", ["sure", "r2r", "pseudo-label"])
def test_a_named_loss_is_the_one_that_is_lowered(cli, random, loss):
    folder("noisy", [white(x, random) for x in CLEAN])
    model = vx.create_model("tv", tau=0.001, steps=3)
    x = white(CLEAN[0], random)
    before = rms(vx.denoise(x, model=model, full_output=True).image, CLEAN[0])
    name = f"{loss.replace('-', '_')}_loss"
    with mock.patch.object(losses, name, wraps=vars(losses)[name]) as named:
        data = Images(noisy="noisy", crop=(48, 48), batch_size=2)
        trainer(max_steps=30, limit_val_batches=0).fit(Denoiser(model, loss=loss, lr=0.2), data)
    assert named.call_count == 30
    assert rms(vx.denoise(x, model=model, full_output=True).image, CLEAN[0]) < 0.8 * before


def test_a_loss_for_noisy_images_alone_refuses_targets():
    with pytest.raises(ValueError, match="noisy images alone"):
        trainer(max_steps=1).fit(Denoiser("tv", loss="r2r"), Images(generated=2, crop=(16, 16)))
