"""`denoise` and `estimate_sigma`."""

import functools
import io

import dask.array
import numpy as np
import pytest
import torch
import xarray
from helpers import plan_of, rmse, scene
from PIL import Image, ImageDraw
from scipy import ndimage

import torchvex as vx
from torchvex import scenes
from torchvex.ops import filter_bank
from torchvex.pipeline import checking, forward, memory, overlap


def choose(image):
    return plan_of(image)


def pair(*shape, channels=1, sigma=0.06):
    clean = scene(*shape, channels=channels).numpy()
    clean = clean[0] if channels == 1 else np.moveaxis(clean, 0, -1)
    return clean, clean + sigma * torch.randn(clean.shape).numpy()


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [
        ("uint8", 200, 20),
        ("uint16", 4095, 1000),
        (">u2", 50000, 5000),
        ("int16", 20000, -10000),
        ("float16", 1, 0),
        ("float32", 1e-7, 0),
        ("float64", 1, 1e9),
        ("int64", 1e4, 2**40),
    ],
)
def test_every_dtype_gives_the_same_picture(dtype, gain, offset):
    clean, x = pair(96, 96)
    stored = x.astype(float) * gain + offset
    stored = (stored if "float" in dtype else np.rint(stored)).astype(dtype)
    out = vx.denoise(stored)
    assert out.dtype == stored.dtype
    assert rmse((out.astype(float) - offset) / gain, vx.denoise(x)) < 0.003
    assert rmse((out.astype(float) - offset) / gain, clean) < 0.03


@pytest.mark.parametrize("dtype", ["uint8", "int16", "int64", "uint64"])
def test_integers_are_rounded_and_saturated(dtype):
    class Overshoot(torch.nn.Module):
        def forward(self, x, sigma):
            return x + torch.tensor([-1e30, 0.6, 0.4, 1e30])

    out, limits = vx.denoise(np.full((1, 4), 7, dtype), 1, Overshoot())[0], np.iinfo(dtype)
    assert out[:3].tolist() == [limits.min, 8, 7]
    assert 0 <= limits.max - int(out[3]) <= limits.max >> 52


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.uint8])
def test_tensors_stay_tensors(dtype):
    x = (torch.from_numpy(pair(32, 32)[1]) * 100 + 20).to(dtype)
    out = vx.denoise(x, 6)
    assert out.dtype == dtype
    assert rmse(out.float(), vx.denoise(x.float().numpy(), 6)) < 0.5


def test_axes():
    x = np.stack([pair(40, 44, channels=3, sigma=s)[1] for s in (0.02, 0.1)])
    with pytest.raises(ValueError, match="channel_axis"):
        vx.denoise(x[0])
    with pytest.raises(ValueError, match="batch_axis"):
        vx.denoise(x)
    wanted = np.stack([vx.denoise(one, channel_axis=-1) for one in x])
    found = vx.denoise(x.transpose(1, 3, 0, 2), channel_axis=1, batch_axis=2)
    np.testing.assert_allclose(found.transpose(2, 0, 3, 1), wanted, atol=1e-4)
    assert vx.estimate_sigma(x, batch_axis=0, channel_axis=3) == pytest.approx([0.02, 0.1], rel=0.25)


@pytest.mark.parametrize("shape", [(0, 5), (1, 1), (1, 9), (2, 3), (1, 6, 7), (9, 9)])
def test_tiny_and_constant_images(shape):
    np.testing.assert_array_equal(vx.denoise(np.full(shape, 7, np.uint8)), np.full(shape, 7))
    assert np.isfinite(vx.denoise(torch.rand(shape).numpy())).all()


@pytest.mark.parametrize("shape", [(96, 96), (12, 32, 32)])
def test_bad_pixels_stay_and_spoil_nothing(shape):
    x = pair(*shape)[1]
    holed = x.copy()
    holed.flat[[0, 500, 4000]] = np.nan, np.inf, -np.inf
    out, good = vx.denoise(holed), np.isfinite(holed)
    np.testing.assert_array_equal(out[~good], holed[~good])
    assert rmse(out[good], vx.denoise(x)[good]) < 0.002
    assert np.isnan(vx.denoise(np.full(shape, np.nan))).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_drawing_is_left_alone(seed):
    x = scenes.drawing((96, 96), torch.Generator().manual_seed(seed))[0].numpy()
    assert np.abs(vx.denoise(x) - x).max() < 0.01
    assert np.abs(vx.denoise(x, 0.01 / 255) - x).max() < 20 * 0.01 / 255


def page(size, paper):
    image, words = (
        Image.new("RGB", (200, 120), paper),
        "The quick brown fox jumps over the lazy dog, twice.\n",
    )
    ImageDraw.Draw(image).text((2, 2), words * 14, "black", font_size=size, spacing=1)
    return image


@pytest.mark.parametrize("size", [9, 14, 40])
@pytest.mark.parametrize("paper", ["white", "wheat"])
def test_clean_text_is_left_alone(size, paper):
    x = np.asarray(page(size, paper))
    assert rmse(vx.denoise(x, channel_axis=-1), x) < 1


@pytest.mark.parametrize("size", [8, 11, 14, 20, 28])
@pytest.mark.parametrize("fault", ["jpeg", "noise"])
def test_dense_text_is_not_taken_for_noise(size, fault):
    clean, file = page(size, "lightgrey").convert("L"), io.BytesIO()
    clean.save(file, "JPEG", quality=90)
    x = np.asarray(Image.open(file)) if fault == "jpeg" else np.random.default_rng(0).normal(clean, 10)
    assert rmse(vx.denoise(x), clean) < 1.1 * rmse(x, clean)


def test_padding_below_the_dark_level_stays():
    x = 100 + 4 * np.random.default_rng(0).poisson(100 * pair(256, 256)[0] ** 3).astype(np.uint16)
    x[:20] = 0
    assert choose(x[None]).noise.kind == "poisson"
    assert not vx.denoise(x)[:20].any()


@pytest.mark.parametrize("photons", [0.2, 1.0])
def test_sparse_photons_are_not_taken_for_a_drawing(photons):
    x = np.random.default_rng(0).poisson(photons, (128, 128))
    assert photons**0.5 * 0.7 < vx.estimate_sigma(x) < photons**0.5 * 2


def test_strength_and_noise_maps():
    clean = pair(64, 64)[0]
    level = np.linspace(0.01, 0.15, 64, dtype=np.float32)[None]
    x = clean + level * torch.randn(64, 64).numpy()
    assert rmse(vx.denoise(x, level), clean) < 0.85 * rmse(vx.denoise(x, 0.08), clean)
    np.testing.assert_array_equal(vx.denoise(x, 0.05, strength=2), vx.denoise(x, 0.1))
    np.testing.assert_array_equal(vx.denoise(x, strength=0), x)


@pytest.mark.parametrize("model", [None, "vexnet2", "dmttv-3d"])
def test_anisotropic_volume(model):
    denoise = functools.partial(vx.denoise, model=model)
    clean, x = (v[::4] for v in pair(48, 40, 40, sigma=0.1))
    out = denoise(x, spacing=(2.0, 0.5, 0.5))
    np.testing.assert_array_equal(out, denoise(x, spacing=(4, 1, 1)))
    errors = [rmse(a, b) for a, b in zip(out, clean, strict=True)]
    assert max(errors[0], errors[-1]) < 1.2 * np.mean(errors)
    assert np.mean(errors) < 0.05
    alone = denoise(x, vx.estimate_sigma(x), batch_axis=0)
    if model is None:  # which finds the coupling along z in the image itself
        assert rmse(out, clean) < rmse(alone, clean)
    else:
        assert rmse(out, alone) < rmse(denoise(x), alone)  # weaker coupling along z


@pytest.mark.parametrize("sigma", [10, 25, 50])
@pytest.mark.parametrize("damage", ["none", "padded", "clipped"])
def test_estimate(sigma, damage):
    x = 255 * pair(200, 200, sigma=sigma / 255)[1]
    if damage == "clipped":
        x[:, :90] += 250
        x = x.clip(0, 255)
    assert vx.estimate_sigma(np.pad(x, 90) if damage == "padded" else x) == pytest.approx(sigma, rel=0.07)


@pytest.mark.parametrize("photons", [30, 400])
def test_signal_dependent_noise(photons):
    clean = 4 * photons * pair(256, 256)[0] ** 3 + 100
    x = 4 * torch.poisson(torch.from_numpy(clean - 100) / 4).numpy() + 100 + 3 * torch.randn(256, 256).numpy()
    plan, out = choose(x[None]), vx.denoise(x)
    assert plan.noise.kind == "poisson"
    assert plan.noise.variance_models[0].gain == pytest.approx(4, rel=0.15)
    assert rmse(out, clean) < 0.93 * rmse(vx.denoise(x, noise="white"), clean)
    assert abs(out.mean() - clean.mean()) < 0.01 * (clean.mean() - 100)


@pytest.mark.parametrize("photons", [30, 300])
def test_photon_noise_on_thin_bright_structures(photons):
    random = np.random.default_rng(0)
    field = ndimage.gaussian_filter(random.normal(size=(1, 16, 128, 128)), (0, 3, 6, 6))
    x = 100 + 8 * random.poisson(4 + photons * np.exp(-((field / field.std() / 0.3) ** 2)))
    assert choose(x).noise.variance_models[0].gain == pytest.approx(8, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_blotchy_noise_is_not_taken_for_print(seed):
    clean = 0.1 + 0.8 * (np.indices((3, 160, 160)) // 80).sum(0).astype(float) / 2
    blotches = ndimage.median_filter(np.random.default_rng(seed).normal(0, 0.06, clean.shape), (1, 4, 4))
    assert choose(clean + blotches).noise.kind == "camera"


def test_the_kind_of_noise_picks_the_model():
    clean, white = pair(160, 160, channels=3)
    correlated = clean + 2 * ndimage.gaussian_filter(white - clean, (0.8, 0.8, 0))
    names = [
        choose(np.moveaxis(x, 2, 0)).model.name
        for x in (white, white[..., :1], correlated, correlated[..., :1])
    ]
    assert names == ["vexnet2-color", "vexnet2", "vexnet2-camera", "vexnet2-any"]
    assert rmse(vx.denoise(correlated, channel_axis=2), clean) < 0.7 * rmse(correlated, clean)
    assert rmse(vx.denoise(correlated[..., 0]), clean[..., 0]) < 0.85 * rmse(correlated, clean)


def test_gamma_noise_is_estimated_for_its_model():
    clean = pair(128, 128)[0]
    x = clean * np.random.default_rng(0).gamma(9, 1 / 9, clean.shape)
    assert rmse(vx.denoise(x, model="mttv-gamma"), clean) < 1.1 * rmse(
        vx.denoise(x, 1 / 3, "mttv-gamma"), clean
    )


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (m, (170, 201))
        for m in (
            "vexnet2",
            "vexnet2-any",
            "vexnet2",
            "vexnet-small",
            "dmttv",
            "tv",
            "nonstandard",
            "hybrid",
            "pq-laplace",
            "kirchhoff",
        )
    ]
    + [
        ("dmttv-3d", (70, 30, 75)),
        ("vexnet2-3d", (130, 14, 16)),
        ("vexnet2-3d", (10, 16, 130)),
        ("vexnet-small", (12, 30, 150)),
    ],
)
@pytest.mark.slow
def test_tiles_leave_no_seams(model, shape):
    x = pair(*shape, sigma=0.1)[1]
    assert (
        np.abs(
            vx.denoise(x, model=model, tile=61 if len(shape) == 2 else 36) - vx.denoise(x, model=model)
        ).max()
        < 0.01 * 0.1
    )


@pytest.mark.parametrize("noise", ["white", "correlated"])
@pytest.mark.slow
def test_a_large_volume_streams_in_few_tiles(monkeypatch, capsys, noise):
    x = pair(100, 12, 150, sigma=0.1)[1]
    whole = vx.denoise(x, noise=noise)
    monkeypatch.setattr(filter_bank, "STREAMED", 1000)
    monkeypatch.setattr(memory, "CPU_SAMPLES", 48_000)
    shapes, run = [], forward.denoise
    monkeypatch.setattr(
        forward,
        "denoise",
        lambda plans, pieces, *rest: shapes.append(pieces[0].shape) or run(plans, pieces, *rest),
    )
    denoised = checking.denoised_pieces

    def uncounted(excerpts):
        """The check's few small pieces come first, and are no tiles."""
        pieces = denoised(excerpts)
        shapes.clear()
        return pieces

    monkeypatch.setattr(checking, "denoised_pieces", uncounted)
    np.testing.assert_allclose(vx.denoise(x, noise=noise, progress=True), whole, atol=0.01 * 0.1)
    assert {shape[1] for shape in shapes} == {100}  # the depth is never cut
    assert 1 < len(shapes) <= 3
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("lazy", [False, True])
def test_an_xarray_comes_back_as_one(lazy):
    x = pair(40, 44)[1]
    x[:3, :2] = -1
    labelled = xarray.DataArray(
        x, {"y": np.arange(40) * 2.0}, ("y", "x"), "height", {"units": "m", "nodata": -1}
    )
    out = vx.denoise(labelled.chunk() if lazy else labelled, model="tv")
    assert (out.chunks is not None) == lazy
    xarray.testing.assert_identical(
        out.compute(), labelled.copy(data=vx.denoise(x, model="tv", mask=x != -1))
    )


@pytest.mark.parametrize("limit", ["none", "sum", "plane"])
def test_a_large_volume_goes_by_planes_without_waste(monkeypatch, limit):
    x, seen = pair(9, 150, 11, channels=2, sigma=0.1)[1], []
    x[4, 70, 5] = np.nan
    sigma = np.linspace(0.05, 0.1, 150).reshape(1, -1, 1, 1)
    model = vx.create_model("vexnet-small", pretrained=True)
    options = {"channel_axis": -1, "spacing": (2, 1, 1)}
    whole = vx.denoise(x, sigma, model, **options)
    monkeypatch.setattr(memory, "CPU_SLAB", 1000)
    measured = []
    monkeypatch.setattr(overlap, "measure", lambda *_: measured.append(1) or [40] * 3)
    monkeypatch.setattr(memory, "CPU_SAMPLES", 6000 if limit == "plane" else x.size - 1)
    monkeypatch.setattr(memory, "SUMMED", x.size - (limit == "sum"))
    model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].numel()))
    np.testing.assert_allclose(vx.denoise(x, sigma, model, **options), whole, atol=0.01 * 0.05)
    assert (sum(seen) == 3 * x.size) == (limit == "none")
    assert bool(measured) == (limit != "none")
    assert limit != "plane" or max(seen) <= 3000


@pytest.mark.parametrize("model", [vx.MTTV(normalize="minmax"), vx.HybridDiffusion(), "mttv-gamma"])
def test_whole_image_statistics_refuse_tiles(model):
    with pytest.raises(ValueError, match="whole image"):
        vx.denoise(pair(64, 64)[1], 0.1, model, tile=16)


@pytest.mark.parametrize("noise_map", [False, True])
def test_dask_is_lazy_and_equal(noise_map):
    x, touched = np.stack([pair(150, 171, sigma=s)[1] for s in (0.05, 0.1)]), []
    source = dask.array.from_array(x, (1, 45, 50)).map_blocks(
        lambda b: touched.append(1) or b, meta=x[:0, :0, :0]
    )
    sigma = np.linspace(0.05, 0.1, 171)[None, None] if noise_map else None
    out = vx.denoise(source, sigma, "vexnet-small", batch_axis=0, tile=50)
    assert isinstance(out, dask.array.Array)
    assert not (noise_map and touched)
    np.testing.assert_allclose(
        out.compute(scheduler="synchronous"), vx.denoise(x, sigma, "vexnet-small", batch_axis=0), atol=5e-4
    )


@pytest.mark.slow
def test_a_zarr_volume_on_a_cluster(tmp_path):
    from distributed import Client, LocalCluster

    x = (pair(70, 30, 75, sigma=0.1)[1] * 1000 + 1000).astype(np.uint16)
    dask.array.from_array(x, 32).to_zarr(tmp_path / "in.zarr")
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster),
    ):
        out = vx.denoise(dask.array.from_zarr(tmp_path / "in.zarr"), model="dmttv-3d", tile=32)
        assert out.npartitions > 1
        found = out.compute()
    assert np.abs(found.astype(int) - vx.denoise(x, model="dmttv-3d")).max() <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": -1}, "at least 0"),
        ({"sigma": np.ones(3)}, "rank"),
        ({"noise": "pink"}, "one of"),
        ({"tile": 0}, "tile"),
        ({"strength": -1}, "strength"),
        ({"device": "gpu"}, "device"),
        ({"spacing": (1, 0)}, "spacing"),
        ({"model": "none"}, "unknown model"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        vx.denoise(np.zeros((8, 8)), **options)


class Cramped(torch.nn.Module):
    """A model on a device that has room for so many samples."""

    def __init__(self, room):
        super().__init__()
        self.model, self.room, self.done = vx.create_model("nonstandard", pretrained=True), room, []

    def forward(self, x, sigma):
        if x.numel() > self.room:
            raise torch.OutOfMemoryError
        self.done.append(x.shape)
        return self.model(x, sigma)


@pytest.mark.parametrize("kind", ["image", "batch", "tile", "dask"])
def test_out_of_memory_means_smaller_tiles(kind):
    x = np.random.default_rng(0).normal(0, 1, (12, 100, 100) if kind == "batch" else (1, 400, 400))
    model, given = Cramped(80_000), dask.array.from_array(x) if kind == "dask" else x
    found = vx.denoise(given, 1, model, batch_axis=0, tile=390 if kind == "tile" else None)
    np.testing.assert_allclose(found, vx.denoise(x, 1, "nonstandard", batch_axis=0), atol=0.01)
    assert len(model.done) > 1


def test_no_memory_at_all_is_named():
    with pytest.raises(MemoryError, match="device='cpu'"):
        vx.denoise(np.zeros((100, 100)), 1, Cramped(10))


def test_a_gpus_budget_follows_its_free_memory(monkeypatch):
    budgets = []
    for free in (2e9, 8e9):
        monkeypatch.setattr(memory, "free_bytes", lambda device, free=free: int(free))
        budgets.append(memory.budget_for(torch.device("cuda"), None).samples)
    assert budgets[1] == 4 * budgets[0] > memory.CPU_SAMPLES


@pytest.mark.parametrize("tile", [None, 100])
def test_a_tensors_pixels_never_go_through_numpy(monkeypatch, tile):
    x, sizes, numpy = torch.poisson(100 * scene(256, 256)[0] ** 3).to(torch.uint16), [], torch.Tensor.numpy
    wanted = vx.denoise(x.numpy(), model="tv", tile=tile)
    monkeypatch.setattr(torch.Tensor, "numpy", lambda t, **k: sizes.append(t.shape) or numpy(t, **k))
    with vx.backend("reference"):
        found = vx.denoise(x, model="tv", tile=tile)
    assert np.abs(numpy(found).astype(int) - wanted).max() <= 1
    assert {shape[:-1] for shape in sizes} == {(), (6,)}  # each block's mean, and its bands


def test_arrays_that_pytorch_cannot_wrap():
    x = pair(40, 44)[1]
    frozen = x.copy()
    frozen.flags.writeable = False
    for awkward in (frozen, x[::-1].copy()[::-1], x.astype(">f4"), x.astype(np.longdouble)):
        out = vx.denoise(awkward, model="tv")
        assert out.dtype == awkward.dtype
        np.testing.assert_allclose(out.astype(float), vx.denoise(x, model="tv"), atol=1e-5)
    assert vx.denoise(x > 0.5, 0.1).dtype == bool


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("setting", [{"sigma": 0}, {"strength": 0}])
@pytest.mark.parametrize("full_output", [False, True])
def test_doing_nothing_runs_no_model_and_gives_a_copy(setting, full_output):
    class Broken(torch.nn.Module):
        def forward(self, x, sigma):
            raise AssertionError

    image = np.random.default_rng(0).normal(100, 10, (32, 32)).astype(np.uint8)
    result = vx.denoise(image, model=Broken(), full_output=full_output, **setting)
    result = result.image if full_output else result
    assert np.array_equal(result, image)
    assert not np.shares_memory(result, image)
