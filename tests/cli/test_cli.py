import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import scene
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import torchvex as vx


@pytest.fixture
def photos(cli):
    Path("photos").mkdir()
    for i in range(3):
        Image.fromarray((scene(48, 40 + i // 2, seed=i)[0] * 255).byte().numpy()).save(f"photos/{i}.png")
    return "photos"


def test_help_does_not_load_torch():
    script = """
import sys
from torchvex.cli import main
try:
    main(["--help"])
finally:
    assert not {"torch", "numpy"} & set(sys.modules)
"""
    assert (
        "denoise"
        in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    )


def test_evaluate(cli, photos):
    runs = [
        json.loads(
            cli(
                "evaluate", "dmttv", "heat", "--data", photos, "--sigma", 15, 25, "--json", "--batch-size", n
            )[1]
        )
        for n in (1, 3)
    ]
    assert [(row["model"], row["sigma"]) for row in runs[0]] == [
        ("dmttv", 15),
        ("dmttv", 25),
        ("heat", 15),
        ("heat", 25),
    ]
    assert [row["psnr"] for row in runs[0]] == pytest.approx([row["psnr"] for row in runs[1]], abs=1e-3)
    assert runs[0][1]["psnr"] > runs[0][3]["psnr"] > runs[0][3]["noisy_psnr"] == pytest.approx(20.17, abs=0.2)
    assert "edge_psnr" in cli("evaluate", "tv", "--data", photos, "--device", "cpu")[1]


def test_evaluate_on_real_pairs(cli, photos):
    Path("noisy").mkdir()
    scores = []
    for path in sorted(Path(photos).iterdir()):
        clean = np.asarray(Image.open(path))
        x = np.uint8(np.random.default_rng(0).normal(clean, 15).clip(0, 255))
        Image.fromarray(x).save(f"noisy/{path.stem}_raw.png")
        scores.append(
            peak_signal_noise_ratio(clean, vx.denoise(x, dtype="float32").clip(0, 255), data_range=255)
        )
    auto, tv = json.loads(cli("evaluate", "auto", "tv", "--noisy", "noisy", "--clean", photos, "--json")[1])
    assert auto["psnr"] == pytest.approx(np.mean(scores), abs=1e-3)
    assert auto["psnr"] > tv["psnr"] > tv["noisy_psnr"]


@pytest.mark.parametrize("name", ["dmttv", "hybrid", "vexnet2-any"])
def test_inspect(cli, photos, name):
    status, out, _ = cli("inspect", name, "photos/0.png", "--sigma", 10)
    assert status == 0
    assert f"{vx.create_model(name, True).describe()['tau'][0].item():.4g}" in out
    assert np.asarray(Image.open("0-inspect.png")).std() > 10


@pytest.mark.slow
def test_demo(cli):
    status, out, _ = cli("demo", "--steps", 200, "--out", "here")
    noisy, before, after = (float(line.split()[-2]) for line in out.splitlines() if line.endswith(" dB"))
    assert status == 0
    assert after > before + 0.2 > noisy
    assert vx.load("here/dmttv.safetensors").steps == 5
    assert Path("here/demo.png").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit --config wrong.yaml", "lrr"),
        ("fit --config broken.yaml", "broken.yaml"),
        ("fit --config blank.yaml", "blank.yaml is empty"),
        ("fit --config unset.yaml", "model.name has no value"),
        ("fit --config none.yaml", "no config none.yaml"),
        ("fit --model.name dmtv", "did you mean 'dmttv'"),
        ("fit --model.options {stepz:3}", "stepz"),
        ("fit --data.root nowhere", "no folder nowhere"),
        ("fit --data.root empty", "no images in empty"),
        ("fit --data.sigma -3", "sigma must be"),
        ("fit --trainer.accelerator gpuu", "gpuu"),
        ("fit --trainer.accelerator cpu --trainer.devices 0", "devices"),
        ("fit --resume", "no checkpoint"),
        ("evaluate dmttv --data nowhere", "no folder nowhere"),
        ("evaluate dmtv --data empty", "unknown model"),
        ("evaluate dmttv", "--data"),
        ("evaluate auto --noisy empty", "--clean"),
        ("fit --config wide.yaml", "wide.yaml is not UTF-8"),
        ("denoise gone.png -o out.png --dtype complex64", "real type"),
        ("denoise gone.png -o out.nd2", "only read"),
        ("inspect wrong.yaml", "not a torchvex model"),
        ("inspect gone.safetensors", "no model file"),
        ("denoise gone.png -o out.png", "no file gone.png"),
        ("denoise gone.png -o out.gif", "known image suffix"),
        ("denoise gone.png -o out.png --device tpu9", "tpu9"),
    ],
)
def test_mistakes_get_one_line(cli, words, cause):
    Path("wrong.yaml").write_text("model: {lrr: 1}")
    Path("broken.yaml").write_text("model: {name: [")
    Path("blank.yaml").write_text("\n")
    Path("unset.yaml").write_text("model:\n  name:\n")
    Path("wide.yaml").write_text("model: {name: tv}", encoding="utf-16")
    Path("empty").mkdir()
    status, _, error = cli(*words.split())
    assert status != 0
    assert len(error.splitlines()) == 1
    assert cause in error


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [
        ("nibabel", "a.nii", "nifti"),
        ("zarr", "a.zarr", "zarr"),
        ("SimpleITK", "a.mha", "itk"),
        ("nrrd", "a.nrrd", "formats"),
        ("mrcfile", "a.mrc", "formats"),
        ("pydicom", "a.dcm", "formats"),
        ("nd2", "a.nd2", "formats"),
        ("pylibCZIrw.czi", "a.czi", "formats"),
        ("liffile", "a.lif", "formats"),
        ("astropy.io.fits", "a.fits", "fits"),
    ],
)
def test_a_missing_extra_is_named(cli, monkeypatch, module, name, extra):
    monkeypatch.setitem(sys.modules, module, None)
    Path(name).touch()
    assert f'pip install ".[{extra}]"' in cli("denoise", name, "-o", "out")[2]
