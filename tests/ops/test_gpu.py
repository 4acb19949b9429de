"""The Triton kernels: on a GPU if there is one, and else in Triton's interpreter."""

import copy
import random
import warnings

import pytest
import torch
from helpers import (
    PHYSICAL,
    Steered,
    agree,
    both_ways,
    close,
    fitted,
    image,
    kernels_of,
    kernels_run,
    relative,
    short,
    vexnet,
)

import torchvex as vx
from torchvex.ops import (
    backends,
    blur,
    conjugate_gradient,
    dispatch,
    filter_bank,
    gpu_info,
    self_test,
    tridiagonal,
)
from torchvex.ops.filter_bank.layout import Steps
from torchvex.ops.kernel import module

pytestmark = [pytest.mark.slow, pytest.mark.kernels]
interpreter = pytest.importorskip("interpreter", reason="Triton is not installed")
DEVICE = "cpu" if backends.INTERPRETED else "cuda"
# On a GPU the products are in half precision; in the interpreter they are exact.
TOLERANCE = 1e-4 if backends.INTERPRETED else 3e-2
SOLVED = ("kirchhoff", "biharmonic", "tv2-4")  # by conjugate gradients
BANK = both_ways("filter_bank.gpu")
interpreted = pytest.mark.skipif(not backends.INTERPRETED, reason="it needs Triton's interpreter")


def learned_sigma(*shape):
    return (0.05 + 0.1 * torch.rand(shape)).requires_grad_()


def bank_agrees(model, x, sigma, exact=backends.INTERPRETED):
    tolerance, rounding = (1e-4, 1e-6) if exact else (3e-2, 2**-7)  # bfloat16 has 8 bits
    agree(model, x, sigma, BANK, "triton", tolerance, DEVICE, rounding)


@pytest.fixture(scope="module", autouse=True)
def _quicker():
    with pytest.MonkeyPatch.context() as monkeypatch:
        if backends.INTERPRETED:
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


@pytest.mark.parametrize("seed", range(5))
def test_any_vexnet(seed):
    draw = random.Random(seed)
    model = vexnet(
        filters=draw.randint(5, 64),
        hidden=draw.randint(1, 128),
        context=draw.randint(1, 64),
        rings=draw.choices([0, 3, 4, 6], k=2),
        color=(color := draw.random() < 0.4),
        adaptive=["pw", "p", "w", ""][seed % 4],
    )
    bank_agrees(model, image(1, 3 if color else 1, draw.randint(3, 7), draw.randint(3, 9)), 0.1)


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


@pytest.mark.parametrize("place", [1, 2])
def test_a_step_between_runs_of_vexnets_layers(place):
    model = vexnet(3)
    model.layers.insert(place, vx.parts.AOS(vx.parts.PowerLaw(p=1.5)))
    kernels = BANK | both_ways("tridiagonal.gpu", "stencil.gpu")
    agree(model, image(1, 1, 5, 6), 0.1, kernels, "triton", 10 * TOLERANCE, DEVICE, TOLERANCE / 10)


@pytest.mark.parametrize(("shape", "image_channels"), [((2, 2, 5, 7), 1), ((1, 2, 2, 3, 5), 2)])
def test_steered_diffusion(shape, image_channels):
    spacing = (2.0, 1.0, 0.7)[: len(shape) - 2]
    network = Steered(image_channels)
    agree(
        network, image(*shape), None, both_ways("tridiagonal.gpu"), "triton", device=DEVICE, spacing=spacing
    )


def test_vexnet_on_a_volume():
    model = vexnet(dimensions=3, rings=(2, 3), dilations=(1, 4))
    bank_agrees(model, image(1, 1, 3, 4, 5), learned_sigma(1))


def test_steps_on_a_volume():
    steps = Steps(3, False, 6, 3, 2, "pw", (2, 0), (1, 2), first=0, total=2, pauses=True)
    inputs = [image(1, 1, 3, 3, 5), learned_sigma(1, 1, 3, 3, 5), 0.2 * torch.randn(steps.parameter_count())]
    results = []
    for backend, device in (("reference", "cpu"), ("triton", DEVICE)):
        leaves = [tensor.detach().to(device).requires_grad_() for tensor in inputs]
        with vx.backend(backend), kernels_run() as ran:
            u, hidden, previous = filter_bank.STEPS(steps, *leaves)
            loss = u.square().sum() + hidden.square().sum() + previous.sin().sum()
            results.append([u, hidden, previous, *torch.autograd.grad(loss, leaves)])
    assert ran == BANK
    for wanted, found in zip(*results, strict=True):
        assert relative(found.cpu(), wanted) < TOLERANCE


@pytest.mark.parametrize("name", ["vexnet2", "vexnet2-color"])
@torch.no_grad()
def test_shipped_weights(name):
    model, x = fitted(name), 1000 + image(1, 3 if "color" in name else 1, 6, 7)
    wanted = copy.deepcopy(model).double()(x.double(), 0.1)
    with vx.backend("triton"), kernels_run() as ran:
        close(model.to(DEVICE)(x.to(DEVICE), 0.1).cpu().double(), wanted, 1e-3)
    assert ran == {"filter_bank.gpu"}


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
    kernel = filter_bank.STEPS.kernels["triton"]
    assert self_test.passes(
        kernel, filter_bank.STEPS.reference, (2, 0, 32, 40, 16, 0), torch.device("cpu"), backward=True
    )


@pytest.mark.parametrize("color", [False, True])
@torch.no_grad()
def test_states(color):
    model, x = vexnet(3, color=color), image(1, 3 if color else 1, 5, 6)
    wanted = list(model.states(x, 0.1))
    with vx.backend("triton"), kernels_run() as ran:
        found = list(model.to(DEVICE).states(x.to(DEVICE), 0.1))
        assert ran == {"filter_bank.gpu"}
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
        assert model(image(1, 1, 5, 6).to(DEVICE), 0.1).isnan().all()


def test_the_same_bits_in_any_order_of_the_programs(triton, monkeypatch):
    model, x = vexnet().to(DEVICE), image(1, 1, 19, 7).to(DEVICE).requires_grad_()

    def everything():
        y = model(x, 0.1)
        return [y, *torch.autograd.grad(y.square().sum(), [x, *model.parameters()])]

    first = everything()
    if backends.INTERPRETED:
        interpreter.run_backwards(monkeypatch)
    assert all(map(torch.equal, first, everything()))


@torch.no_grad()
def test_weights_are_prepared_once_and_again_after_any_edit(triton, monkeypatch):
    model, x = vexnet().to(DEVICE), image(1, 1, 5, 6).to(DEVICE)
    weights, used = module("filter_bank.gpu.weights"), []
    refresh = weights.refresh
    monkeypatch.setattr(
        weights, "refresh", lambda *arguments: used.append(arguments[3]) or refresh(*arguments)
    )
    first = model(x, 0.1)
    used[0].weights[:, 0] += 1  # only preparing them again would undo this
    assert not torch.equal(model(x, 0.1), first)
    assert used[1] is used[0]
    for parameter in model.parameters():
        parameter.data *= 1.1  # which no version counter notices
    with vx.backend("reference"):
        wanted = model(x, 0.1)
    assert relative(model(x, 0.1) - x, wanted - x) < TOLERANCE


def test_a_hook_on_a_layer_is_called(triton):
    model, seen = vexnet().to(DEVICE), []
    model.layers[1].register_forward_hook(lambda layer, inputs, state: seen.append(state.u))
    assert torch.equal(model(image(1, 1, 5, 6).to(DEVICE), 0.1), *seen)


def test_second_derivatives_come_from_the_reference():
    model, x, results = vexnet().to(DEVICE), image(1, 1, 5, 6).to(DEVICE).requires_grad_(), []
    for backend in ("reference", "triton"):
        with vx.backend(backend):
            (slope,) = torch.autograd.grad(model(x, 0.1).square().sum(), x, create_graph=True)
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


def on_triton(name, fused_exponent=True):
    """A model's kernels, in training and in inference."""
    return {kernel.replace("cpu", "gpu") for kernel in kernels_of(name, fused_exponent, together=False)}


def briefly(name, **options):
    if name in SOLVED:
        options = {"iterations": 4} | options
    return short(name, **options)


def papers_agree(model, x, sigma, kernels, **keywords):
    tolerance = 1e-3 if backends.INTERPRETED else 1e-2  # TF32
    agree(model, x, sigma, kernels, "triton", tolerance, DEVICE, 1e-2 * tolerance, **keywords)


@pytest.mark.parametrize("name", [name for name in PHYSICAL if name not in ("cmttv", "dmttv-3d", "dmttv")])
def test_every_papers_model(name):
    model = briefly(name, **{} if name in SOLVED else {"steps": 1})
    papers_agree(
        model, image(1, 2 if name in ("mmttv", "vector-tv") else 1, 6, 7), learned_sigma(1), on_triton(name)
    )


def test_the_shipped_dmttv():
    papers_agree(
        vx.create_model("dmttv", pretrained=True), image(1, 1, 6, 7), learned_sigma(1), on_triton("dmttv")
    )


def test_subspace():
    model = vx.Subspace(vx.MTTV(steps=1, dynamic=True), rank=2)
    papers_agree(model, image(1, 4, 6, 7), 0.1, on_triton("dmttv"))


def test_minimize():
    """Both solve only to a tolerance."""
    layer = vx.Minimizer(vx.MTTV(steps=1, eps=0.1, contrast=0.1, fidelity=2.0), renewals=0, tolerance=1e-7)
    kernels = both_ways("stencil.gpu", "coherence.gpu")
    agree(layer, image(1, 1, 5, 6), 0.1, kernels, "triton", 5e-3, DEVICE)


@pytest.mark.parametrize("name", ["dmttv", "nonstandard", "hybrid", "pq-laplace", "kirchhoff"])
@pytest.mark.parametrize("shape", [(2, 2, 5, 7), (1, 2, 3, 4, 5), (1, 2, 1, 3)], ids=str)
def test_spacing_noise_maps_and_per_channel_parameters(name, shape):
    options = {"kirchhoff": {}, "dmttv": {"steps": 1, "scales": 2, "scale_max": 2.2}}.get(name, {"steps": 1})
    model = briefly(name, channels=2, **options)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn(2)
    kernels = on_triton(name, fused_exponent=len(shape) == 4)
    sigma = learned_sigma(shape[0], 1, *shape[2:])
    papers_agree(model, image(*shape), sigma, kernels, spacing=(2, 1, 0.8)[5 - len(shape) :])


@pytest.mark.parametrize(
    ("ends", "size"), [((1.2, 1.2), (70, 9)), ((0.6, 1.9), (9, 140)), ((1.1, 3.9), (40, 5))]
)
@torch.no_grad()
def test_the_exponent_across_tiles(ends, size):
    model, x = (
        vx.MTTV(steps=1, scale_min=ends[0], scale_max=ends[1]).to(DEVICE),
        image(1, 1, *size).to(DEVICE),
    )
    maps = []
    for backend in ("reference", "triton"):
        with vx.backend(backend), kernels_run() as ran:
            maps.append(next(model.states(x, 0.1)).maps["p"])
    assert "coherence.gpu" in ran
    close(*maps, 1e-5 if backends.INTERPRETED else 5e-3)


@pytest.mark.parametrize(("ends", "size"), [((1.2, 1.2), (70, 9)), ((0.6, 1.9), (9, 100))])
def test_the_exponents_gradients_across_tiles(ends, size):
    model = vx.MTTV(steps=1, scale_min=ends[0], scale_max=ends[1])
    papers_agree(model, image(2, 1, *size), learned_sigma(2, 1, 1, 1), on_triton("mttv"))


@pytest.mark.parametrize(("size", "width"), [((70, 75), 2.3), ((3, 5), 40.0)])
def test_gaussians_against_scipy(triton, size, width):
    ndimage = pytest.importorskip("scipy.ndimage")
    x = 1000 + torch.rand(1, 1, *size)
    found = blur.gaussian(x.to(DEVICE), torch.tensor(width, device=DEVICE), 1.5 * width, (1.0, 1.0))
    close(found.cpu()[0, 0], torch.from_numpy(ndimage.gaussian_filter(x[0, 0].numpy(), width)), 2e-3)


@pytest.mark.parametrize(
    ("size", "tau"), [((2, 500), 1e-3), ((2, 500), 1e6), ((200, 40), 1.0), ((2, 4097), 10.0)]
)
def test_long_lines_and_any_step(size, tau):
    u, g = torch.rand(1, 1, *size), 10 ** (6 * torch.rand(1, 1, *size) - 3)
    wanted = tridiagonal.aos(
        (1.0, 1.0), u.double(), g.double(), torch.full((1, 1, 1, 1), tau, dtype=torch.float64)
    )
    with vx.backend("triton"), kernels_run() as ran:
        found = tridiagonal.aos(
            (1.0, 1.0), u.to(DEVICE), g.to(DEVICE), torch.full((1, 1, 1, 1), tau, device=DEVICE)
        )
    assert ran == {"tridiagonal.gpu"}
    close(found.cpu().double(), wanted, 1e-4)


def test_a_solve_stops_for_each_plane_by_itself(triton):
    b, wp, wq = torch.rand(3, 1, 2, 33, 35, device=DEVICE)
    wp[:, 0] = wq[:, 0] = 0  # solved by the first iteration
    mass = torch.full((1, 1, 1, 1), 20.0, device=DEVICE)
    early, late, later = (
        conjugate_gradient.solve((1.0, 1.0), count, 1e-3, b, wp, wq, mass) for count in (1, 6, 8)
    )
    assert torch.equal(early[:, 0], late[:, 0])
    assert not torch.equal(early[:, 1], late[:, 1])
    assert torch.equal(late, later)
    assert relative(conjugate_gradient.system.apply((1.0, 1.0), late, wp, wq, mass), b) < 2e-3


@pytest.mark.parametrize(
    ("make", "dtype"), [(lambda: vexnet(context=129), torch.float32), (vexnet, torch.float64)]
)
def test_what_has_no_kernel_takes_the_reference(make, dtype):
    model, x = make().to(DEVICE), image(1, 1, 5, 6).to(DEVICE, dtype)
    with vx.backend("reference"):
        wanted = model(x, 0.1)
    with vx.backend("triton"), kernels_run() as ran:
        close(model(x, 0.1), wanted, 1e-6)
    assert ran <= {"stencil.gpu"}


@pytest.mark.parametrize(
    ("name", "training"),
    [("vexnet2", False), ("dmttv", False)]
    + [(name, True) for name in ("mttv-gamma", "nonstandard", "hybrid", "pq-laplace", "kirchhoff")],
)
def test_auto_tries_each_kernel_once(as_on_a_gpu, monkeypatch, name, training):
    model = briefly(name, **{} if name == "kirchhoff" else {"steps": 1}).to(DEVICE)
    x, tried = image(1, 1, 5, 6).to(DEVICE), []
    passes, random_state = self_test.passes, torch.get_rng_state()
    monkeypatch.setattr(
        self_test, "passes", lambda kernel, *rest: tried.append(kernel.forward) or passes(kernel, *rest)
    )
    with torch.inference_mode(not training), warnings.catch_warnings(action="error", category=UserWarning):
        model(x, 0.1)
        count = len(tried)
        with kernels_run() as ran:
            model(x, 0.1)
    assert ran == set(tried) != set()
    assert len(tried) == count
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("name", ["vexnet2", "dmttv", "biharmonic"])
@torch.no_grad()
def test_a_kernel_can_be_tried_while_a_graph_is_traced(as_on_a_gpu, name):
    torch.compiler.reset()
    model, x = briefly(name).to(DEVICE), image(1, 1, 5, 6).to(DEVICE)
    with warnings.catch_warnings(action="error", category=UserWarning), kernels_run() as in_graph:
        found = torch.compile(model, fullgraph=True, backend="aot_eager")(x, 0.1)
    with kernels_run() as eager:
        close(found, model(x, 0.1), 1e-5)
    assert in_graph == eager != set()


@pytest.mark.parametrize("fault", ["no build", "wrong values", "NaN gradients"])
def test_auto_distrusts_a_faulty_kernel(as_on_a_gpu, monkeypatch, fault):
    model, x, kernel = short("tv").to(DEVICE), image(1, 1, 5, 6).to(DEVICE), module("tridiagonal.gpu")
    with vx.backend("reference"):
        wanted = model(x, 0.1)
    if fault == "no build":
        monkeypatch.setattr(kernel, "scan", None)
    elif fault == "wrong values":
        monkeypatch.setattr(kernel, "forward", lambda options, u, g, tau: [u])
    else:
        monkeypatch.setattr(
            kernel, "backward", lambda options, grads, *inputs: [x * torch.nan for x in inputs]
        )
    with pytest.warns(UserWarning, match="tridiagonal.gpu failed on .* so the reference runs"):
        close(model(x, 0.1), wanted, 1e-5)


@torch.no_grad()
def test_a_full_device_does_not_condemn_a_kernel(as_on_a_gpu, monkeypatch):
    model, x = short("tv").to(DEVICE), image(1, 1, 5, 6).to(DEVICE)

    def full(*_):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch, kernels_run() as while_full:
        patch.setattr(self_test, "_compare_all", full)
        model(x, 0.1)
    with kernels_run() as later:
        model(x, 0.1)
    assert (while_full, later) == (set(), {"tridiagonal.gpu", "stencil.gpu"})


@interpreted
@pytest.mark.parametrize("found", [gpu_info.Card(0, 0), gpu_info.Card(61, 48 * 1024)], ids=["ROCm", "Pascal"])
def test_a_card_without_our_instructions_gets_the_reference(as_on_a_gpu, monkeypatch, found):
    monkeypatch.setattr(gpu_info, "of", lambda device: found)
    with kernels_run() as ran:
        short("dmttv")(image(1, 1, 5, 6), 0.1)
    assert not ran
    with vx.backend("triton"), pytest.raises(RuntimeError, match="cannot run on this GPU"):
        short("dmttv")(image(1, 1, 5, 6), 0.1)


def test_a_t4_gets_smaller_tiles_and_the_exponent_in_stages(monkeypatch):
    monkeypatch.setattr(gpu_info, "of", lambda device: gpu_info.Card(75, 64 * 1024))
    bank_agrees(vexnet(), image(1, 1, 5, 70), learned_sigma(1, 1, 1, 1))
    papers_agree(short("dmttv"), image(1, 1, 5, 6), 0.1, on_triton("dmttv", fused_exponent=False))


@torch.no_grad()
def test_a_capture_is_not_ended_by_a_trial(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(dispatch, "_is_capturing", lambda device: True)
    with pytest.warns(UserWarning, match="call the model once before"):
        short("tv").to(DEVICE)(image(1, 1, 5, 6).to(DEVICE), 0.1)
    assert not dispatch._trials
