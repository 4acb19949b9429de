"""Kinds of noise as objects, ours and one's own."""

import pickle
from copy import deepcopy
from dataclasses import dataclass

import lightning
import numpy as np
import pytest
import released
import torch
from helpers import rmse, scene
from scipy import ndimage

import torchvex as vx
from torchvex import noise
from torchvex.noise import names
from torchvex.noise.base import TABLE, is_ours
from torchvex.training import Denoiser, Images

pytestmark = pytest.mark.filterwarnings("ignore:signal is missing")
CLEAN = 0.05 + ndimage.gaussian_filter(scene(96, 96)[0].numpy(), 1)
OURS = [name for name, kind in TABLE.items() if is_ours(kind)]


@dataclass(frozen=True)
class Shadows(noise.Noise):
    """Strongest in the dark, as none of ours is."""

    fall: float = 4.0

    def growth(self, brightness):
        return (-self.fall * brightness).exp()


class Blotches(noise.Noise):
    is_white = False

    def draw(self, clean, sigma, generator=None):
        white = torch.randn(clean.shape, generator=generator)
        return clean + sigma * vx.calculus.gaussian(white, 0.8)


def drawn(kind, sigma, clean=CLEAN):
    return kind.draw(torch.from_numpy(clean)[None, None], sigma)[0, 0].numpy()


def test_one_table_has_every_public_kind_and_the_help_lists_it():
    public = {vars(noise)[name] for name in noise.__all__} - {noise.Noise}
    assert {TABLE[name] for name in OURS} == public
    assert set(released.flags()["denoise --noise"]["choices"]) == set(OURS)


@pytest.mark.parametrize("name", [*OURS, "gaussian"])
def test_an_instance_is_its_name(name):
    noisy, kind = drawn(noise.Gamma(), 0.1)[:48, :48], names.resolve(name)
    assert np.array_equal(vx.denoise(noisy, noise=kind), vx.denoise(noisy, noise=name))
    assert pickle.loads(pickle.dumps(kind)) == deepcopy(kind) == kind == names.restored(names.stored(kind))


def test_gamma_noise_needs_no_model_of_its_own():
    noisy = drawn(noise.Gamma(), 0.25)
    error = rmse(vx.denoise(noisy, noise="gamma"), CLEAN)
    assert error < 0.9 * rmse(vx.denoise(noisy, noise="white"), CLEAN)
    assert rmse(vx.denoise(noisy, 0.25, noise="gamma"), CLEAN) < 1.05 * error


@pytest.mark.parametrize("model", [None, "mttv-gamma"])
@pytest.mark.parametrize("unit", [1e-7, 1e5])
def test_a_relative_sigma_works_in_any_units(model, unit):
    noisy = drawn(noise.Gamma(), 0.25)
    wanted = vx.denoise(noisy, model=model, noise="gamma")
    assert rmse(vx.denoise(noisy * unit, model=model, noise="gamma") / unit, wanted) < 1e-3


def test_a_growth_of_ones_own():
    kind = Shadows()
    noisy = drawn(kind, 0.3)
    assert kind.estimate(torch.from_numpy(noisy)) == pytest.approx(0.3, rel=0.1)
    result = vx.denoise(noisy, noise=kind)
    told_the_truth = vx.denoise(noisy, 0.3 * np.exp(-4 * CLEAN))
    assert rmse(result, CLEAN) < 1.15 * rmse(told_the_truth, CLEAN)
    assert rmse(result, CLEAN) < 0.7 * rmse(vx.denoise(noisy, noise="white"), CLEAN)
    assert np.array_equal(result, vx.denoise(noisy, noise="Shadows"))
    assert rmse(vx.denoise(noisy, noise=kind, tile=48), result) < 1e-4
    assert rmse(vx.denoise(noisy, 0.3, noise=kind), result) < 0.1 * rmse(noisy, CLEAN)


def test_assess_measures_by_a_kind_of_ones_own():
    kind = Shadows(fall=2.0)
    noisy = drawn(kind, 0.3)
    found = vx.assess(noisy, CLEAN, noise=kind)
    assert found.removed == pytest.approx(1, abs=0.05)
    assert found.problems == []
    assert vx.assess(noisy, CLEAN, noise="white").removed < 0.9
    assert vx.assess(noisy, ndimage.gaussian_filter(noisy, 3), noise=kind).problems


@pytest.mark.parametrize("base", [noise.Noise, noise.White, noise.Poisson])
def test_an_estimate_of_ones_own_is_used(base):
    class Known(base):
        def estimate(self, plane):
            return 0.07

    noisy = drawn(noise.White(), 0.1)
    assert np.array_equal(vx.denoise(noisy, noise=Known()), vx.denoise(noisy, 0.07))


def test_a_subclass_that_changes_nothing_is_its_base():
    class Mine(noise.White):
        pass

    noisy = drawn(noise.White(), 0.1)
    assert np.array_equal(vx.denoise(noisy, noise=Mine()), vx.denoise(noisy, noise="white"))


def test_a_kind_that_is_not_white_gets_a_model_for_any_spectrum():
    noisy = drawn(Blotches(), 0.2)
    assert rmse(vx.denoise(noisy, noise=Blotches()), CLEAN) < 0.7 * rmse(noisy, CLEAN)


def first_batch(kind):
    return next(iter(Images(generated=2, noise=kind, crop=(48, 48), sigma=25.5).train_dataloader()))


@pytest.mark.parametrize("base", [noise.Noise, noise.White, noise.Correlated, noise.Gamma])
def test_training_draws_by_a_kind_of_ones_own(base):
    class Offset(base):
        def draw(self, clean, sigma, generator=None):
            return clean + 7

    batch = first_batch(Offset())
    assert torch.allclose(batch["noisy"], batch["clean"] + 7)


def test_a_model_is_told_in_training_what_denoise_will_tell_it():
    batch = first_batch(Shadows())
    assert ((batch["noisy"] - batch["clean"]) / batch["sigma"]).std() == pytest.approx(1, abs=0.1)
    batch = first_batch(Blotches())
    measured = [Blotches().estimate(plane[0]) for plane in batch["noisy"] - batch["clean"]]
    assert np.mean(measured) == pytest.approx(batch["sigma"].mean().item(), rel=0.15)


def test_a_fitted_model_remembers_its_kind(tmp_path):
    module, kind = Denoiser("tv"), Shadows(fall=2.0)
    trainer = lightning.Trainer(max_steps=2, logger=False, enable_checkpointing=False, limit_val_batches=0)
    trainer.fit(module, Images(generated=2, noise=kind, crop=(16, 16)))
    vx.save(module.model, tmp_path / "m.safetensors")
    trainer.save_checkpoint(tmp_path / "m.ckpt")
    loaded = vx.load(tmp_path / "m.safetensors")
    assert loaded.spec.noise == Denoiser.load_from_checkpoint(tmp_path / "m.ckpt").spec.noise == kind
    noisy = drawn(kind, 0.2)
    assert np.array_equal(vx.denoise(noisy, model=loaded), vx.denoise(noisy, model=loaded, noise=kind))


def test_a_kind_that_cannot_be_stored_is_refused(tmp_path):
    model = vx.create_model("tv")
    model.spec = vx.ModelSpec(noise=Shadows(torch.ones(3)))
    with pytest.raises(ValueError, match="Shadows, cannot be stored"):
        vx.save(model, tmp_path / "m.safetensors")


def test_mistakes_are_named():
    class Root(noise.Noise):
        def growth(self, brightness):
            return brightness.sqrt()

    class Lost(noise.Noise):
        def estimate(self, plane):
            return torch.nan

    with pytest.raises(ValueError, match=r"growth of Root noise.*clamp it"):
        vx.denoise(CLEAN - 0.5, noise=Root())
    with pytest.raises(ValueError, match=r"Lost\.estimate gave nan"):
        vx.denoise(CLEAN, noise=Lost())
    with pytest.raises(TypeError, match=r"pass White\(\)"):
        vx.denoise(CLEAN, noise=noise.White)
    with pytest.raises(TypeError):
        noise.White(0.1)
    with pytest.raises(ValueError, match="cannot be simulated"):
        Images(noise="auto")
    for name in ("white", "gaussian"):
        with pytest.raises(ValueError, match="another name"):
            type("Mine", (noise.Noise,), {"name": name})


def test_the_command_takes_any_name_of_the_table(cli):
    np.save("in.npy", drawn(Shadows(), 0.3))
    for name in ("gaussian", "Shadows"):
        assert cli("denoise", "in.npy", "-o", f"{name}.npy", "--noise", name)[0] == 0
        assert np.array_equal(np.load(f"{name}.npy"), vx.denoise(np.load("in.npy"), noise=name))
    assert cli("denoise", "in.npy", "-o", "out.npy", "--noise", "pink")[0] == 2
