"""Steps of one's own, in lists and between VexNet's layers."""

from contextlib import nullcontext
from dataclasses import replace
from unittest import mock

import pytest
import torch
from helpers import close, fitted, kernels_run, lift, noisy, vexnet

import torchvex as vx
from torchvex import parts
from torchvex.core.state import SIGMA_REF
from torchvex.ops import filter_bank


class Add(parts.Step):
    def __init__(self, amount=0.0):
        super().__init__()
        self.amount = amount

    def forward(self, state):
        return replace(state, u=state.u + self.amount)


class Counting(parts.Step):
    """Adds 1, then 2, then 3."""

    def init(self, state):
        return 1

    def forward(self, state):
        count = self.carry(state)
        return self.keep(replace(state, u=state.u + count), count + 1)


class Doubling(Counting):
    """Adds 100, then 200, then 400."""

    def init(self, state):
        return 100

    def forward(self, state):
        count = self.carry(state)
        return self.keep(replace(state, u=state.u + count), 2 * count)


class AlsoCounting(Counting):
    pass


ZERO = torch.zeros(1, 1, 2, 2)


@pytest.mark.parametrize("count", [1, 3, 5, 8])
@pytest.mark.parametrize("container", [list, tuple, torch.nn.ModuleList])
def test_a_list_runs_whole(count, container):
    model = vx.Unrolled(container([Add(10.0**index) for index in range(count)]))
    assert model(ZERO.double(), SIGMA_REF).unique().item() == int("1" * count)
    assert model.steps == len(list(model.states(ZERO, SIGMA_REF))) == count


@pytest.mark.parametrize(("steps", "total"), [(1, 1), (5, 41)])
def test_a_given_number_of_steps_holds_for_a_list(steps, total):
    assert vx.Unrolled([Add(1), Add(10)], steps=steps)(ZERO, SIGMA_REF).unique().item() == total


@pytest.mark.parametrize("options", [{"steps": 0}, {"update_every": -1}, {"first_update": -1}], ids=str)
def test_impossible_lengths_are_refused(options):
    with pytest.raises(ValueError, match="at least"):
        vx.Unrolled(Add(), **options)


def test_an_empty_list_is_refused():
    with pytest.raises(ValueError, match="cannot be empty"):
        vx.Unrolled([], steps=3)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_each_kind_keeps_its_own_carry(checkpoint):
    model = vx.Unrolled(
        [Counting(), Doubling(), AlsoCounting(), Doubling(), Counting()], checkpoint=checkpoint
    )
    assert [state.u.unique().item() for state in model.states(ZERO, SIGMA_REF)] == [1, 101, 103, 303, 306]
    assert model(ZERO, SIGMA_REF).unique().item() == 306  # nothing is left from the call before


def test_a_step_that_returns_an_image_is_told_so():
    class Forgetful(parts.Step):
        def forward(self, state):
            return state.u

    with pytest.raises(TypeError, match=r"Forgetful returned a Tensor.*dataclasses\.replace"):
        vx.Unrolled(Forgetful())(ZERO)


@pytest.mark.parametrize("name", ["vexnet2", "vexnet2-color", "vexnet2-3d"])
@pytest.mark.parametrize("place", [0, 1, 4, 10])
def test_an_idle_step_among_vexnets_layers_changes_nothing(name, place):
    model, x = fitted(name), noisy(name, 12, 13, batch=1)
    wanted = model(x, 0.1)
    model.layers.insert(place, Add())
    close(model(x, 0.1), wanted, 2e-5)


@pytest.mark.parametrize("color", [False, True])
def test_a_step_between_vexnets_layers_has_its_effect(color):
    """The filters ignore a constant, so only fidelity and momentum act on one."""
    model, x = vexnet(2, color=color), torch.rand(1, 3, 12, 13)
    plain = model(x, 0.1)
    fidelity, momentum = model.layers[1].inertia
    model.layers.insert(1, Add(0.5))
    close(model(x, 0.1), plain + 0.5 * (1 - fidelity + momentum), 1e-5)


def test_the_runs_around_a_step_stay_fused():
    model, x = vexnet(6), torch.rand(1, 1, 12, 13)
    model.layers.insert(2, parts.AOS(parts.PowerLaw(p=1.5)))
    with mock.patch.object(filter_bank, "STEPS", wraps=filter_bank.STEPS) as operation:
        fused = model(x, 0.1)
    assert [call.args[0].length() for call in operation.call_args_list] == [2, 4]

    *_, one_by_one = model.states(x, 0.1)
    close(fused, one_by_one.u, 1e-6)
    gradients = (torch.autograd.grad(y.square().sum(), model.parameters()) for y in (fused, one_by_one.u))
    for found, wanted in zip(*gradients, strict=True):
        torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-4)


def test_vexnets_layers_in_a_list_of_ones_own():
    model, x = fitted("vexnet2-color"), noisy("vexnet2-color")
    own = vx.Unrolled([Counting(), *model.layers, Counting()])
    close(own(x, 0.1), model(x, 0.1) + 3, 1e-4)
    assert own.spec == model.spec


def test_one_vexnet_behind_another_starts_afresh():
    first, second, x = vexnet(2), vexnet(3, hidden=5), torch.rand(1, 1, 12, 13)
    close(vx.Unrolled([*first.layers, *second.layers])(x, 0.1), second(first(x, 0.1), 0.1), 1e-6)
    with pytest.raises(ValueError, match="other sizes"):
        vx.Unrolled([first.layers[0], second.layers[1]])(x, 0.1)


def test_an_exponent_reaches_a_step_behind_vexnets_layers():
    bank_layers, x = vexnet(2), torch.rand(1, 1, 12, 13)
    last = parts.AOS(parts.PowerLaw())
    model = vx.Unrolled([*bank_layers.layers, last], parts.Constant(1.3), update_every=0)
    wanted = vx.Unrolled([last], parts.Constant(1.3))(bank_layers(x, 0.1), 0.1)
    close(model(x, 0.1), wanted, 1e-6)
    close(list(model.states(x, 0.1))[-1].u, wanted, 1e-6)


def test_a_step_in_dmttv_has_its_effect():
    model, x = fitted("dmttv"), noisy("dmttv")
    wanted = model(x, 0.1) + 1
    model.layers.append(Add(1))
    close(model(x, 0.1), wanted, 1e-5)


class WithK(parts.Diffusivity):
    def __init__(self):
        super().__init__()
        self.k = parts.Positive(7.0)

    def forward(self, state):
        return self.k.like(state.u) * state.p


def test_two_parts_that_each_have_a_k():
    model = vx.Unrolled(parts.AOS(WithK()), parts.Coherence(k=0.05), steps=2)
    described = model.describe()
    close(described["k"], torch.full((2,), 7.0))
    close(described["exponent.k"], torch.full((2,), 0.05))

    learning = model.freeze("exponent.k").describe()
    assert (learning["k"].requires_grad, learning["exponent.k"].requires_grad) == (True, False)
    assert not model.freeze("k").describe()["k"].requires_grad


def test_a_step_that_lacks_a_parameter_has_nan():
    model = vx.Unrolled([parts.AOS(parts.PowerLaw(p=2), tau=0.3), Add()])
    assert model.describe()["tau"].tolist() == pytest.approx([0.3, torch.nan], nan_ok=True)


@pytest.mark.parametrize("name", ["dmttv", "vexnet2", "vexnet2-color", "vexnet2-3d", "kirchhoff"])
@pytest.mark.parametrize("low", [0, 1e-30, 1e-12])
def test_a_map_of_sigma_with_zeros(name, low):
    model, x = fitted(name), noisy(name, 20, 23, batch=1)
    sigma = lift(name, torch.full((1, 1, 20, 23), 0.1))
    sigma[..., :10] = low
    y = model(x, sigma)
    y.square().mean().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)
    close(y[..., :10], x[..., :10], 0 if low == 0 else 1e-5)
    assert (y - x)[..., 15:].std() > 0.03
    with vx.backend("reference"), torch.no_grad():
        close(y, model(x, sigma), 1e-5 if low == 0 else 5e-4)


@pytest.mark.parametrize("convert", [torch.jit.script, torch.fx.symbolic_trace])
@pytest.mark.parametrize(
    "make",
    [vx.MTTV, vexnet, lambda: torch.nn.Sequential(vx.DiffusionBlock(1)), lambda: vx.Refine(torch.nn.ReLU())],
)
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_older_tracers_get_the_remedy(convert, make):
    with pytest.raises(TypeError, match=r"use torch\.export\.export"):
        convert(make())


@pytest.mark.parametrize(
    "law",
    [{}, {"p": 1.5}, {"p": 2}, {"vector": True}, {"contrast": 0.1}],
    ids=str,
)
@torch.no_grad()
def test_dmttv_is_one_operation_only_with_its_usual_parts(law):
    model, x = vx.MTTV(dynamic=True, steps=2, diffusivity=parts.PowerLaw(1.0, **law)), noisy("vexnet2-color")
    with kernels_run() as ran:
        result = model(x, 0.1)
    assert ("mttv.cpu" in ran) == (set(law) <= {"contrast"})
    close(result, list(model.states(x, 0.1))[-1].u, 1e-6)


@pytest.mark.parametrize(
    ("channels", "given", "fits"), [(3, 3, True), (3, 1, False), (2, 4, False), (1, 3, True)]
)
def test_parameters_for_each_channel_need_that_many(channels, given, fits):
    model, x = vx.create_model("tv", channels=channels), torch.rand(1, given, 6, 6)
    with nullcontext() if fits else pytest.raises(ValueError, match=f"needs {channels} channels"):
        assert model(x).shape == x.shape


def test_one_number_is_the_spacing_of_every_axis():
    model, x = fitted("tv"), noisy("tv")
    assert torch.equal(model(x, spacing=2), model(x, spacing=(2, 2)))
