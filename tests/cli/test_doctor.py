import pytest

from torchvex.ops.dispatch import OPERATIONS
from torchvex.ops.kernel import module


def test_every_operation_is_checked(cli):
    status, out, _ = cli("doctor", "--device", "cpu")
    rows = {words[0]: words for line in out.splitlines() if (words := line.split())[0] in OPERATIONS}
    assert (status, set(rows), "torch " in out) == (0, set(OPERATIONS), True)
    assert all(words[1] == "numba" and float(words[4]) < 1e-3 for words in rows.values())
    assert {"Subspace", "minimize"} <= set(out.split())


@pytest.mark.parametrize(("fault", "said"), [(lambda o, x, s: [x], "disagrees"), (None, "not callable")])
def test_a_faulty_kernel_is_named(cli, monkeypatch, fault, said):
    monkeypatch.setattr(module("blur.cpu"), "forward", fault)
    monkeypatch.setattr("torchvex.cli.doctor._MODELS", {"hybrid": {"steps": 1}})
    status, out, _ = cli("doctor", "--device", "cpu")
    assert (status, out.splitlines()[-1].startswith("blur FAILED"), said in out) == (1, True, True)
