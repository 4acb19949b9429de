import numpy as np
import onnxruntime
import pytest
import torch
from helpers import close, kernels_run, noisy, relative, short
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchvex as vx

pytestmark = pytest.mark.slow
FAMILIES = [
    "dmttv",
    "mmttv",
    "mttv-gamma",
    "vexnet2",
    "vexnet2-color",
    "vexnet3",
    "nonstandard",
    "hybrid",
    "pq-laplace",
    "kirchhoff",
]
families = pytest.mark.parametrize("name", FAMILIES)


@pytest.mark.parametrize(
    ("name", "backend"),
    [("dmttv", "inductor"), ("vexnet2", "inductor")]
    + [(n, "aot_eager") for n in FAMILIES if n not in ("dmttv", "vexnet2")],
)
def test_compile(name, backend):
    torch.compiler.reset()
    model, x = short(name, **{"steps": 1} if name == "dmttv" else {}), noisy(name).requires_grad_()
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    results = []
    for function in (compiled, model):
        with kernels_run() as ran:
            y = function(x, 0.1)
            results.append(([y, *torch.autograd.grad(y.square().sum(), [x, *model.parameters()])], ran))
    (found, in_graph), (wanted, eager) = results
    assert in_graph == eager != set()
    assert relative(*(torch.cat([t.flatten() for t in side[:2]]) for side in (found, wanted))) < 1e-4
    assert relative(*(torch.cat([t.flatten() for t in side[2:]]) for side in (found, wanted))) < 1e-3
    if name == "dmttv":
        with torch.no_grad():
            close(compiled(x, 0.1), wanted[0])


@pytest.mark.parametrize("keyword", ["guide", "exponent", "operator"])
@torch.no_grad()
def test_compile_with_keywords_for_any_size(keyword):
    torch.compiler.reset()
    model = short("hybrid" if keyword == "operator" else "dmttv", steps=1)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager", dynamic=True)
    for x in (torch.rand(2, 1, 12, 13), torch.rand(3, 1, 15, 14)):
        given = {
            keyword: vx.Blur.gaussian(0.7) if keyword == "operator" else 1 + x.flip(2),
            "spacing": (1, 2),
        }
        close(compiled(x, 0.1, **given), model(x, 0.1, **given))


@pytest.mark.parametrize(
    ("name", "suffix"),
    [(n, ".onnx") for n in ("dmttv", "vexnet2-color", "nonstandard", "pq-laplace")]
    + [(n, ".pt2") for n in ("mmttv", "mttv-gamma", "vexnet2")],
)
def test_export_for_any_size(name, suffix, cli):
    model = short(name, steps=2 if "vexnet" in name else 1)
    vx.save(model, "m.safetensors")
    assert cli("export", "m.safetensors", "-o", f"m{suffix}")[0] == 0
    graph = (
        onnxruntime.InferenceSession("m.onnx") if suffix == ".onnx" else torch.export.load("m.pt2").module()
    )
    for batch, shape in ((1, (40, 33)), (3, (9, 70))):
        x, sigma = noisy(name, *shape, batch=batch), 0.05 + 0.1 * torch.rand(batch)
        y = (
            torch.from_numpy(graph.run(None, {"x": x.numpy(), "sigma": sigma.numpy()})[0])
            if suffix == ".onnx"
            else graph(x, sigma)
        )
        close(y, model(x, sigma))


def test_what_cannot_be_exported_says_why(cli):
    status, _, error = cli("export", "kirchhoff", "-o", "m.onnx")
    assert status == 1
    assert "conjugate-gradient" in error
    with pytest.raises(Exception, match="conjugate-gradient"):
        torch.export.export(short("kirchhoff"), (torch.rand(1, 1, 8, 8),))


@families
def test_transforms_and_second_derivatives(name):
    model, x = short(name, **{"eps": 1e-2} if name == "kirchhoff" else {}), noisy(name, 8, 9)
    v, w, step = torch.randn_like(x), torch.randn_like(x), 1e-7

    def loss(x):
        return (model(x, 0.1) * w).square().sum()

    def gradient(x, **options):
        x = x.detach().requires_grad_()
        return x, torch.autograd.grad(loss(x), x, **options)[0]

    ahead, behind = x.double() + step * v.double(), x.double() - step * v.double()
    slope = (model(ahead, 0.1) - model(behind, 0.1)) / (2 * step)
    curvature = (gradient(ahead)[1] - gradient(behind)[1]) / (2 * step)
    assert relative(torch.func.grad(loss)(x), gradient(x)[1]) < 1e-3
    assert relative(torch.func.jvp(lambda x: model(x, 0.1), (x,), (v,))[1], slope) < 2e-3
    with torch.autograd.forward_ad.dual_level():
        dual = model(torch.autograd.forward_ad.make_dual(x, v), 0.1)
        assert relative(torch.autograd.forward_ad.unpack_dual(dual).tangent, slope) < 2e-3
    close(torch.func.vmap(lambda one: model(one[None], 0.1)[0])(x), model(x, 0.1))
    leaf, first = gradient(x, create_graph=True)
    assert relative(torch.autograd.grad(first, leaf, v)[0], curvature) < 5e-3
    assert relative(torch.func.jvp(torch.func.grad(loss), (x,), (v,))[1], curvature) < 5e-3


def test_vectorised_jacobian():
    model, x = short("dmttv"), torch.rand(1, 1, 3, 4)
    close(*(torch.autograd.functional.jacobian(model, x, vectorize=v) for v in (True, False)))


@families
def test_activation_checkpointing_from_outside(name):
    model, x = short(name), noisy(name).requires_grad_()
    y = torch.utils.checkpoint.checkpoint(model, x, use_reentrant=False)
    close(*(torch.autograd.grad(out.square().sum(), x)[0] for out in (y, model(x))))


@pytest.mark.parametrize("keyword", ["exponent", "guide"])
def test_another_network_steers_the_layer(keyword):
    steer, layer, x = (
        torch.nn.Conv2d(8, 1, 3, padding=1),
        vx.MTTV(channels=8, steps=2),
        torch.randn(2, 8, 12, 12),
    )
    layer(x, **{keyword: 1 + steer(x).sigmoid()}).square().sum().backward()
    assert steer.weight.grad.abs().min() > 0
    assert layer.describe()["tau"].shape == (2, 8)


def test_torchvision_transform():
    image = tv_tensors.Image((noisy("vexnet2-color")[0].clamp(0, 1) * 255).byte())
    mask, denoise = tv_tensors.Mask(torch.randint(3, (20, 23))), vx.Denoise("dmttv", 25)
    out = v2.Compose([denoise, v2.RandomHorizontalFlip(1)])({"image": image, "mask": mask, "label": 7})
    wanted = vx.denoise(image.numpy(), 25, "dmttv", channel_axis=0)
    assert isinstance(out["image"], tv_tensors.Image)
    np.testing.assert_array_equal(out["image"].flip(-1), wanted)
    assert torch.equal(out["mask"].flip(-1), mask)
    np.testing.assert_array_equal(
        denoise(Image.fromarray(image.permute(1, 2, 0).numpy())), wanted.transpose(1, 2, 0)
    )


def test_a_plain_onnx_export_loads():
    """Four steps have more parameters than ONNX keeps the sizes of inside a graph."""
    model, x = vx.VexNet(steps=4, filters=8, hidden=4, context=4).eval(), torch.rand(1, 1, 12, 12)
    torch.onnx.export(model, (x, 0.1), "plain.onnx", input_names=["x"], verbose=False)
    (found,) = onnxruntime.InferenceSession("plain.onnx").run(None, {"x": x.numpy()})
    close(torch.from_numpy(found), model(x, 0.1))


def test_a_tensors_subclass_keeps_what_it_carries():
    class Placed(torch.Tensor):
        """It hands its place on to what is computed from it, as MONAI's tensors do."""

        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            result = super().__torch_function__(function, types, args, kwargs or {})
            places = [vars(one).get("place") for one in args if isinstance(one, cls)]
            if isinstance(result, cls) and any(places):
                result.place = next(filter(None, places))
            return result

    x = (0.1 * torch.randn(1, 16, 16)).as_subclass(Placed)
    x.place = "left"
    for result in (vx.denoise(x, 0.1, channel_axis=0), vx.Denoise("dmttv", 0.1)(x)):
        assert (type(result), result.place) == (Placed, "left")
        assert result.std() < x.std()
