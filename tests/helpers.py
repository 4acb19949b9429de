from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchvex as vx
from torchvex import scenes
from torchvex.models.catalogue import BUILDERS, SUCCESSORS
from torchvex.ops.kernel import Kernel
from torchvex.pipeline.estimation import Image
from torchvex.pipeline.job import Settings
from torchvex.pipeline.planning import plan_image

ROOT = Path(__file__).parents[1]
FORMATS = ROOT / "tests/formats"
NAMES = [name for name in BUILDERS if name not in SUCCESSORS]
BANKS = [name for name in NAMES if name.startswith("vexnet")]
PHYSICAL = [name for name in NAMES if name not in BANKS]
COLOUR = [name for name in BANKS if name.endswith(("-color", "-camera"))]
# These differ from another name only in their weights, or in their numbers of steps and filters.
_VARIANTS = {
    "cmttv",
    "dmttv-3d",
    "bfb",
    "igedv",
    "tv2-4",
    "vexnet-small",
    "vexnet2-large",
    "vexnet2-any",
    "vexnet2-camera",
}
ARCHITECTURES = [name for name in NAMES if name not in _VARIANTS]
VOLUMES_ONLY = ["vexnet2-3d"]


def fitted(name):
    return vx.create_model(name, pretrained=True)


def short(name, **options):
    """The model at its defaults, but with two layers."""
    if name == "vexnet3":  # it has one length, so this is a model of its kind
        first, last = short("vexnet2").layers
        return vx.Unrolled([first, non_local(size=5, members=4, radius=2, stride=3), last], **options)
    if name in BANKS:
        options = {"filters": 6, "hidden": 3, "context": 2} | options
    length = {"kirchhoff": {"outer": 2, "inner": 1}, "biharmonic": {}, "tv2-4": {"inner": 2}}.get(
        name, {"steps": 2}
    )
    return vx.create_model(name, **length | options)


def _stirred(module):
    """With no parameter left at zero, which would hide its term."""
    for parameter in module.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return module


def vexnet(steps=2, **options):
    return _stirred(vx.VexNet(steps=steps, **{"filters": 6, "hidden": 3, "context": 2} | options))


def non_local(**options):
    return _stirred(vx.parts.NonLocal(**options))


class Steered(torch.nn.Module):
    """For two channels, which are their own features."""

    def __init__(self, image_channels):
        super().__init__()
        self.last = vx.SteeredDiffusion(2, steps=2, image_channels=image_channels)

    def forward(self, x, sigma=None, spacing=None):
        return self.last(x, 3 * x.sin(), spacing=spacing)


def image(*shape):
    return 0.3 * torch.rand(shape)


@cache
def _scene(shape, channels, seed):
    return scenes.dead_leaves(
        shape, torch.Generator().manual_seed(seed), channels, 60 if max(shape) < 100 else 300
    )


def scene(*shape, channels=1, seed=0):
    return _scene(shape, channels, seed).clone()


def lift(name, images, depth=3):
    """As the model takes them: for one of volumes, each is that many equal planes."""
    return torch.stack([images] * depth, 2) if name in VOLUMES_ONLY else images


def noisy(name, *shape, batch=2):
    clean = torch.stack(
        [scene(*shape or (20, 23), channels=3 if name in COLOUR else 1, seed=i) for i in range(batch)]
    )
    clean = lift(name, clean)
    return clean + 0.1 * torch.randn_like(clean)


def relative(found, wanted):
    return float(((found - wanted).norm() / wanted.norm().clamp(min=1e-12)).detach())


def rmse(a, b):
    return float(np.sqrt(np.mean((np.asarray(a, float) - np.asarray(b, float)) ** 2)))


def close(a, b, tolerance=2e-4):
    torch.testing.assert_close(a, b, atol=tolerance, rtol=0)


@contextmanager
def kernels_run():
    """The set of kernels that run inside the block, as "filter_bank.cpu" or "filter_bank.cpu backward"."""
    found, forward, backward = set(), Kernel.run, Kernel.run_backward

    def run(kernel, *arguments, **keywords):
        found.add(kernel.forward)
        return forward(kernel, *arguments, **keywords)

    def run_backward(kernel, *arguments, **keywords):
        found.add(f"{kernel.forward} backward")
        return backward(kernel, *arguments, **keywords)

    with mock.patch.object(Kernel, "run", run), mock.patch.object(Kernel, "run_backward", run_backward):
        yield found


def both_ways(*kernels):
    return {*kernels, *(f"{kernel} backward" for kernel in kernels)}


def _everything(model, x, sigma, seed, keywords):
    """What the model removes, with and without a graph, and every gradient."""
    x = x.detach().requires_grad_()
    leaves = {"x": x, **dict(model.named_parameters())}
    if isinstance(sigma, torch.Tensor) and sigma.requires_grad:
        leaves["sigma"] = sigma
    y = model(x, sigma, **keywords)
    grads = dict(zip(leaves, torch.autograd.grad(y, list(leaves.values()), seed), strict=True))
    with torch.no_grad():
        inferred = model(x, sigma, **keywords)
    found = {"change": y - x, "inferred change": inferred - x, **grads}
    return {name: value.detach().cpu().double() for name, value in found.items()}


def agree(model, x, sigma, kernels, backend="numba", tolerance=1e-3, device="cpu", rounding=1e-5, **keywords):
    """Exactly these kernels run, and each result and gradient by itself is that of the reference."""
    seed = torch.randn_like(x)
    with kernels_run() as ran:
        with vx.backend("reference"):
            wanted = _everything(model, x, sigma, seed, keywords)
        assert not ran
        with vx.backend(backend):
            found = _everything(model.to(device), x.to(device), sigma, seed.to(device), keywords)
    assert ran == kernels
    largest = max(wanted[name].norm() for name, _ in model.named_parameters())
    for name, value in wanted.items():
        if "change" in name:
            floor = 3e-7 * x.norm()  # a small change keeps the rounding of x
        elif name == "x":
            floor = 0
        else:
            floor = rounding * largest + 1e-7  # a gradient that cancels keeps the rounding of its terms
        error = (found[name] - value).norm()
        assert error <= tolerance * value.norm() + floor, f"{name}: {relative(found[name], value):.1e}"


EXPLICIT = {
    "pq-laplace": [],
    "mean-curvature": [],
    "fpde": [],
    "ncd": [],
    "weighted-curvature": ["blur"],
    "nonstandard": ["blur"],
    "hybrid": ["blur"],
}
OTHERS = {
    **dict.fromkeys(["mttv", "dmttv", "cmttv", "mttv-gamma", "dmttv-3d"], ("tridiagonal", "coherence")),
    **dict.fromkeys(["mmttv", "igedv", "alpha-pm", "atv"], ("tridiagonal", "blur")),
    **EXPLICIT,
    "kirchhoff": ["conjugate_gradient", "blur"],
    "biharmonic": ["conjugate_gradient"],
    "tv2-4": ["conjugate_gradient"],
}


def kernels_of(name, fused=True, together=True):
    """`fused` is whether MTTV's exponent map is one kernel, and `together` whether its steps are."""
    operations = (
        ["filter_bank", "stencil"] if name in BANKS else ["stencil", *OTHERS.get(name, ["tridiagonal"])]
    )
    operations = ["blur" if operation == "coherence" and not fused else operation for operation in operations]
    in_inference = {"mttv.cpu"} if fused and together and name in ("dmttv", "cmttv", "dmttv-3d") else set()
    in_inference |= {"filter_bank.cpu_steps"} if together and name in BANKS else set()
    of_patches = {"patches.cpu_search", *both_ways("patches.cpu")} if name == "vexnet3" else set()
    return both_ways(*(f"{operation}.cpu" for operation in operations)) | in_inference | of_patches


def ok(cli, *words):
    """`torchvex denoise` works. The quick models that these tests use do lose fine detail, and say so."""
    status, out, error = cli("denoise", *words)
    unexpected = [line for line in error.splitlines() if "signal is missing" not in line]
    assert (status, unexpected) == (0, []), error
    return out


def plan_of(image, sigma=None, mask=None, **settings):
    """The plan that `denoise` makes for one image ``(C, *space)``."""
    return plan_image(Image(image, image.ndim - 1, sigma, mask), Settings.create(**settings))
