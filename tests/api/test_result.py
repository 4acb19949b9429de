"""`estimate_noise`, `full_output=True` and `denoise_file`."""

import hashlib
import inspect
import json
import pickle
import warnings
from importlib import metadata
from pathlib import Path

import dask.array
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from helpers import FORMATS, ok, rmse
from pictures import blurred_noise, cells, discs, spots

import torchvex as vx
from torchvex.noise.select import selection

CLEAN = discs(128, 128)
STAINS = np.stack([discs(80, 80, seed=seed) for seed in range(3)])


def magnitudes(random):
    signal = np.pad(discs(72, 72), 28)
    return np.hypot(random.normal(signal, 8), random.normal(0, 8, signal.shape))


def partly_noisy(random):
    return CLEAN + 10 * blurred_noise(random, CLEAN.shape, 0.8) * (np.arange(128) > 60)


IMAGES = {
    "white": (lambda r: r.normal(CLEAN, 12), {}),
    "poisson": (lambda r: 4.0 * r.poisson(discs(160, 160) / 2 - 28), {}),
    "starved": (lambda r: r.poisson(0.6 * cells(160, 160)).astype(np.float32), {}),
    "correlated": (lambda r: CLEAN + 10 * blurred_noise(r, CLEAN.shape, 0.8), {}),
    "uneven": (partly_noisy, {}),
    "speckle": (lambda r: cells(128, 128) * r.gamma(4, 1 / 4, (128, 128)), {"noise": "speckle"}),
    "gamma": (lambda r: CLEAN * r.gamma(99, 1 / 99, CLEAN.shape), {"noise": "gamma"}),
    "rician": (magnitudes, {"noise": "rician"}),
    "stains": (lambda r: r.normal(STAINS, [[[4]], [[8]], [[16]]]), {"channel_axis": 0}),
    "grey as RGB": (lambda r: np.dstack([r.normal(CLEAN, 10)] * 3), {"channel_axis": -1}),
    "a volume": (lambda r: r.normal(discs(16, 48, 40), 15), {"spacing": (1, 1, 3)}),
    "frames": (lambda r: r.normal([discs(48, 48)] * 4, 9), {"time_axis": 0, "joint": False}),
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_estimate_goes_through_json_and_gives_the_same_image(random, monkeypatch, name):
    make, options = IMAGES[name]
    x = make(random)
    result = vx.denoise(x, full_output=True, **options)
    assert vx.estimate_noise(x, **options) == result.noise
    stored = vx.NoiseEstimate.from_dict(json.loads(json.dumps(result.record))["noise"])
    assert stored == vx.NoiseEstimate.from_json(result.noise.to_json()) == result.noise
    monkeypatch.delattr(selection, "combined")  # nothing is estimated again
    again = vx.denoise(x, full_output=True, **options | {"noise": stored})
    np.testing.assert_array_equal(again.image, result.image)


def test_the_estimate_has_the_true_values(random):
    white = vx.estimate_noise(random.normal(CLEAN, 12))
    assert (white.kind, white.sigma) == ("white", pytest.approx(12, rel=0.05))
    light = np.linspace(5, 200, 256) * np.ones((256, 1))
    x = 4.0 * random.poisson(light)
    photons = vx.estimate_noise(x)
    assert photons.kind == "poisson"
    found = photons.sigma_map(torch.tensor(x)[None])[0].mean(0)
    np.testing.assert_allclose(found[20:-20], 4 * np.sqrt(light[0, 20:-20]), rtol=0.08)


def test_an_estimate_is_used_as_it_is_on_another_image(random):
    estimate = vx.estimate_noise(random.normal(CLEAN, 12))
    other = random.normal(discs(96, 96, seed=3), 6)
    result = vx.denoise(other, noise=estimate, full_output=True)
    assert result.noise == estimate
    np.testing.assert_allclose(result.image, vx.denoise(other, estimate.sigma), atol=1e-3)


def test_one_channel_serves_all_and_a_batch_has_a_list(random):
    x = random.normal(STAINS, [[[4]], [[8]], [[16]]])
    estimates = vx.estimate_noise(x, batch_axis=0)
    assert [one.sigma for one in estimates] == pytest.approx([4, 8, 16], rel=0.1)
    assert vx.denoise(x, batch_axis=0, full_output=True).noise == estimates
    swapped = vx.denoise(x, batch_axis=0, noise=estimates[::-1], full_output=True)
    assert swapped.noise == estimates[::-1]
    shared = vx.denoise(x, channel_axis=0, noise=estimates[1], full_output=True)
    assert shared.noise.levels == estimates[1].levels * 3


def test_an_estimate_that_does_not_suit_is_refused(random):
    x = random.normal(STAINS, 8)
    three = vx.estimate_noise(x, channel_axis=0)
    one = vx.estimate_noise(x[0])
    for options, words in [
        ({"noise": three}, "on 3 channels, but this image has 1"),
        ({"noise": one, "sigma": 3}, "its own sigma"),
        ({"noise": [one, one]}, "2 estimates for 1 images"),
        ({"noise": one, "model": "mttv-gamma"}, "noise='gamma'"),
    ]:
        with pytest.raises(ValueError, match=words):
            vx.denoise(x[0], **options)


@pytest.mark.parametrize(
    "damage",
    [
        {"format": 99},
        {"levels": [float("nan")]},
        {"levels": [-1]},
        {"levels": [1, 2]},
        {"levels": "1"},
        {"variance_models": [{"type": "other"}]},
        {"variance_models": [{"type": "poisson-gaussian", "gain": 2}]},
    ],
)
def test_a_damaged_estimate_says_so(random, damage):
    values = vx.estimate_noise(random.normal(CLEAN, 12)).to_dict()
    with pytest.raises(ValueError, match=r"cannot read this noise estimate: .*; estimate it again"):
        vx.NoiseEstimate.from_dict(values | damage)


def test_stored_estimates_keep_their_meaning():
    image = torch.linspace(20, 200, 64, dtype=torch.float64).expand(1, 64, 64) + 5 * torch.eye(64)
    for stored in json.loads((FORMATS / "noise-estimates-1.json").read_text()):
        estimate = vx.NoiseEstimate.from_dict(stored["estimate"])
        assert stored["estimate"].items() <= estimate.to_dict().items()
        assert float(estimate.sigma_map(image).mean()) == pytest.approx(stored["mean_sigma"], rel=1e-4)


def with_faint_stars(random):
    return random.normal(60 * spots((96, 96), [(20, 20), (50, 70), (75, 30)], 0.8), 4)


@pytest.mark.parametrize("form", [np.asarray, dask.array.asarray])
def test_problems_have_codes_and_take_the_place_of_warnings(random, form):
    x = form(with_faint_stars(random))
    options = {"sigma": 4, "model": "heat", "preserve": False}
    with pytest.warns(UserWarning) as said:
        np.asarray(vx.denoise(x, **options))
    with warnings.catch_warnings(action="error"):
        result = vx.denoise(x, full_output=True, **options)
        np.asarray(result.image)
    assert result.problems == [str(one.message) for one in said]
    assert "signal_missing" in result.record["problems"] == [one.code for one in result.problems]
    assert pickle.loads(pickle.dumps(result.problems))[0].code == result.problems[0].code


def test_the_record_names_the_weights_and_no_file(cli, random):
    Path("alice").mkdir()
    model = vx.create_model("dmttv", pretrained=True)
    vx.save(model, "alice/secret.safetensors")
    np.save("alice/patient.npy", random.normal(CLEAN, 12))
    np.save("alice/outline.npy", np.ones(CLEAN.shape, np.uint8))
    options = {"model": "alice/secret.safetensors", "mask": "alice/outline.npy", "strength": 0.9}
    record = vx.denoise_file("alice/patient.npy", "alice/result.npy", **options).record
    assert not any(word in json.dumps(record) for word in ("alice", "secret", "patient", "outline", "/"))
    weights = b"".join(value.numpy().tobytes() for value in model.state_dict().values())
    assert (record["model"], record["weights_sha256"]) == ("dmttv", hashlib.sha256(weights).hexdigest())
    assert (record["settings"]["strength"], record["settings"]["mask"]) == (0.9, True)
    assert record["version"] == vx.__version__ == metadata.version("torchvex")
    assert cli("--version")[:2] == (0, f"torchvex {vx.__version__}\n")


def test_the_command_the_file_and_the_array_give_the_same(cli, random):
    x = random.normal(STAINS, 8).astype(np.uint16)
    tifffile.imwrite("in.tif", x, imagej=True, metadata={"axes": "CYX"})
    out = ok(cli, "in.tif", "-o", "command.tif")
    result = vx.denoise_file("in.tif", "python.tif")
    assert str(result) in out
    for found in (tifffile.imread("command.tif"), tifffile.imread("python.tif"), result.image):
        np.testing.assert_array_equal(found, vx.denoise(x, channel_axis=0))
    assert rmse(result.image, STAINS) < 4
    with pytest.raises(FileExistsError):
        vx.denoise_file("in.tif", "python.tif")


def test_a_files_problems_are_warnings_too(cli, random):
    np.save("in.npy", with_faint_stars(random))
    with pytest.warns(UserWarning, match="in.npy: signal is missing"):
        result = vx.denoise_file("in.npy", "out.npy", 4, "heat", preserve=False)
    assert "signal_missing" in [problem.code for problem in result.problems]


@pytest.mark.filterwarnings("ignore:.*signal is missing")
@pytest.mark.parametrize("noise", ["auto", "rician"])
def test_the_estimate_of_a_scaled_file_is_reused_in_its_own_units(cli, random, noise):
    scan = nibabel.Nifti1Image((10 * magnitudes(random) - 500).astype(np.int16), np.eye(4))
    scan.header.set_slope_inter(0.1, 50)
    scan.to_filename("in.nii")
    first = vx.denoise_file("in.nii", "first.nii", noise=noise)
    vx.denoise_file("in.nii", "second.nii", noise=vx.NoiseEstimate.from_dict(first.record["noise"]))
    np.testing.assert_array_equal(*(nibabel.load(f"{name}.nii").get_fdata() for name in ("first", "second")))


def test_a_folder_of_several_images_is_refused(cli):
    Path("in").mkdir()
    for name in "ab":
        np.save(f"in/{name}.npy", CLEAN)
    with pytest.raises(ValueError, match="holds 2 images; call denoise_file for each"):
        vx.denoise_file("in", "out")


def test_ten_frames_lead_from_the_command_to_the_model(cli, random, monkeypatch):
    depths = []
    forward = vx.Unrolled.forward

    def counted(*arguments, **keywords):
        package = str(Path(vx.__file__).parent)
        depths.append([frame.function for frame in inspect.stack(0) if frame.filename.startswith(package)])
        return forward(*arguments, **keywords)

    monkeypatch.setattr(vx.Unrolled, "forward", counted)
    np.save("in.npy", random.normal(CLEAN, 12))
    ok(cli, "in.npy", "-o", "out.npy")
    assert depths[-1][-1] == "main"
    assert len(depths[-1]) + 1 <= 10  # with the model's own
