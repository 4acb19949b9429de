import io
import socket
import zipfile

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import yaml
from files import noisy
from helpers import rmse

import torchvex as vx

core = pytest.importorskip("bioimageio.core")


@pytest.mark.slow
def test_a_package_passes_its_own_test_with_no_network(cli, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it went to the network"))
    vx.save(model := vx.create_model("vexnet-small", steps=2), "mine.safetensors")
    status, _, error = cli("export", "mine.safetensors", "-o", "a.zip", "--bioimageio")
    assert (status, error) == (0, "")
    for weights in ("onnx", "pytorch_state_dict"):
        summary = core.test_model("a.zip", weight_format=weights)
        assert summary.status == "passed", summary.format()
    with zipfile.ZipFile("a.zip") as package:
        described = yaml.safe_load(package.read("rdf.yaml"))
        assert (described["documentation"], described["covers"]) == ("README.md", ["cover.png"])
        assert b"import torchvex" not in package.read("denoiser.py")
        graph = package.read("weights.onnx")
        assert (b"non-commercial" in package.read("TERMS.txt"), "cover.png" in package.namelist()) == (
            True,
            True,
        )
    assert ([one.version for one in onnx.load(io.BytesIO(graph)).opset_import], b".py" in graph) == (
        [17],
        False,
    )
    x = 1000 + 30 * noisy(1, 1, 91, 77, dtype="float32")
    (found,) = onnxruntime.InferenceSession(graph).run(None, {"noisy": x})
    wanted = model(torch.tensor(x), 30 * 8.0).detach()
    assert rmse(found, wanted) < 0.1 * rmse(x, wanted)
    assert np.isfinite(found).all()


@pytest.mark.parametrize(
    ("words", "cause"), [("tv -o a.onnx", "is a .zip"), ("vexnet3 -o a.zip", "cannot be exported")]
)
def test_what_cannot_be_packaged(cli, words, cause):
    status, _, error = cli("export", *words.split(), "--bioimageio")
    assert (status, cause in error) == (1, True)
