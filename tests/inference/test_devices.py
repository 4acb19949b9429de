"""What happens around a GPU, with stand-ins for one. `ops/test_cuda.py` has the real thing."""

import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from files import QUICK, noisy
from helpers import ok

import torchvex as vx
from torchvex.inference import lanes, passes, placement


@pytest.fixture
def threads(monkeypatch):
    """The CPU counts as a separate device. Gives the threads on which the model has run."""
    found, real = set(), passes.run
    monkeypatch.setattr(passes, "run", lambda *a: found.add(threading.current_thread().name) or real(*a))
    monkeypatch.setattr(lanes, "is_separate", lambda device: True)
    return found


def fail_off_the_main_thread(monkeypatch, error):
    real = passes.run

    def run(*arguments):
        if threading.current_thread() is not threading.main_thread():
            raise error
        return real(*arguments)

    monkeypatch.setattr(passes, "run", run)


def in_tiles(x):
    return vx.denoise(x, 8, "tv", tile=32, dtype="float32")


def test_tiles_in_lanes_give_the_same(request):
    wanted = in_tiles(x := noisy(90, 100))
    threads = request.getfixturevalue("threads")
    np.testing.assert_array_equal(in_tiles(x), wanted)
    assert sum("lane" in name for name in threads) == 2


def test_lanes_that_fail_take_turns(request, monkeypatch):
    wanted = in_tiles(x := noisy(90, 100))
    request.getfixturevalue("threads")
    fail_off_the_main_thread(monkeypatch, RuntimeError("no streams"))
    with pytest.warns(UserWarning, match="take turns: no streams"):
        np.testing.assert_array_equal(in_tiles(x), wanted)


@pytest.mark.parametrize("fails", [False, True])
def test_a_folder_is_read_and_written_while_it_computes(cli, request, monkeypatch, fails):
    Path("in").mkdir()
    for seed in range(7):
        np.save(f"in/{seed}.npy", noisy(24, 28, seed=seed))
    ok(cli, "in", "-o", "plain", *QUICK, "--batch-size", 2)
    threads = request.getfixturevalue("threads")
    if fails:
        fail_off_the_main_thread(monkeypatch, RuntimeError("no thread"))
    status, _, error = cli("denoise", "in", "-o", "out", *QUICK, "--batch-size", 2)
    assert (status, "take turns" in error, len(threads)) == (0, fails, 1 if fails else 2)
    for seed in range(7):
        np.testing.assert_array_equal(np.load(f"out/{seed}.npy"), np.load(f"plain/{seed}.npy"))


def test_a_card_that_pytorch_has_dropped(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(placement, "_fault_of", lambda device: "no kernel image is available")
    with pytest.warns(UserWarning, match=r"no kernel image.*so the CPU is used"):
        assert placement.pick_device(None) == torch.device("cpu")
    monkeypatch.setattr(placement, "_present", torch.device)
    with pytest.raises(ValueError, match=r"no kernel image.*use 'cpu'"):
        placement.pick_device("cuda")


@pytest.mark.parametrize("name", ["dmttv", "vexnet2", "kirchhoff"])
def test_another_default_device(name):
    """Any tensor that is made without naming its device would have no data."""
    x, model = noisy(40, 48, dtype="float32"), vx.create_model(name, pretrained=True)
    batch = torch.tensor(x)[None, None]

    @torch.no_grad()
    def results():
        result = vx.denoise(x, device="cpu")
        checked = vx.assess(x, result, device="cpu")
        return (
            result,
            vx.estimate_sigma(x),
            str(checked),
            model(batch, 8.0).numpy(),
            model(batch, "auto").numpy(),
        )

    torch.set_default_device("meta")
    try:
        found = results()
    finally:
        torch.set_default_device(None)
    np.testing.assert_equal(found, results())
