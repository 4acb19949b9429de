"""A short way through every dependency, which `make lowest` also takes on their lowest versions."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import close, rmse, scene

import torchvex as vx
from torchvex import io

pytestmark = pytest.mark.slow


@pytest.fixture
def clean():
    return 200 * scene(40, 48)[0].numpy() + 20


@pytest.fixture
def noisy(clean):
    return (clean + np.random.default_rng(0).normal(0, 12, clean.shape)).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize(
    "suffix", ["png", "jpg", "tif", "ome.tif", "nii.gz", "zarr", "ome.zarr", "nrrd", "mha", "mrc", "fits"]
)
def test_into_a_format_and_denoised_there(cli, tmp_path, clean, noisy, suffix):
    np.save("a.npy", noisy)
    assert cli("denoise", "a.npy", "-o", f"b.{suffix}", "--strength", 0, "--model", "tv")[0] == 0
    assert cli("denoise", f"b.{suffix}", "-o", f"c.{suffix}", "--model", "tv", "--sigma", 12)[0] == 0
    result = np.asarray(io.read(tmp_path / f"c.{suffix}").images()).squeeze()
    assert rmse(result, clean) < 0.8 * rmse(noisy, clean)


def test_files_that_scanners_and_microscopes_write(cli, noisy):
    from microscope_files import write_czi, write_lif
    from pydicom import examples

    write_czi("a.czi", noisy.reshape(1, 1, 1, 1, *noisy.shape))
    write_lif("b.lif", {"b": noisy.reshape(1, 1, 1, 1, *noisy.shape)})
    examples.jpeg2k.save_as("c.dcm")
    same = "--strength", 0, "--model", "tv"
    assert cli("denoise", "a.czi", "b.lif", "-o", "out", *same)[0] == 0
    assert cli("denoise", "c.dcm", "-o", "d.dcm", *same)[0] == 0
    for name in "ab":
        np.testing.assert_array_equal(io.read(Path(f"out/{name}.ome.tif")).data, noisy)
    np.testing.assert_array_equal(io.read(Path("d.dcm")).data[0], examples.jpeg2k.pixel_array)


def test_no_settings(clean, noisy):
    assert rmse(vx.denoise(noisy), clean) < 0.7 * rmse(noisy, clean)


def test_a_fit_that_resumes(cli, tmp_path):
    words = "fit", "--config", "tv", "--data.generated", 2, "--data.steps_per_epoch", 2, "--tensorboard"
    assert cli(*words, "--trainer.max_steps", 2)[0] == 0
    first = vx.load("runs/tv/model.safetensors").describe()["tau"]
    assert cli(*words, "--trainer.max_steps", 4, "--resume")[0] == 0
    assert not torch.equal(vx.load("runs/tv/model.safetensors").describe()["tau"], first)
    assert list(tmp_path.glob("runs/tv/tensorboard/*/events*"))


def test_a_figure(cli, tmp_path, noisy):
    np.save("a.npy", noisy)
    assert cli("inspect", "tv", "a.npy")[0] == 0
    assert io.read(tmp_path / "a-inspect.png").data.std() > 10


def test_onnx(cli):
    import onnxruntime

    model, x = vx.PQLaplace(steps=1), torch.rand(2, 1, 9, 11)
    vx.save(model, "m.safetensors")
    assert cli("export", "m.safetensors", "-o", "m.onnx")[0] == 0
    inputs = {"x": x.numpy(), "sigma": np.full(2, 0.1, np.float32)}
    (found,) = onnxruntime.InferenceSession("m.onnx").run(None, inputs)
    close(torch.from_numpy(found), model(x, 0.1))


def test_finite_elements(clean, noisy):
    assert rmse(vx.fem.denoise(noisy / 255, 12 / 255).u, clean / 255) < 0.1


def test_a_transform_and_a_score(clean, noisy):
    x, wanted = (torch.tensor(image / 255).float()[None] for image in (noisy, clean))
    result = vx.Denoise("tv", 12 / 255)(x)
    assert vx.metrics.mssim(result[None], wanted[None]) > vx.metrics.mssim(x[None], wanted[None])
