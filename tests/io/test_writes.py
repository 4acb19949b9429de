"""A write finishes, or leaves all as it was."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zarr
from files import QUICK, SAME, noisy
from helpers import ok, rmse

from torchvex import _files, io
from torchvex.api import files as file_api

WRITTEN = [suffix for one in io.FORMATS if one.write for suffix in one.suffixes[:1]] + [
    ".nii.gz",
    ".ome.tif",
    ".ome.zarr",
]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def original(cli, suffix):
    np.save("seed.npy", noisy(64, 72))
    ok(cli, "seed.npy", "-o", f"place/a{suffix}", *SAME)
    return f"place/a{suffix}", contents("place")


@pytest.mark.skipif(sys.platform == "win32", reason="no limit on a file's size")
@pytest.mark.parametrize("suffix", WRITTEN)
def test_a_full_disk_leaves_the_original(cli, suffix):
    """The system's limit on a file's size fails a write as a full disk does, in any library."""
    import resource

    path, before = original(cli, suffix)
    shutil.copytree("place", "trial")
    assert (
        cli(
            "denoise",
            path.replace("place", "trial"),
            "-o",
            path.replace("place", "trial"),
            "--overwrite",
            *QUICK,
        )[0]
        == 0
    )
    largest = max(map(len, contents("trial").values()))
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, 100, largest // 2, largest - 30, largest - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            status = cli("denoise", path, "-o", path, "--overwrite", *QUICK)[0]
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert (status, contents("place")) == (1, before), room
    signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("suffix", WRITTEN)
@pytest.mark.parametrize("failure", [OSError("no room"), KeyboardInterrupt()], ids=["error", "interrupt"])
def test_a_failure_at_any_later_step_leaves_the_original(cli, monkeypatch, suffix, failure):
    path, before = original(cli, suffix)
    steps = [(os, "fsync", 0), (shutil, "copymode", 0), (os, "replace", 0)] + [(os, "replace", 1)] * (
        "zarr" in suffix
    )
    for module, name, successes in steps:
        calls, real = [], vars(module)[name]

        def failing(*arguments, real=real, calls=calls, successes=successes, name=name):
            is_ours = name != "replace" or Path("place").resolve() in {Path(one).parent for one in arguments}
            calls += [1] * is_ours
            if is_ours and len(calls) > successes:
                raise failure
            return real(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(module, name, failing)
            status = cli("denoise", path, "-o", path, "--overwrite", *QUICK)[0]
        assert (status != 0, contents("place")) == (True, before), name


def test_a_chunk_that_never_arrives_is_noticed(cli, monkeypatch):
    path, before = original(cli, ".zarr")
    monkeypatch.setattr(zarr.Array, "__setitem__", lambda *_: None)
    assert "does not read back" in cli("denoise", path, "-o", path, "--overwrite", *QUICK)[2]
    assert contents("place") == before


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_the_later_of_two_runs_is_refused(cli, monkeypatch, suffix):
    """The other run starts after this one has found the name free."""
    np.save("a.npy", noisy(24, 28))
    np.save("b.npy", first := noisy(24, 28, seed=1))
    real = file_api.run

    def overtaken(*arguments, **keywords):
        monkeypatch.setattr(file_api, "run", real)
        ok(cli, "b.npy", "-o", f"out.{suffix}", *SAME)
        return real(*arguments, **keywords)

    monkeypatch.setattr(file_api, "run", overtaken)
    status, _, error = cli("denoise", "a.npy", "-o", f"out.{suffix}", *QUICK)
    assert (status, "exists; pass --overwrite" in error) == (1, True)
    np.testing.assert_array_equal(io.read(Path(f"out.{suffix}")).data, first)
    assert sorted(os.listdir()) == ["a.npy", "b.npy", f"out.{suffix}"]


@pytest.mark.skipif(sys.platform == "win32", reason="no such signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_during_a_write_leaves_nothing(cli, monkeypatch, name):
    np.save("a.npy", noisy(24, 28))
    number = signal.Signals[name]
    earlier = signal.signal(number, signal.SIG_DFL)
    monkeypatch.setattr(_files, "_flush", lambda _: signal.raise_signal(number))
    assert cli("denoise", "a.npy", "-o", "out.tif", *QUICK)[0] == 128 + number
    assert (os.listdir(), signal.signal(number, earlier)) == (["a.npy"], signal.SIG_DFL)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="no such signal")
def test_a_process_that_is_ended_among_its_chunks_leaves_nothing(cli):
    zarr.create_array("a.zarr", data=np.tile(noisy(256, 256), (20, 20)), chunks=(512, 512))
    with subprocess.Popen(
        [sys.executable, "-m", "torchvex", "denoise", "a.zarr", "-o", "b.zarr", *QUICK]
    ) as run:
        while not any(Path().glob(".torchvex-*/b.zarr/c/*/*")):
            assert run.poll() is None
            time.sleep(0.02)
        run.terminate()
    assert (run.returncode, os.listdir()) == (128 + signal.SIGTERM, ["a.zarr"])


@pytest.mark.skipif(sys.platform != "linux", reason="names are always Unicode")
@pytest.mark.parametrize("suffix", WRITTEN)
def test_a_name_that_is_not_utf8(cli, suffix):
    name = os.fsdecode(b"caf\xe9")
    np.save("a.npy", x := noisy(24, 28))
    first, second = Path(name, name + suffix), Path(name, f"{name}2{suffix}")
    command = "denoise", "--model", "tv", "--strength", 0
    assert (cli(*command, "a.npy", "-o", first)[0], cli(*command, first, "-o", second)[0]) == (0, 0)
    assert rmse(np.asarray(io.read(second).images())[0, 0].squeeze(), x) < 4


@pytest.mark.skipif(sys.platform == "win32", reason="no such locks")
def test_a_second_fit_into_one_folder_is_refused(cli):
    with _files.claimed(Path("runs/tv")):
        status, _, error = cli("fit", "--config", "tv", "--data.generated", 2, "--trainer.max_steps", 1)
    assert (status, "another run is writing" in error, os.listdir("runs/tv")) == (1, True, [])
