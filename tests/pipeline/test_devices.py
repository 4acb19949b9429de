"""What happens around a GPU, with stand-ins for one. `ops/test_cuda.py` has the real thing."""

import numpy as np
import pytest
import torch
from files import noisy

import torchvex as vx
from torchvex.models import loading


def test_a_card_that_pytorch_has_dropped(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(loading, "_fault_of", lambda device: "no kernel image is available")
    with pytest.warns(UserWarning, match=r"no kernel image.*so the CPU is used"):
        assert loading.pick_device(None) == torch.device("cpu")
    monkeypatch.setattr(loading, "_present", torch.device)
    with pytest.raises(ValueError, match=r"no kernel image.*use 'cpu'"):
        loading.pick_device("cuda")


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
