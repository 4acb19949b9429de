"""`NonLocal`, and the model that is built from it."""

import numpy as np
import pytest
import torch
from helpers import close, fitted, noisy, non_local, rmse, scene
from hypothesis import given
from hypothesis import strategies as st

import torchvex as vx
from benchmarks.common import kept
from torchvex.parts import NonLocal


def lattice(height, width):
    """One motif, repeated at a period that no filter of `vexnet2` spans."""
    motif = scene(17, 19)
    return motif.repeat(1, height // 17 + 1, width // 19 + 1)[None, :, :height, :width]


def test_a_new_vexnet3_is_the_fitted_vexnet2():
    x = noisy("vexnet3")
    assert torch.equal(vx.create_model("vexnet3")(x, 0.1), fitted("vexnet2")(x, 0.1))


def test_vexnet3_can_be_rebuilt_from_public_names():
    shipped, x = fitted("vexnet3"), noisy("vexnet3")
    layers = list(vx.create_model("vexnet2").layers)
    layers.insert(9, NonLocal(size=5, stride=5))
    layers.insert(7, NonLocal(size=9, stride=6))
    rebuilt = vx.Unrolled(layers)
    rebuilt.load_state_dict(shipped.state_dict())
    assert torch.equal(rebuilt(x, 0.1), shipped(x, 0.1))
    assert sum(parameter.numel() for parameter in shipped.parameters()) <= 80_000


@pytest.mark.parametrize(
    ("frozen", "learning"), [([], range(12)), (["early"], range(7, 12)), (["early", "late"], [7, 10])]
)
def test_the_layers_from_vexnet2_can_be_frozen(frozen, learning):
    layers = vx.create_model("vexnet3", pretrained=True, frozen=frozen).layers
    found = [i for i, layer in enumerate(layers) if any(p.requires_grad for p in layer.parameters())]
    assert found == list(learning)


@torch.no_grad()
def test_repeated_structure_is_put_to_use():
    clean = lattice(96, 96)
    x = clean + 0.1 * torch.randn_like(clean)
    local, distant = (vx.metrics.psnr(fitted(name)(x, 0.1), clean) for name in ("vexnet2", "vexnet3"))
    assert distant > local + 1


@given(
    seed=st.integers(0, 100), height=st.integers(1, 30), width=st.integers(1, 30), power=st.integers(-4, 4)
)
@torch.no_grad()
def test_the_step_keeps_the_mean_and_moves_by_a_few_sigma(seed, height, width, power):
    torch.manual_seed(seed)
    x = torch.randn(2, 2, height, width)
    sigma = 10.0**power
    change = vx.Unrolled([non_local(radius=9)])(x, sigma) - x
    assert change.mean((2, 3)).abs().max() <= 1e-5 * change.abs().max() + 1e-7
    assert change.abs().max() < 10 * sigma


def test_the_reach_is_bounded_and_passes_that_of_filters():
    x = (lattice(40, 200) + 0.1 * torch.randn(40, 200)).requires_grad_()
    y = vx.Unrolled([non_local(size=7, radius=30)])(x, 0.1)
    (drawn,) = torch.autograd.grad(y[0, 0, 20, 3], x)
    farthest = int((drawn[0, 0].abs() > 1e-9).any(0).nonzero().max()) - 3
    assert 40 < farthest <= 2 * 30 + 7 + 16


@torch.no_grad()
def test_exact_ties_between_patches_make_no_jump():
    model, x = fitted("vexnet3"), lattice(70, 80)
    close(model(x + 1e-6 * torch.randn_like(x), 0.1), model(x, 0.1), 2e-3)


@pytest.mark.slow
def test_tiles_give_the_result_of_the_whole_lattice():
    x = (lattice(90, 900) + 0.1 * torch.randn(90, 900))[0, 0].numpy()
    whole, tiled = (vx.denoise(x, 0.1, "vexnet3", tile=tile) for tile in (900, 128))
    assert np.abs(tiled - whole).max() < 1e-3
    assert rmse(whole, x) > 0.05


def test_the_memory_of_a_gradient_is_linear_in_the_pixels_whatever_the_window():
    narrow, wide = (vx.Unrolled([NonLocal(radius=radius)]) for radius in (5, 60))
    small, large = torch.rand(1, 1, 60, 60), torch.rand(1, 1, 120, 120)
    assert kept(wide, large) == kept(narrow, large) <= 4 * kept(wide, small)


def test_the_step_shows_its_exponents():
    (state,) = vx.Unrolled([non_local()]).states(torch.rand(2, 3, 12, 14), 0.1)
    assert state.p.shape == (2, 3, 12, 14)
    assert 0 < state.maps["p_per_filter"].min() < state.maps["p_per_filter"].max() < 2


@pytest.mark.parametrize(
    "options",
    [
        {"size": 6},
        {"members": 1},
        {"members": 2.5},
        {"radius": 0},
        {"radius": 128},
        {"radius": 10**6},
        {"stride": 8},
    ],
)
def test_bad_sizes_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        NonLocal(**options)


def test_volumes_and_spacing_are_refused():
    model = vx.Unrolled([NonLocal()])
    with pytest.raises(ValueError, match="2-D"):
        model(torch.rand(1, 1, 4, 8, 8))
    with pytest.raises(ValueError, match="spacing"):
        model(torch.rand(1, 1, 8, 8), spacing=(2, 1))
