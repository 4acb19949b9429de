"""Cubes, diffusion MRI and movies: together, apart, and beside other programs. `length` is for Linux only."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import ndimage

import torchvex as vx
from benchmarks.common import DATA, main
from benchmarks.large import memory
from benchmarks.movies import Movie
from benchmarks.tables import publish


def _timed(method, noisy):
    start = time.perf_counter()
    return method(noisy), time.perf_counter() - start


def _ours(**options):
    return lambda noisy: vx.denoise(noisy, full_output=True, **options).image


def _mp_pca(series):
    """DIPY's, with its default patch for volumes. That for planes is 11², so as to have enough pixels."""
    from dipy.denoise.localpca import mppca

    is_planes = series.ndim == 3
    stack = np.moveaxis(series[..., None] if is_planes else series, 0, -1)
    radius = np.array([5, 5, 0]) if is_planes else 2
    return np.moveaxis(mppca(stack, patch_radius=radius, suppress_warning=True), -1, 0).reshape(series.shape)


def _fast_hyde(cube):
    import hyde

    bands_last = torch.tensor(np.moveaxis(cube, 0, -1).copy())
    return hyde.FastHyDe()(bands_last, k_subspace=10).numpy().transpose(2, 0, 1)


def _pines():
    cube = np.load(DATA / "series/indian_pines.npy")[::2].astype(np.float32)
    return (cube - cube.min((1, 2), keepdims=True)) / np.ptp(cube, axis=(1, 2), keepdims=True)


def cubes():
    random = np.random.default_rng(1)
    cube = _pines()
    brain = np.load(DATA / "series/dwi_brain.npy")[:, 3:13].astype(np.float32)
    levels = random.uniform(0.02, 0.2, (len(cube), 1, 1))

    def psnr(result):
        return np.mean(-10 * np.log10(np.square(result - cube).mean((1, 2))))

    cases = [
        ("Indian Pines, σ = 0.1: PSNR", cube, 0.1, psnr),
        ("the same, σ from 0.02 to 0.2", cube, levels, psnr),
        ("diffusion MRI, σ = 12: gain", brain, 12, lambda result: 20 * np.log10(12 / np.std(result - brain))),
    ]
    for method in (_ours(channel_axis=0), _ours(channel_axis=0, joint=False)):  # they compile their kernels
        method(random.normal(cube[:12, :48, :48], 0.1)), method(random.normal(brain[:12, :, :48, :48], 12))
    rows = []
    for name, clean, sigma, score in cases:
        noisy = random.normal(clean, sigma).astype(np.float32)
        has_hyde = find_spec("hyde") and clean is cube
        methods = [
            _ours(channel_axis=0),
            _ours(channel_axis=0, sigma=sigma),
            _ours(channel_axis=0, joint=False),
            _mp_pca,
            _fast_hyde if has_hyde else None,
        ]
        timed = [method and _timed(method, noisy) for method in methods]
        rows.append([name, *(f"{score(one[0]):.2f} ({one[1]:.1f})" if one else "" for one in timed)])
    header = ["dB (seconds)", "`denoise`", "told σ", "`joint=False`", "MP-PCA", "FastHyDe"]
    publish("cubes", header, rows)


def movies():
    methods = {
        "the input": lambda noisy: noisy,
        "`denoise`": _ours(time_axis=0),
        "`joint=False`": _ours(time_axis=0, joint=False),
        "MP-PCA": _mp_pca,
    }
    rows = []
    for photons, events in [(2, 3), (8, 3), (2, 1)]:
        movie = Movie(photons, events=events, seed=7)
        for name, method in methods.items():
            rows.append([f"{photons}; {events}", name, *movie.measure(method(movie.noisy))])
    header = ["frame before", "first frame", "error of traces", "of pixels"]
    publish("movies", ["2 photons", *header], [row[1:] for row in rows[: len(methods)]])
    publish("all movies", ["photons; jumps", "", *header], rows)


def _kept_spots(random, width):
    """Return the mean share that is kept of spots of 10 standard errors, each in one band of the cube."""
    noisy = random.normal(_pines(), 0.1)
    y, x = np.mgrid[: noisy.shape[1], : noisy.shape[2]]
    spots = np.zeros_like(noisy)
    for band in random.choice(len(noisy), 12, replace=False):
        row, column = random.integers(10, 86, 2)
        spot = np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * width**2))
        spots[band] = spot / np.linalg.norm(spot)
    denoise = _ours(channel_axis=0)
    return ((denoise(noisy + spots) - denoise(noisy)) * spots).sum() / np.square(spots).sum()


def _leak(random, count):
    """Return the largest share of one stain's spots that shows in another."""
    stains = 14 * ndimage.gaussian_filter(1.0 * (random.random((count, 128, 128)) < 0.002), (0, 1.5, 1.5))
    result = _ours(channel_axis=0)(random.normal(stains, 0.1))
    design = np.column_stack([*stains.reshape(count, -1), np.ones(stains[0].size)])
    shares = np.linalg.lstsq(design, result.reshape(count, -1).T)[0][:count]
    return np.abs(shares - np.diag(np.diag(shares))).max()


def single_members():
    random = np.random.default_rng(2)
    rows = [
        [f"kept of a spot of width {one} in one band", f"{_kept_spots(random, one):.0%}"] for one in (1, 3)
    ]
    rows += [[f"the largest leak among {count} stains", f"{_leak(random, count):.1%}"] for count in (6, 12)]
    publish("single members", ["with no settings but the axis", "share"], rows)


def _stream(source, target):
    torch.set_num_threads(1)
    start = time.process_time()
    vx.denoise_file(source, target, axes="TYX")
    return time.process_time() - start, memory("VmHWM") / 1e6


def length():
    clean = np.tile(Movie(8).clean, (1, 2, 2))
    random = np.random.default_rng(0)
    rows = []
    for frames in (1_000, 10_000):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            source, target = Path(folder, "noisy.tif"), Path(folder, "clean.tif")
            pages = (random.poisson(clean[index % len(clean)]).astype(np.uint16) for index in range(frames))
            tifffile.imwrite(source, pages, shape=(frames, *clean.shape[1:]), dtype=np.uint16)
            seconds, megabytes = pool.submit(_stream, source, target).result()
        rows.append([f"{frames:,}", f"{1000 * seconds / frames:.0f}", f"{megabytes:.0f}"])
    publish("length", ["frames of 128² in a TIFF", "ms of a core for each", "MB at the peak"], rows)


if __name__ == "__main__":
    main(cubes, movies, single_members, length)
