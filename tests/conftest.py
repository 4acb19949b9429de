import importlib.util
import os
from pathlib import Path
from unittest import mock

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run in several processes

import numpy as np
import pytest
import torch

# Triton reads this when it is first imported. Without a GPU its kernels then run, slowly, on CPU tensors.
os.environ.setdefault("TRITON_INTERPRET", "0" if torch.cuda.is_available() else "1")

if importlib.util.find_spec("hypothesis"):  # the CUDA tests run without it
    import hypothesis
    from hypothesis.internal.conjecture import providers

    # It also draws constants from our source, which would make its examples depend on what is imported.
    providers.is_local_module_file = lambda path: False
    hypothesis.settings.register_profile(
        "quick", derandomize=True, deadline=None, max_examples=12, database=None
    )
    hypothesis.settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    yield
    torch.set_flush_denormal(False)


@pytest.fixture(autouse=True)
def _no_names_are_left_behind():
    from torchvex.models.registry import _entries
    from torchvex.noise.base import TABLE

    with mock.patch.dict(_entries), mock.patch.dict(TABLE):
        yield


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("TORCHVEX_DATA", Path(__file__).parents[1] / "data")).resolve()
    if not (folder / "BSD68").is_dir():
        pytest.skip("the research data sets are absent; set TORCHVEX_DATA")
    return folder


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder; returns the exit status, stdout and stderr."""
    from torchvex.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchvex.api.files._BAR_AFTER", 1e9)  # a first call's compiling would show a bar

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def half_precision(monkeypatch):
    """VexNet's kernels take the types that they have on a GPU, also in the interpreter."""
    import interpreter

    from torchvex.ops.filter_bank.gpu import sizes, weights

    def forget():
        sizes.sizes_of.cache_clear()
        weights._launches.cache_clear()

    interpreter.emulate_bfloat16(monkeypatch)
    monkeypatch.setattr(sizes, "EXACT", False)
    forget()
    yield
    forget()
