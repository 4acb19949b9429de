"""`Denoiser` as an ordinary LightningModule, and what can go wrong with ``torchvex fit``."""

import os
import signal
import warnings
from pathlib import Path

import lightning
import numpy as np
import pytest
import tifffile
import torch
from helpers import FORMATS, scene
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from scipy import ndimage
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

import torchvex as vx
from torchvex.data.scene_recipe import SceneRecipe
from torchvex.data.synthetic import augment, repetition, volumes
from torchvex.models.module_spec import spec_of
from torchvex.training import Denoiser, Images
from torchvex.training.optimizer import Soap

WEAK = {"tau": 0.002, "steps": 2}
SMALL = "--data.crop", "[32,32]", "--data.batch_size", 2, "--trainer.enable_progress_bar", "false"
QUICK = "fit", "--config", "tv", "--data.generated", 2, *SMALL
FORMS = {
    "pair": lambda noisy, clean: (noisy, clean),
    "triple": lambda noisy, clean: [noisy, clean, 0.1],
    "map": lambda noisy, clean: (noisy, clean, torch.full_like(noisy, 0.1)),
    "dict": lambda noisy, clean: {"noisy": noisy, "clean": clean, "name": "a file"},
    "dict with σ": lambda noisy, clean: {"noisy": noisy, "clean": clean, "sigma": 0.1},
    "noisy": lambda noisy, clean: noisy,
}


def loader(form="triple", **options):
    clean = [scene(32, 32, seed=i) for i in range(6)]
    generator = torch.Generator().manual_seed(0)
    return DataLoader(
        [FORMS[form](x + 0.1 * torch.randn(x.shape, generator=generator), x) for x in clean], 3, **options
    )


def trainer(**options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(accelerator="cpu", **quiet | options)


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_loader_fits_validates_tests_and_predicts(form):
    module, data, fitter = (
        Denoiser("tv", WEAK),
        loader(form),
        trainer(max_epochs=20, check_val_every_n_epoch=10),
    )
    (before,) = fitter.test(module, loader(), verbose=False)
    fitter.fit(module, data, data)
    (after,) = fitter.test(module, loader(), verbose=False)
    assert after["test_psnr"] > before["test_psnr"] + 2
    assert ("val_sure" if form == "noisy" else "val_psnr") in fitter.validate(module, data, verbose=False)[0]
    noisy, clean, _ = map(torch.cat, zip(*loader(), strict=True))
    predicted = torch.cat(fitter.predict(module, data))
    assert vx.metrics.psnr(predicted, clean).mean() == pytest.approx(after["test_psnr"], abs=0.3)
    assert predicted.shape == noisy.shape


@pytest.mark.parametrize(
    "loss", ["l1", "mse", "ssim", lambda result, clean: (result - clean).pow(4).mean((1, 2, 3))]
)
def test_losses(loss):
    module, fitter = Denoiser("tv", WEAK, loss=loss), trainer(max_epochs=8)
    (before,) = fitter.validate(module, loader(), verbose=False)
    noisy, clean, _ = map(torch.cat, zip(*loader(), strict=True))
    error = module(noisy, 0.1).detach() - clean
    by_hand = {
        "l1": error.abs().mean(),
        "mse": error.square().mean(),
        "ssim": 1 - vx.metrics.mssim(error + clean, clean).mean(),
    }
    assert before["val_loss"] == pytest.approx(by_hand.get(loss, error.pow(4).mean()).item(), rel=1e-3)
    fitter.fit(module, loader())
    assert fitter.validate(module, loader(), verbose=False)[0]["val_loss"] < before["val_loss"]


@pytest.mark.parametrize(
    ("batch", "cause"),
    [
        ({"x": torch.ones(1)}, "has the keys x"),
        ((torch.ones(1, 4, 4), torch.ones(3)), "clean must be shaped"),
    ],
)
def test_a_batch_of_another_form_is_named(batch, cause):
    with pytest.raises(ValueError, match=cause):
        trainer(max_steps=1).fit(Denoiser("tv"), DataLoader([batch]))


@pytest.mark.parametrize("scheduled", [False, True])
def test_the_users_own_rate_and_scheduler_hold(scheduled):
    rates = []

    class Own(Denoiser):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), 1e-5)
            return (
                ([optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)])
                if scheduled
                else optimizer
            )

        def on_train_batch_end(self, *_):
            rates.append(self.trainer.optimizers[0].param_groups[0]["lr"])

    trainer(max_epochs=3).fit(Own("tv"), loader())
    assert rates[::2] == pytest.approx([1e-5, 5e-6, 2.5e-6] if scheduled else [1e-5] * 3)


@pytest.mark.parametrize("start", ["shipped", "options", "file", "network"])
def test_a_checkpoint_reloads_as_the_same_model(start, tmp_path):
    vx.save(vx.MTTV(steps=2, scale_max=7.0), file := tmp_path / "start.safetensors")
    given = {
        "shipped": {"weights": "dmttv"},
        "options": {"name": "hybrid", "options": {"steps": 3, "b": -1.0}, "loss": "l1"},
        "file": {"weights": str(file)},
        "network": {"network": torch.nn.Sequential(vx.DiffusionBlock(1, steps=1))},
    }[start]
    module, fitter, x = Denoiser(**given), trainer(max_steps=3), torch.rand(1, 1, 16, 16)
    fitter.fit(module, loader())
    fitter.save_checkpoint(path := tmp_path / "a.ckpt")
    file.unlink()
    again = {}
    if start == "network":
        with pytest.raises(ValueError, match="network="):
            Denoiser.load_from_checkpoint(path)
        again = {"network": torch.nn.Sequential(vx.DiffusionBlock(1, steps=1))}
    assert torch.equal(
        Denoiser.load_from_checkpoint(path, weights_only=True, **again)(x, 0.1), module(x, 0.1)
    )


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_stored_checkpoints_reload(version):
    path = FORMATS / version / "last.ckpt"
    given = {"name": "tv", "options": {"steps": 2, "frozen": ["eps"]}} if version == "v1" else {}
    torch.testing.assert_close(
        Denoiser.load_from_checkpoint(path, **given).state_dict(), torch.load(path)["state_dict"]
    )


def test_early_stopping_workers_and_tensorboard(tmp_path):
    logger = TensorBoardLogger(tmp_path)
    fitter = trainer(
        max_epochs=-1, logger=logger, callbacks=[EarlyStopping("val_loss", min_delta=1.0, patience=2)]
    )
    fitter.fit(Denoiser("dmttv", {"steps": 2}), loader("pair", num_workers=1, timeout=60), loader())
    assert fitter.current_epoch == 3
    events = EventAccumulator(logger.log_dir).Reload()
    assert {"validation/result", "validation/p"} <= set(events.Tags()["images"])
    assert events.Images("validation/p")[0].width == 2 * 32
    assert {"val_psnr", "parameters/alpha"} <= set(events.Tags()["scalars"])


def test_weight_decay_shrinks_only_the_mixing_matrices():
    module = Denoiser(
        "vexnet-small", {"steps": 1}, lr=0.01, weight_decay=5, loss=lambda result, clean: 0 * result
    )
    before = {name: p.detach().clone() for name, p in module.model.layers[0].named_parameters()}
    trainer(max_steps=4).fit(module, loader())
    shrunk = {
        name for name, p in module.model.layers[0].named_parameters() if p.norm() < 0.95 * before[name].norm()
    }
    assert shrunk == {"mix", "context", "local", "readout"}


def test_no_float64_reaches_the_device():
    """Apple's GPUs have none. The eigenvectors come from a thread on the host, which this does not watch."""
    seen = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            seen.add(result.dtype if isinstance(result, torch.Tensor) else None)
            return result

    module = Denoiser("tv", WEAK)
    batch, optimizer = (
        module.on_before_batch_transfer(next(iter(loader())), 0),
        Soap(module.parameters(), 0.01),
    )
    assert batch[2].dtype == torch.float32
    with Watch(), vx.backend("reference"):
        module.predict_step(batch, 0).sum().backward()
        for _ in range(30):
            optimizer.step()
    assert torch.float32 in seen
    assert torch.float64 not in seen


def test_a_value_that_ends_against_its_bound_is_named():
    module = Denoiser("dmttv", {"steps": 1, "scale_max": 1.5}, lr=1.0)
    module.model.exponents[0].scale_max.raw.register_hook(lambda grad: -torch.ones_like(grad))
    with pytest.warns(UserWarning, match=r"against a bound.*exponents\.0\.scale_max"):
        trainer(max_steps=20).fit(module, loader())


def test_sigterm_leaves_a_checkpoint(cli, monkeypatch):
    step = Denoiser.training_step

    def terminated(self, batch, index):
        if self.global_step == 3:
            os.kill(os.getpid(), signal.SIGTERM)
        return step(self, batch, index)

    with monkeypatch.context() as patch:
        patch.setattr(Denoiser, "training_step", terminated)
        assert cli(*QUICK, "--trainer.max_steps", 8)[0] == 143
    assert torch.load("runs/tv/last.ckpt")["global_step"] == 4
    assert cli(*QUICK, "--trainer.max_steps", 8, "--resume")[0] == 0


def test_a_checkpoint_that_cannot_be_resumed_is_named(cli):
    status, out, _ = cli(*QUICK, "--trainer.max_steps", 2, "--tensorboard")
    assert (status, "before training" in out, Path("runs/tv/tensorboard").is_dir()) == (0, True, True)
    for change in (("--model.options.steps", 3), ("--model.options.eps", 0.5), ("--model.optimizer", "adam")):
        status, _, error = cli(*QUICK, "--resume", *change)
        assert (status, error.count("\n"), "last.ckpt was trained with" in error) == (1, 1, True)
    path = Path("runs/tv/last.ckpt")
    path.write_bytes(path.read_bytes()[:500])
    assert "last.ckpt is truncated" in cli(*QUICK, "--resume")[2]


def test_a_fit_with_no_time_left_warns(cli):
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert "max_time ran out" in cli(*QUICK, "--trainer.max_time", "00:00:00:00")[2]


def shots(folder, stacked):
    """Three repeats of each of four scenes, with correlated noise."""
    Path(folder).mkdir()
    random = np.random.default_rng(0)
    for index in range(4):
        noise = ndimage.gaussian_filter(random.normal(size=(3, 96, 96)), (0, 0.9, 0.9))
        x = np.uint16(3000 * (scene(96, 96, seed=index).numpy() + 0.15 * noise / noise.std()) + 2000)
        if stacked:
            tifffile.imwrite(f"{folder}/scene{index}.tif", x, photometric="minisblack")
        for number, shot in enumerate([] if stacked else x):
            tifffile.imwrite(f"{folder}/scene{index}_{number}.tif", shot)
    return folder


def test_a_tiny_file_is_named_and_skipped(cli):
    np.save(f"{shots('images', stacked=False)}/dot.npy", np.ones((1, 1), np.uint8))
    data = Images("images", crop=(32, 32))
    with pytest.warns(UserWarning, match=r"dot\.npy"):
        assert next(iter(data.train_dataloader()))["noisy"].shape[2:] == (32, 32)


@pytest.mark.parametrize("stacked", [False, True])
def test_repeated_shots_teach_correlated_noise(cli, stacked):
    options = "--model.options", '{"tau": 0.001, "steps": 3}', "--model.lr", 0.2, "--trainer.max_steps", 80
    assert cli("fit", "--config", "tv", "--data.repeats", shots("shots", stacked), *SMALL, *options)[0] == 0
    assert spec_of(vx.load("runs/tv/model.safetensors")).noise == vx.noise.Correlated()
    clean, noise = (
        scene(96, 96, seed=9)[0],
        ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(96, 96)), 0.9),
    )
    x = clean + 0.15 * torch.from_numpy(noise / noise.std()).float()
    result = vx.denoise(x, model="runs/tv/model.safetensors")
    assert vx.metrics.isnr(result[None, None], clean[None, None], x[None, None]) > 4


def test_shots_of_different_scenes_are_refused(cli):
    Path("shots").mkdir()
    for index in range(2):
        np.save(f"shots/a{index}.npy", scene(96, 96, seed=index)[0].numpy())
    assert "do not show one scene" in cli("fit", "--data.repeats", "shots")[2]


@pytest.mark.parametrize("noise", ["poisson", "correlated", "speckle", "rician"])
def test_every_noise_is_drawn_with_about_its_sigma(noise):
    data = Images(
        generated=4,
        noise=noise,
        sigma=[5, 30],
        crop=(48, 48),
        batch_size=64,
        recipe=SceneRecipe(softened=0.5, scales={1: 1, 1.5: 1}),
    )
    batch = next(iter(data.train_dataloader()))
    ratio = (batch["noisy"] - batch["clean"]).std((1, 2, 3)) / batch["sigma"].square().mean((1, 2, 3)).sqrt()
    assert 0.8 < ratio.median() < 1.4


def test_softening_blurs_by_gaussians():
    x = scene(32, 32).expand(200, 1, 32, 32)
    blurred = augment._blurred(x[:2], torch.tensor([0.0, 1.2]))
    np.testing.assert_allclose(
        blurred[1, 0], ndimage.gaussian_filter(x[0, 0], 1.2, mode="nearest", radius=6), atol=1e-5
    )
    unchanged = (augment.softened(x, 0.6, torch.Generator().manual_seed(0)) - x).abs().amax((1, 2, 3)) < 1e-4
    assert 0.12 < unchanged.float().mean() < 0.4


def repeats(image):
    """The highest correlation of its fine detail with itself, at a shift of at least eight pixels."""
    detail = image - ndimage.gaussian_filter(image, 2)
    correlation = np.fft.ifft2(np.abs(np.fft.fft2(detail, (128, 128))) ** 2).real
    shifts = np.fft.fftfreq(128, 1 / 128)
    return correlation[np.hypot(shifts, shifts[:, None]) >= 8].max() / correlation[0, 0]


@pytest.mark.parametrize("channels", [1, 3])
def test_generated_scenes_repeat_more_than_the_pictures_that_they_borrow_from(channels):
    pictures = [scene(64, 64, channels=channels, seed=seed) for seed in range(4)]
    maker = repetition.LatticeMaker(64, pictures, torch.Generator().manual_seed(0))
    made = torch.stack([maker.scene() for _ in range(20)])
    assert made.shape == (20, channels, 64, 64)
    assert 0 <= made.min() < made.max() <= 1
    ours, theirs = (np.median([repeats(x[0].numpy()) for x in images]) for images in (made, pictures))
    assert ours > 2 * theirs


def test_repetition_takes_its_share_of_the_crops(monkeypatch):
    monkeypatch.setattr(repetition.LatticeMaker, "scene", lambda self: torch.full((1, 24, 24), 0.125))
    data = Images(
        generated=3, crop=(16, 16), sigma=(5, 50), recipe=SceneRecipe(repetition=0.3), batch_size=600
    )
    clean = next(iter(data.train_dataloader()))["clean"]
    assert (clean == 0.125).flatten(1).all(1).float().mean() == pytest.approx(0.3, abs=0.06)
    with pytest.raises(ValueError, match="crop of 2 sizes"):
        Images(generated=3, crop=(8, 8, 8), recipe=SceneRecipe(repetition=0.3))


def test_generated_volumes():
    maker = volumes.VolumeMaker((8, 20, 20), torch.Generator().manual_seed(0))
    ramp = torch.linspace(0.2, 1, 200).expand(1, 200, 200, 200)
    for volume in (maker.grown(), maker.cut(ramp), maker.drifting(scene(120, 120))):
        assert (volume.shape, bool(volume.std() > 1e-3)) == ((1, 8, 20, 20), True)
    assert maker.cut(ramp).diff(2).abs().median() < 1e-5  # a cut through a ramp is a ramp
