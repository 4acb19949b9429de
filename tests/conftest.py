import os
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run in several processes

import hypothesis
import pytest
import torch

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=12, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    yield
    torch.set_flush_denormal(False)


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

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
