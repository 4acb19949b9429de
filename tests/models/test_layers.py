"""What every model must do. A new name in the table inherits all of it."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import (
    ARCHITECTURES,
    BANKS,
    COLOUR,
    NAMES,
    PHYSICAL,
    VOLUMES_ONLY,
    close,
    fitted,
    lift,
    noisy,
    scene,
    short,
)

import torchvex as vx
from torchvex import scenes
from torchvex.core.state import SIGMA_REF

COUPLED = "mmttv", "vector-tv"
every = pytest.mark.parametrize("name", ARCHITECTURES)
physical = pytest.mark.parametrize("name", [name for name in ARCHITECTURES if name in PHYSICAL])


def learned(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def finite_gradients(model, x, sigma):
    x = x.clone().requires_grad_()
    y = model(x, sigma)
    grads = torch.autograd.grad((y.float() * torch.randn(y.shape)).sum(), [x, *learned(model)])
    assert all(g.isfinite().all() for g in grads)
    return y.detach()


@pytest.mark.parametrize("name", NAMES)
def test_fitted_weights_denoise(name):
    clean = lift(name, scene(48, 48, channels=3)[None])
    x = (
        clean * (1 + 0.2 * torch.randn_like(clean))
        if name == "mttv-gamma"
        else clean + 0.1 * torch.randn_like(clean)
    )
    assert vx.metrics.isnr(fitted(name)(x, 0.2 if name == "mttv-gamma" else 0.1), clean, x) > 3


@every
@pytest.mark.parametrize(("a", "b"), [(4095, -1000), (-3, 2), (1e-9, 0)])
def test_units_do_not_matter(name, a, b):
    model, x = fitted(name), noisy(name)
    if name == "mttv-gamma":
        close(model(a * x, 0.3) / a, model(x, 0.3))
    else:
        close((model(a * x + b, abs(a) * 0.1) - b) / a, model(x, 0.1))


@every
def test_values_outside_the_unit_range_are_not_clipped(name):
    x = lift(name, torch.full((1, 3, 24, 48), -2.0))
    x[..., 24:] = 3
    y = fitted(name)(x, 0.02)
    close(y[..., [0, -1]], x[..., [0, -1]], 0.05)


@every
@pytest.mark.parametrize("sigma", [None, 0.0, 1e-6, 50.0, "map"])
def test_a_constant_stays(name, sigma):
    x = lift(name, torch.full((1, 3, 9, 8), 0.37))
    close(finite_gradients(fitted(name), x, torch.rand_like(x[:, :1]) if sigma == "map" else sigma), x, 1e-5)


@every
def test_vanishing_noise_leaves_the_input(name):
    model, x = fitted(name), scenes.drawing((40, 40), torch.Generator().manual_seed(0), 3)[None]
    x = lift(name, x)
    sigma = 0.01 / 255
    close(model(x, sigma), x, 20 * sigma)
    assert torch.equal(model(x, 0), x)
    assert torch.equal(model(torch.cat([x, x]), torch.tensor([0.0, 0.1]))[:1], x)


@every
def test_no_state_between_calls(name):
    model, a = fitted(name), noisy(name)
    first = model(a)
    first.sum().backward()
    model(noisy(name, 9, 11), 0.3).sum().backward()
    assert torch.equal(model(a), first)


@every
def test_each_image_is_on_its_own_with_its_own_sigma(name):
    model, x, sigma = fitted(name), lift(name, torch.rand(3, 3, 7, 3)), torch.tensor([0.02, 0.1, 0.4])
    close(model(x, sigma), torch.cat([model(x[i, None], sigma[i].item()) for i in range(3)]), 5e-5)


@every
def test_every_form_of_sigma(name):
    model, x = fitted(name), noisy(name)
    for sigma in (
        np.float32(0.25),
        np.array(0.25),
        torch.tensor(0.25),
        torch.tensor([0.25]),
        torch.full_like(x, 0.25),
    ):
        close(model(x, sigma), model(x, sigma=0.25), 5e-5)
    assert torch.equal(model(x), model(x, "auto"))


@physical
def test_flips_and_transposes_commute(name):
    model, x = fitted(name), noisy(name)
    for move in (lambda t: t.flip(2), lambda t: t.flip(3), lambda t: t.mT):
        close(model(move(x)), move(model(x)))


@every
@pytest.mark.parametrize("shape", [(1, 3, 1, 1), (1, 3, 1, 7), (1, 3, 7, 1), (2, 3, 2, 3), (0, 3, 5, 5)])
def test_tiny_shapes(name, shape):
    x = lift(name, torch.rand(shape), depth=1 + shape[2] % 3)
    y = fitted(name)(x)
    assert y.shape == x.shape
    assert y.isfinite().all()


@every
def test_memory_layout_does_not_matter(name):
    model, x = fitted(name), lift(name, torch.rand(2, 3, 12, 20))
    for view in (x[..., ::2], x[:1].expand_as(x), x.movedim(1, -1).contiguous().movedim(-1, 1), x.mT):
        assert torch.equal(model(view), model(view.contiguous()))


@every
@pytest.mark.parametrize("channels", [1, 2, 4, 31])
def test_any_number_of_channels(name, channels):
    model, x = fitted(name), lift(name, torch.rand(1, channels, 6, 7))
    if name in COLOUR:
        with pytest.raises(ValueError, match="needs 3 channels"):
            model(x)
    elif name in COUPLED:
        close(model(x[:, :1].expand_as(x))[:, -1:], model(x[:, :1]))
    else:
        close(model(x)[:, -1:], model(x[:, -1:]))


@every
def test_volumes(name):
    model, x = fitted(name), noisy(name, batch=1)
    if name in VOLUMES_ONLY:
        with pytest.raises(ValueError, match=r"takes volumes.*'vexnet2'"):
            model(x[:, :, 0])
        return
    volume = x[:, :, None].expand(-1, -1, 4, -1, -1)
    if name in BANKS:
        with pytest.raises(ValueError, match="dmttv-3d"):
            model(volume)
        return
    y = model(volume, spacing=(2, 1, 1))
    close(y, y[:, :, :1].expand_as(y))  # the first and last slices are like the rest
    assert (y.diff().square().mean() / volume.diff().square().mean()) < 0.8


@physical
def test_wider_spacing_couples_less(name):
    x = 0.5 + 0.05 * torch.randn(1, 1, 12, 1, 1).expand(-1, -1, -1, 4, 4)
    if name == "gcdd":  # which leaves alone what varies along one axis only
        x = x + 0.05 * torch.randn(1, 1, 12, 4, 1)
    sigma = 1 / 3 if name == "mttv-gamma" else SIGMA_REF
    # A variable p rises on flatter slopes, which would hide the coupling.
    keywords = {"exponent": torch.ones_like(x)} if name in (*MTTVS, *POWER_LAWS) else {}
    near, far = ((fitted(name)(x, sigma, spacing=(h, 1, 1), **keywords) - x).norm() for h in (1, 4))
    # Wider steps also flatten the slopes, which raises the edge weight of `atv`.
    assert far < (0.9 if name == "atv" else 0.8) * near


@every
def test_bad_input_names_its_cause(name):
    model, x = short(name), lift(name, torch.rand(2, 3, 5, 5))
    with pytest.raises(TypeError, match=r"floating point.*x\.float\(\)"):
        model(x.long())
    with pytest.raises(ValueError, match=r"\(B, C, H, W\).*add the missing axes"):
        model(x.flatten(0, -3))
    for sigma in (-0.1, float("nan"), torch.tensor([0.1, -1]), np.float32("inf")):
        with pytest.raises(ValueError, match="sigma must be finite and at least 0"):
            model(x, sigma)
    for sigma in (torch.ones(3), torch.ones(5, 5)):
        with pytest.raises(ValueError, match="one value per image"):
            model(x, sigma)
    with pytest.raises(ValueError, match=f"spacing must be {x.ndim - 2} positive"):
        model(x, spacing=(1, 1, 1, 1))


MTTVS = ["mttv", "dmttv", "cmttv", "mmttv", "mttv-gamma", "dmttv-3d"]
POWER_LAWS = ["p-laplace", "blomgren", "igedv", "atvdc"]
STEERED = [*MTTVS, "nonstandard", "pq-laplace", "kirchhoff", "blomgren", "igedv", "atvdc", "alpha-pm"]
TAKERS = {
    "guide": [*STEERED, "hybrid", "atv", "weighted-curvature"],
    "exponent": [*STEERED, "p-laplace"],
    "operator": ["hybrid"],
}


@every
@pytest.mark.parametrize("keyword", TAKERS)
def test_a_keyword_is_used_or_refused(name, keyword):
    model, x = short(name), noisy(name)
    value = {"guide": x.flip(-2), "exponent": 1 + torch.rand_like(x), "operator": vx.Blur.gaussian(1)}[
        keyword
    ]
    if name in TAKERS[keyword]:
        assert (model(x, **{keyword: value}) - model(x)).abs().max() > 1e-4
    else:
        with pytest.raises(ValueError, match=f"cannot use `{keyword}`"):
            model(x, **{keyword: value})


@every
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_dtypes_and_autocast(name, dtype):
    model, x = short(name), noisy(name, 8, 9)
    y = finite_gradients(model, x.to(dtype), 0.1)
    assert y.dtype == dtype
    close(y.float(), model(x.to(dtype).float(), 0.1).detach(), 5e-3)
    if dtype != torch.float64:
        with torch.autocast("cpu", dtype):
            y = finite_gradients(model, x, 0.1)
        assert torch.equal(y, model(x, 0.1))


@physical
@pytest.mark.parametrize("spread", [3, 100])
def test_no_parameter_value_blows_up(name, spread):
    x = noisy(name)
    for _ in range(4):
        model = fitted(name)
        for parameter in model.parameters():
            parameter.data = spread * torch.randn(())
        assert finite_gradients(model, x, None).abs().max() < 5


@every
def test_the_border_has_no_rim(name):
    x = 0.5 + 0.1 * torch.randn((6, 3, 4, 24, 24) if name in VOLUMES_ONLY else (24, 3, 24, 24))
    model = fitted(name)
    with torch.no_grad():
        y = model(x)
    for rim in (y[..., 0], y[..., -1], y[..., 0, :], y[..., -1, :]):
        assert abs(rim.mean() - 0.5) < 0.01
    if name not in ("pq-laplace", "mean-curvature", "weighted-curvature", "mttv-gamma"):
        close(y.flatten(2).mean(2), x.flatten(2).mean(2), 1e-5)


@every
def test_states_and_description(name):
    model, x = fitted(name), noisy(name)
    states = list(model.states(x, 0.1))
    assert len(states) == model.steps
    assert torch.equal(states[-1].u, model(x, 0.1))
    for key in {"p", "g"} & set(states[-1].maps):
        assert states[-1].maps[key].shape == x.shape
    constants = {"eps", "temperature"} if name in (*MTTVS, "kirchhoff", *POWER_LAWS) else set()
    constants |= {"hybrid": {"b", "ratio"}, "atvdc": {"k"}}.get(name, set())
    for key, values in model.describe().items():
        assert (len(values), values.requires_grad) == (model.steps, key not in constants), key


@every
def test_checkpointing_changes_nothing(name):
    x, grads = noisy(name).requires_grad_(), []
    for checkpoint in (False, True):
        model = vx.create_model(name, pretrained=True, checkpoint=checkpoint)
        grads.append(torch.autograd.grad(model(x).square().sum(), [x, *learned(model)]))
    torch.testing.assert_close(*grads)


@every
def test_copies_and_containers(name, tmp_path):
    model, x = fitted(name), noisy(name)
    vx.save(copy.deepcopy(model), tmp_path / "m.safetensors")
    for twin in (
        vx.load(tmp_path / "m.safetensors"),
        pickle.loads(pickle.dumps(model)),
        torch.nn.Sequential(model),
    ):
        assert torch.equal(twin(x), model(x))


@physical
def test_per_channel_parameters(name):
    plain, wide = fitted(name), vx.create_model(name, pretrained=True, channels=3)
    x = torch.rand(2, 3, 9, 10)
    close(wide(x), plain(x))
    for parameter in wide.parameters():
        parameter.data[2] -= 0.5
    change = (wide(x) - plain(x)).abs().amax((0, 2, 3))
    assert change[2] > 2e-4
    assert change[:2].max() < 2e-4 or name in COUPLED


@pytest.mark.slow
@every
def test_no_host_transfer_or_branch_on_values(name):
    """On the reference, tensors without data raise on anything that would stall a GPU or break its graph."""
    model = short(name, **{"iterations": 2} if name in ("kirchhoff", "biharmonic", "tv2-4") else {}).to(
        "meta"
    )
    x = lift(name, torch.empty(2, 3, 8, 9, device="meta")).requires_grad_()
    model(x, torch.empty(2, device="meta")).sum().backward()
    assert x.grad.shape == x.shape


@physical
@torch.no_grad()
def test_an_edit_of_the_weights_is_noticed(name):
    model, twin, x = short(name), short(name), noisy(name)
    first = model(x)
    for parameter in [*model.parameters(), *twin.parameters()]:
        parameter.data -= 0.3  # which no version counter notices
    assert torch.equal(model(x), twin(x))
    assert not torch.equal(model(x), first)


def test_inference_mode_leaves_nothing_that_spoils_a_gradient():
    model, x = short("dmttv").requires_grad_(False), noisy("dmttv")
    with torch.inference_mode():
        model(x)
    assert torch.autograd.grad(model(x.requires_grad_()).square().sum(), x)[0].isfinite().all()
