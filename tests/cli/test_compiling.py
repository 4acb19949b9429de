"""The second process of a first run."""

import os
import subprocess
import sys
from unittest import mock

import numba
import pytest

from torchvex.cli import compiling

LARGE_IMAGE = """
import torch, torchvex
from numba.core import event
with torch.no_grad(), event.install_recorder("numba:compile") as compiled:
    torchvex.create_model("vexnet2-color")(torch.rand(1, 3, 100, 120), 0.1)
print(*{event.data["dispatcher"].py_func.__name__ for _, event in compiled.buffer})
"""


@pytest.mark.parametrize(("for_vexnet", "threads", "count"), [(True, 2, 1), (True, 1, 0), (False, 2, 0)])
def test_it_starts_once_if_there_is_work_and_ends_with_the_command(monkeypatch, for_vexnet, threads, count):
    start = mock.Mock()
    monkeypatch.setattr(compiling, "subprocess", mock.Mock(Popen=start))
    monkeypatch.setattr("torch.get_num_threads", lambda: threads)
    with pytest.raises(KeyboardInterrupt), compiling.announced(for_vexnet):
        assert not start.called
        for _ in range(2):
            numba.njit(lambda: 1)()
        raise KeyboardInterrupt
    assert (start.call_count, start.return_value.kill.call_count) == (count, count)


@pytest.mark.slow
def test_a_vexnet_finds_its_kernels_in_the_cache(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", compiling._ASSISTANT], env=environment, check=True)
    compiled = subprocess.check_output(
        [sys.executable, "-c", LARGE_IMAGE], env=environment, text=True
    ).split()
    assert {"fill", "gather", "remember", "diffuse", "advance"} & set(compiled) == {"fill", "gather"}
