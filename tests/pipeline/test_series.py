"""Cubes and movies through `denoise`, scored by what a user measures on them."""

from functools import cache
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import torch
from helpers import ok, rmse, scene
from pictures import blurred_noise, discs
from PIL import Image
from scipy import ndimage

import torchvex as vx
from benchmarks.movies import Movie
from torchvex import io
from torchvex.io import streaming
from torchvex.noise.measure import neighbours
from torchvex.pipeline.series import windows
from torchvex.pipeline.series.axis import series_axis

SIDE = 48
Y, X = np.mgrid[:SIDE, :SIDE]


@cache
def cube(bands=24):
    """Three scenes, each with a smooth spectrum of its own."""
    scenes = np.concatenate([scene(SIDE, SIDE, seed=seed) for seed in range(3)])
    spectra = np.exp(-((np.linspace(0, 1, bands)[:, None] - [0.1, 0.5, 0.9]) ** 2) / 0.3)
    return np.tensordot(spectra, scenes, 1).astype(np.float32)


def stains(random, count):
    return 14 * ndimage.gaussian_filter(1.0 * (random.random((count, 64, 64)) < 0.003), (0, 1.5, 1.5))


def denoised(x, **options):
    return vx.denoise(x, full_output=True, **options)


# Each gives a noisy cube from a clean one, and the options that go with it.
RAMP = np.linspace(0.03, 0.2, SIDE)[None, None]
NOISES = {
    "white": (lambda r, x: r.normal(x, 0.1), {}),
    "a level for each band": (lambda r, x: r.normal(x, r.uniform(0.03, 0.2, (len(x), 1, 1))), {}),
    "photons": (lambda r, x: r.poisson(30 * x) / 30, {}),
    "rician": (lambda r, x: np.hypot(r.normal(x, 0.2), r.normal(0, 0.2, x.shape)), {"noise": "rician"}),
    "correlated": (lambda r, x: x + 0.1 * np.stack([blurred_noise(r, x.shape[1:], 0.8) for _ in x]), {}),
    "a given map": (lambda r, x: r.normal(x, RAMP), {"sigma": RAMP}),
}


@pytest.mark.parametrize("kind", NOISES)
def test_a_cube_is_better_together_and_keeps_its_brightness(random, kind):
    add_noise, options = NOISES[kind]
    x = add_noise(random, cube())
    together, apart = (denoised(x, channel_axis=0, joint=joint, **options) for joint in (None, False))
    assert rmse(together.image, cube()) < 0.8 * rmse(apart.image, cube())
    assert abs((together.image - cube()).mean()) < 0.05 * rmse(x, cube())
    assert together.record["subspace"]["rank"] == together.rank >= 2
    assert f"channels together, rank {together.rank}" in str(together)
    assert apart.rank is None


@pytest.mark.parametrize("axis", ["channel_axis", "time_axis"])
def test_a_series_reveals_correlated_noise_that_one_image_hides(random, axis):
    x = cube() + 0.1 * np.stack([blurred_noise(random, (SIDE, SIDE), 0.5) for _ in cube()])
    result = denoised(x, **{axis: 0})
    assert result.noise.kind == "correlated" and rmse(result.image, cube()) < 0.04


def test_structure_that_members_do_not_share_is_no_correlated_noise(random):
    still = scene(96, 96)[0].numpy()
    shaken = [still[y : y + 64, x : x + 64] for y, x in random.integers(0, 32, (24, 2))]
    for clean in (np.array(shaken), stains(random, 24) + still[:64, :64]):
        assert not neighbours.is_correlated(torch.tensor(random.normal(clean, 0.02)))


def test_each_band_gets_its_own_level(random):
    levels = random.uniform(0.03, 0.2, 24)
    estimate = vx.estimate_noise(random.normal(cube(), levels[:, None, None]), channel_axis=0)
    assert estimate.levels == pytest.approx(levels.tolist(), abs=0.012)


@pytest.mark.parametrize("axis", ["channel_axis", "time_axis"])
def test_what_holds_no_measurement_stays(random, axis):
    x = random.normal(cube(), 0.1)
    mask = X >= 8
    x[:, ~mask] = random.normal(0, 50, x[:, ~mask].shape)
    x[3], x[7], x[9], x[:, 20:26, 20:26], x[15, 30:40] = 0, 5, np.nan, np.nan, np.nan
    is_measured = np.isfinite(x) & mask
    is_measured[[3, 7]] = False
    result = denoised(x, mask=mask, **{axis: 0})
    assert result.rank
    np.testing.assert_array_equal(result.image[~is_measured], x[~is_measured])
    assert rmse(result.image[is_measured], cube()[is_measured]) < 0.035


@pytest.mark.parametrize("width", [1, 2.5])
def test_a_spot_in_one_band_is_kept_there_and_only_there(random, width):
    x = random.normal(cube(), 0.1)
    bands = [2, 8, 14, 20]
    spots = np.zeros_like(x)
    for band, (row, column) in zip(bands, [(12, 12), (12, 36), (36, 12), (36, 36)], strict=True):
        spot = np.exp(-((Y - row) ** 2 + (X - column) ** 2) / (2 * width**2))
        spots[band] = spot / np.linalg.norm(spot)  # 10 standard errors
    change = denoised(x + spots, channel_axis=0).image - denoised(x, channel_axis=0).image
    shares = np.einsum("byx,syx->bs", change, spots[bands])
    assert 0.85 < shares[bands, range(4)].mean() < 1.15
    shares[bands, range(4)] = 0
    assert np.abs(shares).max(0).mean() < 0.06


@pytest.mark.parametrize(("count", "options"), [(6, {"channel_axis": 0}), (12, {"channel_axis": 0}), (6, {})])
def test_stains_do_not_leak_into_each_other(random, count, options):
    clean = stains(random, count)
    result = denoised(random.normal(clean, 0.1), **options)
    design = np.column_stack([*clean.reshape(count, -1), np.ones(clean[0].size)])
    shares = np.linalg.lstsq(design, result.image.reshape(count, -1).T)[0][:count]
    assert np.abs(shares - np.diag(np.diag(shares))).max() < 0.03


def test_a_few_channels_go_together_on_request(random):
    x = random.normal(cube(6), 0.1)
    asked, default = (denoised(x, channel_axis=0, joint=joint) for joint in (True, None))
    assert default.rank is None
    assert rmse(asked.image, cube(6)) < rmse(default.image, cube(6))


@pytest.mark.parametrize(("photons", "options"), [(2, {"time_axis": 0}), (8, {})])
def test_transients_keep_their_height_and_their_onset(photons, options):
    movie = Movie(photons, seed=3)
    result = denoised(movie.noisy, **options)
    found = movie.measure(result.image)
    assert found.frame_before < 0.05 and 0.9 < found.first_frame < 1.1
    assert found.trace_error < 1.1 and found.pixel_error < 0.11
    assert result.image.mean() == pytest.approx(movie.noisy.mean(), rel=0.003)
    assert ("taken for a series along its first axis" in str(result)) == (not options)


@pytest.mark.parametrize("motion", ["shaking", "shaking much", "drifting", "drifting fast"])
def test_a_movie_that_moves_is_no_worse_than_its_frames_apart(random, motion):
    shifts = {
        "shaking": random.normal(0, 1, (32, 2)),
        "shaking much": random.normal(0, 4, (32, 2)),
        "drifting": np.outer(range(32), [0.2, 0.1]),
        "drifting fast": np.outer(range(32), [1, 0.7]),
    }[motion]
    frames = zip(Movie(8, 32, events=1).clean, shifts, strict=True)
    clean = np.stack([ndimage.shift(frame, by, order=1, mode="reflect") for frame, by in frames])
    x = random.poisson(clean).astype(np.float32)
    chosen, apart = (denoised(x, time_axis=0, joint=joint) for joint in (None, False))
    assert rmse(chosen.image, clean) <= rmse(apart.image, clean)
    assert chosen.rank is None or chosen.record["subspace"]["block"]  # large ones would smear its transients


def test_transients_in_a_real_movie(data, random):
    movie = tifffile.imread(data / "real/two-photon/movie.tif").astype(np.float32)
    y, x = np.mgrid[:128, :256]
    cells = np.array([np.hypot(y - a, x - b) <= 5 for a in (30, 64, 98) for b in (40, 100, 160, 220)])
    onsets = random.integers(3, 16, len(cells))
    age = np.arange(len(movie)) - onsets[:, None]
    jump = movie.mean()  # about 10 standard errors of a cell's trace
    events = jump * np.einsum("cyx,ct->tyx", cells, np.where(age >= 0, np.exp(-age.clip(0) / 5), 0))
    result = denoised(movie + events, time_axis=0)
    traces = np.einsum("cyx,tyx->ct", cells, result.image - movie) / cells[0].sum() / jump
    before, first = (traces[range(len(cells)), onsets + by].mean() for by in (-1, 0))
    assert result.rank and abs(before) < 0.05 and 0.85 < first < 1.1
    # The other frames' noise is independent, so they can score a result.
    together, apart = (denoised(movie[::2], time_axis=0, joint=joint).image for joint in (True, False))
    assert rmse(together, movie[1::2]) < rmse(apart, movie[1::2])


def test_the_cube_and_the_diffusion_scan_reach_their_targets(data, random):
    pines = np.load(data / "series/indian_pines.npy")[::2].astype(np.float32)
    pines = (pines - pines.min((1, 2), keepdims=True)) / np.ptp(pines, axis=(1, 2), keepdims=True)
    result = denoised(random.normal(pines, 0.1), channel_axis=0).image
    assert np.mean(-10 * np.log10(np.square(result - pines).mean((1, 2)))) > 32.2
    brain = np.load(data / "series/dwi_brain.npy")[:, 3:13].astype(np.float32)
    assert 20 * np.log10(12 / rmse(denoised(random.normal(brain, 12), time_axis=0).image, brain)) > 8.5


STACKS = {
    "a movie": (lambda r: Movie(2, 32, events=1).noisy, 0),
    "a cube": (lambda r: r.normal(cube(), 0.1), 0),
    "a cube with its bands last": (lambda r: r.normal(cube(), 0.1).transpose(1, 2, 0), 2),
    "stains": (lambda r: r.normal(stains(r, 5), 0.1), 0),
    "a volume": (lambda r: r.normal(discs(16, 48, 40), 9), None),
    "a volume of leaves": (lambda r: r.normal(scene(24, 64, 64)[0], 0.05), None),
    "noise": (lambda r: r.normal(size=(20, 32, 32)), None),
    "a constant": (lambda r: np.ones((20, 32, 32)), None),
}


@pytest.mark.parametrize("name", STACKS)
def test_an_unnamed_axis_is_known_by_its_planes(random, name):
    make, axis = STACKS[name]
    assert series_axis(make(random)) == axis


def test_spacing_makes_a_volume_and_the_line_says_what_was_taken(random):
    x = random.normal(cube(12), 0.1)
    assert denoised(x, sigma=0.1, spacing=(1, 1, 1)).record["model"] == "vexnet2-3d"
    assert "taken for a volume" in str(denoised(random.normal(discs(16, 48, 40), 9), sigma=9))


def test_a_batch_of_series_with_channels(random):
    x = random.normal([[cube(10)[:, :24, :24]] * 2] * 2, 0.1)  # batch, channel, time
    mask = np.ones((2, 1, 1, 24, 24), bool)
    mask[1, ..., :4] = False
    result = vx.denoise(x, 0.1, batch_axis=0, channel_axis=1, time_axis=2, joint=True, mask=mask)
    np.testing.assert_array_equal(result[1, ..., :4], x[1, ..., :4])
    assert rmse(result[0, 1], vx.denoise(x[0, 1], 0.1, time_axis=0, joint=True)) < 0.02


@pytest.fixture
def short_windows(monkeypatch):
    monkeypatch.setattr(windows, "_LENGTHS", (16, 32))


def test_windows_and_tiles_leave_no_seam(random, short_windows, monkeypatch):
    monkeypatch.setitem(windows._TILES, 2, (32, 32))
    clean = cube(80)
    error = denoised(random.normal(clean, 0.1), time_axis=0).image - clean
    by_frame = error.std((1, 2))
    assert by_frame.max() < 1.6 * np.median(by_frame) < 0.05
    assert np.abs(error.mean((1, 2))).max() < 0.008  # as for the noise itself
    assert max(np.abs(np.diff(error.mean(axes))).max() for axes in [(0, 1), (0, 2)]) < 0.008


@pytest.mark.parametrize("axis", ["channel_axis", "time_axis"])
def test_a_lazy_series_equals_one_in_memory(random, short_windows, axis):
    x = random.normal(cube(70)[:, :32, :32], 0.1)
    mask = X[:32, :32] > 3
    lazy = denoised(da.from_array(x, (7, 20, 20)), mask=mask, **{axis: 0})
    assert lazy.rank and len(lazy.image.chunks[0]) == 3
    np.testing.assert_allclose(lazy.image.compute(), denoised(x, mask=mask, **{axis: 0}).image, atol=1e-5)


FILES = {
    "plain.tif": lambda path, x: tifffile.imwrite(path, x, metadata=None),
    "big-endian.tif": lambda path, x: tifffile.imwrite(
        path, x, imagej=True, byteorder=">", metadata={"axes": "TYX"}
    ),
    "packed.ome.tif": lambda path, x: tifffile.imwrite(path, x, compression="zlib", metadata={"axes": "TYX"}),
    "tiled.tif": lambda path, x: tifffile.imwrite(path, x, tile=(16, 16)),
    "frames.npy": np.save,
}


@pytest.mark.parametrize("name", FILES)
def test_a_long_file_streams_to_the_same_result(cli, random, short_windows, monkeypatch, name):
    FILES[name](name, random.poisson(40 * cube(70)[:, :32, :32]).astype(np.uint16))
    load = np.load if name.endswith(".npy") else tifffile.imread
    whole = vx.denoise_file(name, f"whole-{name}", 6, joint=True)
    monkeypatch.setattr("torchvex.io.on_demand.LARGE", 0)
    monkeypatch.setattr(streaming, "_FEWEST_SAMPLES", 0)
    monkeypatch.setattr(streaming, "_CHUNK_BYTES", 20_000)
    windows_run = []
    denoise = windows.denoise
    monkeypatch.setattr(windows, "denoise", lambda *given: windows_run.append(1) or denoise(*given))
    streamed = vx.denoise_file(name, f"streamed-{name}", 6, joint=True)
    assert whole.rank and isinstance(streamed.image, da.Array) and len(windows_run) == 3
    np.testing.assert_array_equal(load(f"streamed-{name}"), load(f"whole-{name}"))
    assert io.read(Path(f"streamed-{name}")).axes == io.read(Path(name)).axes


def test_the_report_of_a_series_has_a_second_row(cli, random):
    tifffile.imwrite(
        "in.tif", random.normal(cube(12), 0.1).astype("f4"), imagej=True, metadata={"axes": "CYX"}
    )
    assert "channels together" in ok(cli, "in.tif", "-o", "together.tif", "--report", "--compare")
    assert "together" not in ok(cli, "in.tif", "-o", "apart.tif", "--report", "--no-joint", "--sigma", 0.1)
    together, apart = (Image.open(f"{name}.tif.report.png") for name in ("together", "apart"))
    assert together.height > 1.5 * apart.height
