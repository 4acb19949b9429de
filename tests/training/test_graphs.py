"""The capture of a fit's step, with a stand-in for CUDA's graphs. `ops/test_cuda.py` has the real thing."""

import pytest
import torch

import torchvex as vx
from torchvex.training import fit, graphs

FIT = "fit", "--config", "tv", "--data.generated", 2, "--trainer.max_steps", 4, "--verdict", "false"


def like_a_graph(module, static, **_):
    """It computes on its own buffers, into which each call copies."""
    return lambda *given: module(*(own.copy_(one) for own, one in zip(static, given, strict=True)))


def deaf(module, static, **_):
    return lambda *given: module(*static[:1], *given[1:])


def refusing(*_, **__):
    raise RuntimeError("not permitted while capturing")


@pytest.mark.parametrize(("capture", "said"), [(like_a_graph, ""), (deaf, "differ"), (refusing, "permitted")])
def test_a_fit_ends_alike_whether_or_not_its_capture_works(cli, monkeypatch, capture, said):
    assert cli(*FIT, "--out", "plain")[0] == 0
    captures = []
    monkeypatch.setattr(graphs, "can_capture", lambda batch: True)
    monkeypatch.setattr(
        torch.cuda, "make_graphed_callables", lambda *a, **k: captures.append(1) or capture(*a, **k)
    )
    status, _, error = cli(*FIT, "--out", "graphed")
    assert (status, len(captures), "CUDA graph" in error, said in error) == (0, 1, bool(said), True)
    plain, graphed = (vx.load(f"{name}/model.safetensors").state_dict() for name in ("plain", "graphed"))
    torch.testing.assert_close(graphed, plain)


def test_a_fit_takes_one_device_unless_it_was_launched_on_several(monkeypatch):
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    assert fit._parsed(["--data.generated", "2"]).config.trainer.devices == 1
    monkeypatch.setenv("LOCAL_RANK", "0")
    assert "devices" not in fit._placement()
