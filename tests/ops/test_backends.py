"""The switch between back ends, the dispatcher, and the CPU kernels' disk cache."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import ROOT, close, kernels_run, short

import torchvex as vx
from torchvex.ops import backends
from torchvex.ops.dispatch import OPERATIONS
from torchvex.parts import AOS, PowerLaw


def uses_kernels():
    with kernels_run() as ran:
        short("heat")(torch.rand(1, 1, 4, 4))
    return bool(ran)


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_blocks_that_overlap_in_two_threads(first_to_end):
    names, blocks = ["reference", "numba"], []
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        threads = [one, other]
        for thread, name in zip(threads, names, strict=True):
            blocks.append(vx.backend(name))
            thread.submit(blocks[-1].__enter__).result()
        assert [thread.submit(uses_kernels).result() for thread in threads] == [False, True]
        last = 1 - first_to_end
        threads[first_to_end].submit(blocks[first_to_end].__exit__, None, None, None).result()
        assert threads[last].submit(backends.current).result() == backends.current() == names[last]
        threads[last].submit(blocks[last].__exit__, None, None, None).result()
        assert [thread.submit(backends.current).result() for thread in threads] == ["auto", "auto"]
    assert backends.current() == "auto"


def test_a_thread_without_a_block_follows_the_process():
    found = []
    with vx.backend("reference"):
        thread = threading.Thread(target=lambda: found.append(uses_kernels()))
        thread.start()
        thread.join()
    assert found == [False]


@pytest.mark.slow
def test_a_compiled_model_follows_the_switch():
    torch.compiler.reset()
    model, x = short("heat", steps=1), torch.rand(1, 1, 4, 4)
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    inside = torch.compile(lambda x: vx.backend("reference")(model)(x), backend="eager")
    for function, name, wanted in (
        (compiled, "auto", True),
        (compiled, "reference", False),
        (inside, "auto", False),
    ):
        with vx.backend(name), kernels_run() as ran:
            function(x)
        assert bool(ran) == wanted


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_back_end_raises(monkeypatch):
    monkeypatch.setattr(backends, "INTERPRETED", False)
    with pytest.raises(ValueError, match="choose one of"), vx.backend("opencl"):
        pass
    with pytest.raises(RuntimeError, match="triton back end"), vx.backend("triton"):
        pass


def test_the_manual_lists_each_operations_kernels():
    assert vx.VexNet and vx.Kirchhoff and vx.MTTV  # they import the operations
    lines = (ROOT / "docs/architecture.md").read_text("utf-8").splitlines()
    for name, operation in OPERATIONS.items():
        (row,) = (line.split("|") for line in lines if line.startswith(f"| `{name}` |"))
        documented = [
            backend
            for backend, cell in zip(("numba", "triton"), row[3:5], strict=True)
            if cell.strip() != "–"
        ]
        assert documented == list(operation.kernels), name


def test_a_kernel_never_reads_another_dtype_as_float32():
    u = torch.rand(1, 1, 5, 6)
    states = [
        vx.State(u, u, torch.full((1, 1, 1, 1), 2.0, dtype=kind), (1, 1)) for kind in (u.dtype, torch.float64)
    ]
    close(*(PowerLaw(p=1)(state).float() for state in states), 1e-3)


def test_values_for_other_channels_are_refused():
    step, u = vx.Unrolled(AOS(PowerLaw(p=1)), channels=3).layers[0], torch.rand(1, 2, 5, 6)
    with pytest.raises(ValueError, match="does not broadcast"):
        step(vx.State(u, u, torch.ones(1, 1, 1, 1), (1, 1)))


@pytest.mark.filterwarnings("ignore")
def test_a_jit_trace_holds_no_constant_result():
    model, (x, other) = short("pq-laplace"), torch.rand(2, 1, 1, 5, 6)
    close(torch.jit.trace(model, x)(other), model(other))


# It prints the result of a hand-written kernel that holds a formula from another file, and the cache's hits.
PROBE = """
import numpy as np
from torchvex.ops.cpu import simd
from torchvex.ops.cpu.tracing import lanewise
from torchvex.ops.stencil.flows import limiter

formula, _ = lanewise(limiter)

@simd.kernel
def probe(x):
    return simd.lane_sum(formula((simd.splat(x),))) / simd.LANES

print(round(probe(100.0), 3), sum(probe.stats.cache_hits.values()))
"""


@pytest.mark.slow
@pytest.mark.kernels
class TestDiskCache:
    @pytest.fixture
    def install(self, tmp_path):
        shutil.copytree(
            ROOT / "torchvex", tmp_path / "torchvex", ignore=shutil.ignore_patterns("__pycache__", "weights")
        )
        (tmp_path / "probe.py").write_text(PROBE)
        return tmp_path

    def run(self, install, **variables):
        environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")} | variables
        return subprocess.check_output(
            [sys.executable, "-B", "probe.py"], cwd=install, env=environment, text=True
        ).split()

    def test_an_upgraded_formula_is_compiled_again(self, install):
        assert [self.run(install), self.run(install)] == [["0.16", "0"], ["0.16", "1"]]
        flows = install / "torchvex/ops/stencil/flows.py"
        flows.write_text(flows.read_text("utf-8").replace("LIMIT = 4.0", "LIMIT = 5.0"))
        assert self.run(install) == ["0.25", "0"]

    def test_emptied_files_are_replaced(self, install):
        self.run(install)
        for suffix in ("nbi", "nbc"):
            (path,) = install.rglob(f"*.{suffix}")
            path.write_bytes(b"")
            assert self.run(install) == ["0.16", "0"]
        assert self.run(install) == ["0.16", "1"]

    def test_nowhere_to_write(self, install):
        blocked = install / "__pycache__"  # a file in the folder's place stops even the superuser
        blocked.touch()
        assert self.run(install, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == ["0.16", "0"]
        assert not list(install.rglob("*.nbi"))
