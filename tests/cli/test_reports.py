"""What the command says about results: `assess`, `--report`, and the end of a folder."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from pictures import discs, spots
from PIL import Image
from scipy import ndimage

import torchvex as vx


@pytest.fixture
def image(random):
    return np.float32(random.normal(discs(96, 96), 10))


@pytest.fixture
def folder(cli, random, image):
    """One plain image, and a volume with spots in one slice, which are lost."""
    movie = np.float32(random.normal(discs(64, 64), 10, (10, 64, 64)))
    movie[5] += 26 * spots((64, 64), [(y, x) for y in (16, 48) for x in (16, 48)], 2.0)
    Path("in").mkdir()
    tifffile.imwrite("in/plain.tif", image)
    tifffile.imwrite("in/flash.tif", movie, imagej=True, metadata={"axes": "ZYX", "unit": "um"})


def test_the_summary_names_the_files_with_warnings(cli, folder):
    Path("in/broken.png").write_text("no image")
    status, out, error = cli("denoise", "in", "-o", "out", "--report", "--no-preserve")
    assert status == 1
    assert out.splitlines()[-3:] == [
        "Summary: 2 written, 1 with warnings, 1 failed",
        f"  warnings: {Path('in/flash.tif')}",
        f"  failed: {Path('in/broken.png')}",
    ]
    assert "flash.tif: signal is missing" in error
    assert all(Image.open(f"out/{name}.tif.report.png").width > 2000 for name in ("plain", "flash"))


def test_by_default_the_flash_is_kept(cli, folder):
    status, out, error = cli("denoise", "in", "-o", "out")
    assert (status, error) == (0, "")
    assert "0 with warnings" in out
    wanted = vx.denoise(tifffile.imread("in/flash.tif"), spacing=(1, 1, 1))
    np.testing.assert_array_equal(tifffile.imread("out/flash.tif"), wanted)


def test_skip_existing(cli, folder):
    assert cli("denoise", "in/plain.tif", "-o", "out/plain.tif")[0] == 0
    status, out, _ = cli("denoise", "in", "-o", "out", "--skip-existing")
    assert status == 0 and "1 written, 0 with warnings, 1 skipped" in out
    assert cli("denoise", "in", "-o", "out", "--skip-existing", "--overwrite")[0] == 2


@pytest.mark.parametrize("name", ["nii.gz", ".nii.gz"])
def test_format(cli, folder, image, name):
    assert cli("denoise", "in", "-o", "out", "--format", name, "--strength", 0)[0] == 0
    assert sorted(os.listdir("out")) == ["flash.nii.gz", "plain.nii.gz"]
    np.testing.assert_array_equal(nibabel.load("out/plain.nii.gz").get_fdata().squeeze().T, image)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["in", "-o", "out", "--format", "doc"], "is unknown"),
        (["in/plain.tif", "-o", "out.tif", "--format", "npy"], "contradicts"),
        (["in", "-o", "out", "--format", "tif"], "would both become"),
    ],
)
def test_a_format_that_cannot_be(cli, folder, image, words, cause):
    np.save("in/plain.npy", image)
    status, _, error = cli("denoise", *words)
    assert (status, cause in error, os.listdir()) == (1, True, ["in"])


def test_assess(cli, image):
    tifffile.imwrite("noisy.tif", image)
    np.save("good.npy", discs(96, 96))
    np.save("blurred.npy", ndimage.gaussian_filter(image, 2))
    status, out, _ = cli("assess", "noisy.tif", "good.npy")
    assert (status, out.splitlines()[-1]) == (0, "No problem was found.")
    status, out, _ = cli("assess", "noisy.tif", "blurred.npy", "-o", "figure.png")
    assert (status, "problem: signal is missing" in out) == (1, True)
    assert Image.open("figure.png").width > 2000
    assert "--overwrite" in cli("assess", "noisy.tif", "blurred.npy", "-o", "figure.png")[2]


def test_assess_refuses_another_size_and_keeps_its_inputs(cli, image):
    Image.fromarray(np.uint8(image)).save("noisy.png")
    np.save("small.npy", image[1:])
    assert "same size" in cli("assess", "noisy.png", "small.npy")[2]
    assert "another name" in cli("assess", "noisy.png", "noisy.png", "-o", "noisy.png", "--overwrite")[2]


@pytest.mark.slow
def test_only_the_first_run_says_that_it_compiles(tmp_path, image):
    np.save(tmp_path / "in.npy", image)
    main = "from torchvex.cli import main; main()"
    words = ["denoise", "in.npy", "-o", "out.npy", "--overwrite", "--model", "tv", "--sigma", "10"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels"), "CUDA_VISIBLE_DEVICES": ""}
    run = partial(subprocess.check_output, cwd=tmp_path, env=environment, text=True, stderr=subprocess.STDOUT)
    first, second = (run([sys.executable, "-c", main, *words]) for _ in range(2))
    assert (first.count("compiling"), second.count("compiling")) == (1, 0)
