import pytest
import torch
from helpers import ARCHITECTURES, BANKS, noisy, short
from torch.func import functional_call

import torchvex as vx
from benchmarks.common import kept

pytestmark = pytest.mark.slow
VARIANTS = [
    ("dmttv", {"presmooth": 0.6, "fidelity": 0.5}),
    ("dmttv", {"scale_rule": "separate", "normalize": "minmax"}),
    ("dmttv", {"scale_rule": "exponent"}),
    ("nonstandard", {"form": "convex", "beta": 1.5}),
    ("nonstandard", {"form": "printed", "beta": 0.8}),
    ("hybrid", {"b": -1, "threshold": 15, "dynamic": True}),
    ("pq-laplace", {"p": 1.4, "q": 0.7}),
    ("pq-laplace", {"axis_exponents": (1.2, 1.7)}),
    ("kirchhoff", {"p": 1.3, "q": 1.5}),
]


@pytest.mark.parametrize(("name", "options"), [(name, {}) for name in ARCHITECTURES] + VARIANTS)
def test_gradcheck_for_the_input_sigma_and_every_parameter(name, options):
    model = short(name, **options).double()
    x = noisy(name, *(3, 4, 3) if name == "dmttv-3d" else (4, 5), batch=1).double().requires_grad_()
    # Off the starting values, some of which sit on a kink of a stability bound.
    start = {
        key: (value.detach() + 0.02 * torch.randn_like(value)).requires_grad_()
        for key, value in model.named_parameters()
    }
    weights = torch.randn_like(x)

    def loss(x, sigma, *values):
        return (functional_call(model, dict(zip(start, values, strict=True)), (x, sigma)) * weights).sum()

    inputs = (x, torch.tensor(0.1, dtype=torch.float64, requires_grad=True), *start.values())
    assert torch.autograd.gradcheck(loss, inputs, atol=1e-6, fast_mode=name in BANKS)


def test_every_mttv_parameter_matters():
    model = vx.MTTV(dynamic=True, tied=True, presmooth=0.5, fidelity=0.1)
    model(noisy("mttv")).square().sum().backward()
    assert all(p.grad.abs() > 1e-7 for p in model.parameters())


def test_memory_does_not_grow_with_cg_iterations():
    x = noisy("kirchhoff")
    assert kept(short("kirchhoff", iterations=3), x) == kept(short("kirchhoff", iterations=300), x)


def test_kernels_and_checkpoints_keep_less():
    x = torch.rand(2, 1, 48, 48)
    with vx.backend("reference"):
        plain, checkpointed = (kept(short("dmttv", checkpoint=c), x) for c in (False, True))
    assert kept(short("dmttv"), x) < plain / 8
    assert checkpointed < plain / 8
