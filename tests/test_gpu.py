"""The Triton kernels: on a GPU if there is one, and else in Triton's interpreter."""

import copy
import warnings

import pytest
import torch
from helpers import NAMES, agree, both_ways, close, fitted, kernels_run, relative, short
from hypothesis import given, settings
from hypothesis import strategies as st

import torchvex as vx
from torchvex.ops import bank, dispatch, switch, trial
from torchvex.ops.bank.layout import Steps
from torchvex.ops.kernel import module

interpreter = pytest.importorskip("interpreter", reason="Triton is not installed")
DEVICE = "cpu" if switch.INTERPRETED else "cuda"
# On a GPU the products are in half precision; in the interpreter they are exact.
TOLERANCE = 1e-4 if switch.INTERPRETED else 3e-2
BANK = both_ways("bank.gpu")
on_a_gpu = pytest.mark.skipif(switch.INTERPRETED, reason="there is no GPU")
interpreted = pytest.mark.skipif(not switch.INTERPRETED, reason="it needs Triton's interpreter")


def vexnet(steps=2, **options):
    """With no parameter left at zero, which would hide its term."""
    model = vx.VexNet(steps=steps, **{"filters": 6, "hidden": 3, "context": 2} | options)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model


def image(*shape):
    return 0.3 * torch.rand(shape)


def learned_sigma(*shape):
    return (0.05 + 0.1 * torch.rand(shape)).requires_grad_()


def bank_agrees(model, x, sigma, exact=switch.INTERPRETED):
    tolerance, rounding = (1e-4, 1e-6) if exact else (3e-2, 2**-7)  # bfloat16 has 8 bits
    agree(model, x, sigma, BANK, "triton", tolerance, DEVICE, rounding)


@pytest.fixture(scope="module", autouse=True)
def _quicker():
    with pytest.MonkeyPatch.context() as monkeypatch:
        if switch.INTERPRETED:
            interpreter.hasten(monkeypatch)
        yield


@pytest.fixture
def triton():
    with vx.backend("triton"):
        yield


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """`auto` takes the interpreter for a GPU, on which nothing has been tried yet."""
    monkeypatch.setitem(dispatch._NATIVE, DEVICE, "triton")
    monkeypatch.setattr(dispatch, "_trials", {})


@pytest.mark.parametrize("color", [False, True])
@pytest.mark.parametrize(("size", "sigma"), [((6, 8), (1, 1)), ((7, 9), (7, 9))], ids=["even", "odd map"])
def test_vexnet_values_and_all_gradients(color, size, sigma):
    x = image(2, 3 if color else 1, *size)
    bank_agrees(vexnet(2 if color else 3, color=color), x, learned_sigma(2, 1, *sigma))


@pytest.mark.parametrize("size", [(1, 1), (1, 6), (5, 1), (2, 3)])
def test_vexnet_on_images_smaller_than_the_padding(size):
    bank_agrees(vexnet(rings=(5, 3)), image(1, 1, *size), learned_sigma(1, 1, *size))


@pytest.mark.parametrize("size", [(19, 5), (3, 131)])
def test_vexnet_across_tiles(size):
    bank_agrees(vexnet(), image(1, 1, *size), learned_sigma(1, 1, 1, size[1]))


@settings(max_examples=6)
@given(
    size=st.tuples(st.integers(3, 7), st.integers(3, 9)),
    filters=st.integers(5, 64),
    hidden=st.integers(1, 128),
    context=st.integers(1, 64),
    rings=st.lists(st.sampled_from([0, 3, 4, 6]), min_size=1, max_size=2),
    color=st.booleans(),
    adaptive=st.sampled_from(["pw", "p", "w", ""]),
)
def test_any_vexnet(size, **options):
    torch.manual_seed(0)
    bank_agrees(vexnet(**options), image(1, 3 if options["color"] else 1, *size), 0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"rings": (0, 15), "color": True},
        {"context": 80},
        {"filters": 70},
        {"steps": 17},
        {"checkpoint": True, "steps": 3},
    ],
    ids=str,
)
def test_unusual_vexnets(options):
    size = (16, 16) if "rings" in options else (5, 6)
    bank_agrees(vexnet(**options), image(1, 3 if "color" in options else 1, *size), learned_sigma(1))


def test_steps_on_a_volume():
    steps = Steps(3, False, 6, 3, 2, "pw", (2, 0), (1, 2), first=0, total=2, pauses=True)
    inputs = [image(1, 1, 3, 3, 5), learned_sigma(1, 1, 3, 3, 5), 0.2 * torch.randn(steps.parameter_count())]
    results = []
    for backend, device in (("reference", "cpu"), ("triton", DEVICE)):
        leaves = [tensor.detach().to(device).requires_grad_() for tensor in inputs]
        with vx.backend(backend), kernels_run() as ran:
            u, hidden = bank.STEPS(steps, *leaves)
            results.append(
                [u, hidden, *torch.autograd.grad(u.square().sum() + hidden.square().sum(), leaves)]
            )
    assert ran == BANK
    for wanted, found in zip(*results, strict=True):
        assert relative(found.cpu(), wanted) < TOLERANCE


@pytest.mark.parametrize("name", ["vexnet", "vexnet-color"])
@torch.no_grad()
def test_shipped_weights(name):
    model, x = fitted(name), 1000 + image(1, 3 if "color" in name else 1, 6, 7)
    wanted = copy.deepcopy(model).double()(x.double(), 0.1)
    with vx.backend("triton"), kernels_run() as ran:
        close(model.to(DEVICE)(x.to(DEVICE), 0.1).cpu().double(), wanted, 1e-3)
    assert ran == {"bank.gpu"}


@interpreted
def test_half_precision_is_enough(half_precision):
    model, x = fitted("vexnet-small"), image(1, 1, 6, 7)
    bank_agrees(model, x, learned_sigma(1, 1, 6, 7), exact=False)
    with torch.no_grad():
        wanted = model(x, 0.1)
        with vx.backend("triton"):
            assert 1e-6 < relative(model(x, 0.1) - x, wanted - x) < 2e-3


@interpreted
def test_half_precision_passes_the_trial(half_precision):
    kernel = bank.STEPS.kernels["triton"]
    assert trial.passes(
        kernel, bank.STEPS.reference, (2, 0, 32, 40, 16, 0), torch.device("cpu"), backward=True
    )


@pytest.mark.parametrize("color", [False, True])
@torch.no_grad()
def test_states(color):
    model, x = vexnet(3, color=color), image(1, 3 if color else 1, 5, 6)
    wanted = list(model.states(x, 0.1))
    with vx.backend("triton"), kernels_run() as ran:
        found = list(model.to(DEVICE).states(x.to(DEVICE), 0.1))
        assert ran == {"bank.gpu"}
        assert torch.equal(found[-1].u, model(x.to(DEVICE), 0.1))
    for ours, theirs in zip(found, wanted, strict=True):
        assert relative(ours.u.cpu() - x, theirs.u - x) < TOLERANCE
        assert relative(ours.maps["p_per_filter"].cpu(), theirs.maps["p_per_filter"]) < TOLERANCE


@pytest.mark.parametrize("sigma", [0.0, 1e-12, 1e6])
def test_extreme_noise_levels(triton, sigma):
    x = image(1, 1, 5, 6).to(DEVICE).requires_grad_()
    model = vexnet().to(DEVICE)
    y = model(x, sigma)
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(y.sum(), [x, *model.parameters()]))
    if sigma < 1:
        close(y, x, 1e-6)


def test_long_steps_do_not_overflow_the_fixed_point():
    model = vexnet(1)
    model.layers[0].log_tau.data += 12
    bank_agrees(model, image(1, 1, 5, 6), 0.1)


@torch.no_grad()
def test_a_nan_among_the_weights_shows(triton):
    model = vexnet().to(DEVICE)
    model.layers[1].readout[0, 0] = torch.nan
    with warnings.catch_warnings(action="ignore"):  # the interpreter's, on casting it
        assert model(image(1, 1, 5, 6).to(DEVICE)).isnan().all()


def test_the_same_bits_in_any_order_of_the_programs(triton, monkeypatch):
    model, x = vexnet().to(DEVICE), image(1, 1, 19, 7).to(DEVICE).requires_grad_()

    def everything():
        y = model(x, 0.1)
        return [y, *torch.autograd.grad(y.square().sum(), [x, *model.parameters()])]

    first = everything()
    if switch.INTERPRETED:
        interpreter.run_backwards(monkeypatch)
    assert all(map(torch.equal, first, everything()))


@torch.no_grad()
def test_weights_are_prepared_once_and_again_after_any_edit(triton, monkeypatch):
    model, x = vexnet().to(DEVICE), image(1, 1, 5, 6).to(DEVICE)
    weights, used = module("bank.gpu.weights"), []
    refresh = weights.refresh
    monkeypatch.setattr(
        weights, "refresh", lambda *arguments: used.append(arguments[3]) or refresh(*arguments)
    )
    first = model(x)
    used[0].weights[:, 0] += 1  # only preparing them again would undo this
    assert not torch.equal(model(x), first)
    assert used[1] is used[0]
    for parameter in model.parameters():
        parameter.data *= 1.1  # which no version counter notices
    with vx.backend("reference"):
        wanted = model(x)
    assert relative(model(x) - x, wanted - x) < TOLERANCE


def test_a_hook_on_a_layer_is_called(triton):
    model, seen = vexnet().to(DEVICE), []
    model.layers[1].register_forward_hook(lambda layer, inputs, state: seen.append(state.u))
    assert torch.equal(model(image(1, 1, 5, 6).to(DEVICE)), *seen)


def test_second_derivatives_come_from_the_reference():
    model, x, results = vexnet().to(DEVICE), image(1, 1, 5, 6).to(DEVICE).requires_grad_(), []
    for backend in ("reference", "triton"):
        with vx.backend(backend):
            (slope,) = torch.autograd.grad(model(x).square().sum(), x, create_graph=True)
            results.append(torch.autograd.grad(slope.square().sum(), x)[0])
    assert relative(*results) < 10 * TOLERANCE


@pytest.mark.parametrize("dynamic", [False, True])
def test_compiled_vexnet(triton, dynamic):
    torch.compiler.reset()
    model = vexnet().to(DEVICE)
    compiled = torch.compile(
        model, fullgraph=True, backend="aot_eager" if dynamic else "inductor", dynamic=dynamic
    )
    for size in [(5, 6), (4, 7)][: 1 + dynamic]:
        x, results = image(1, 1, *size).to(DEVICE).requires_grad_(), []
        sigma = learned_sigma(1, 1, *size).to(DEVICE)
        for function in (model, compiled):
            with kernels_run() as ran:
                y = function(x, sigma)
                results.append([y, *torch.autograd.grad(y.square().sum(), [x, sigma, *model.parameters()])])
            assert ran == BANK
        for wanted, found in zip(*results, strict=True):
            assert relative(found, wanted) < TOLERANCE


@pytest.mark.parametrize("pauses", [False, True])
def test_the_operator_keeps_pytorchs_rules(pauses):
    steps = Steps(2, False, 6, 3, 2, "pw", (3,), (1,), first=1, total=2, pauses=pauses)
    u = image(1, 1, 4, 5)
    tensors = [u, learned_sigma(1, 1, 1, 1), torch.randn(steps.parameter_count()), u + 0.1, u - 0.1]
    inputs = [x.detach().to(DEVICE).requires_grad_() for x in [*tensors, torch.randn(steps.hidden_shape(u))]]
    checks = ["test_schema", "test_autograd_registration", "test_faketensor"]
    torch.library.opcheck(torch.ops.torchvex.bank_steps, (inputs, "triton", True, *steps), test_utils=checks)


@pytest.mark.parametrize(
    ("shape", "scales"), [((2, 2, 7, 11), 4), ((1, 2, 1, 5), 3), ((1, 2, 5, 1), 1), ((1, 2, 3, 4, 5), 4)]
)
def test_mttv(shape, scales):
    model = short("dmttv", steps=1, scale_max=1.5, scales=scales, channels=2)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn(2)
    kernels = both_ways("lines.gpu") | ({"coherence.gpu"} if len(shape) == 4 else set())
    spacing = (2, 1, 0.8)[5 - len(shape) :]
    agree(
        model, image(*shape), 0.05 + 0.1 * torch.rand(shape), kernels, "triton", 1e-3, DEVICE, spacing=spacing
    )


@pytest.mark.parametrize(
    ("make", "dtype"),
    [
        (lambda: vexnet(context=129), torch.float32),
        (vexnet, torch.float64),
        (lambda: short("pq-laplace"), torch.float32),
        (lambda: short("kirchhoff"), torch.float32),
    ],
    ids=["too wide", "float64", "stencil", "conjugate and blur"],
)
def test_what_has_no_kernel_takes_the_reference(make, dtype):
    model, x = make().to(DEVICE), image(1, 1, 5, 6).to(DEVICE, dtype)
    with vx.backend("reference"):
        wanted = model(x)
    with vx.backend("triton"), kernels_run() as ran:
        close(model(x), wanted, 1e-6)
    assert not ran


@pytest.mark.parametrize(
    ("name", "kernels"), [("vexnet", {"bank.gpu"}), ("dmttv", {"lines.gpu", "coherence.gpu"})]
)
def test_auto_tries_each_kernel_once(as_on_a_gpu, monkeypatch, name, kernels):
    model, x, tried = short(name).to(DEVICE), image(1, 1, 5, 6).to(DEVICE), []
    passes, random_state = trial.passes, torch.get_rng_state()
    monkeypatch.setattr(
        trial, "passes", lambda kernel, *rest: tried.append(kernel.forward) or passes(kernel, *rest)
    )
    with torch.inference_mode(), warnings.catch_warnings(action="error", category=UserWarning):
        model(x)
        with kernels_run() as ran:
            model(x)
    assert ran == kernels
    assert sorted(tried) == sorted(kernels)
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("fault", ["no build", "wrong values", "NaN gradients"])
def test_auto_distrusts_a_faulty_kernel(as_on_a_gpu, monkeypatch, fault):
    model, x, lines = short("tv").to(DEVICE), image(1, 1, 5, 6).to(DEVICE), module("lines.gpu")
    with vx.backend("reference"):
        wanted = model(x)
    if fault == "no build":
        monkeypatch.setattr(lines, "thomas", None)
    elif fault == "wrong values":
        monkeypatch.setattr(lines, "forward", lambda options, u, g, tau: [u])
    else:
        monkeypatch.setattr(
            lines, "backward", lambda options, grads, *inputs: [x * torch.nan for x in inputs]
        )
    with pytest.warns(UserWarning, match="lines.gpu failed on .* so the reference runs"):
        assert torch.equal(model(x), wanted)


@on_a_gpu
@pytest.mark.parametrize("name", NAMES)
def test_cuda_graphs_agree_with_the_cpu(name):
    model, x = short(name).requires_grad_(False), image(2, 3, 37, 41)
    wanted, on_gpu, graph = model(x), x.cuda(), torch.cuda.CUDAGraph()
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        model.cuda()(on_gpu)
        with torch.cuda.graph(graph):
            y = model(on_gpu)
    graph.replay()
    assert relative(y.cpu() - x, wanted - x) < (5e-3 if name.startswith("vexnet") else 1e-3)


@on_a_gpu
def test_a_training_step_as_a_cuda_graph_follows_the_weights():
    model, x, graph = vexnet().cuda(), image(2, 1, 37, 41).cuda(), torch.cuda.CUDAGraph()

    def gradients():
        return torch.autograd.grad(model(x).square().sum(), list(model.parameters()))

    gradients()
    with torch.cuda.graph(graph):
        found = gradients()
    model.layers[0].log_tau.data += 0.5
    graph.replay()
    assert all(map(torch.equal, found, gradients()))
