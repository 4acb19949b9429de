"""``torchvex doctor``."""

import platform
import shutil
from argparse import Namespace
from importlib import metadata

import torch

from torchvex.models.loading import pick_device
from torchvex.models.minimizer import Minimizer
from torchvex.models.storage import create_model
from torchvex.models.subspace import Subspace
from torchvex.ops import gpu_info, kernel_report
from torchvex.ops.backends import backend
from torchvex.ops.dispatch import OPERATIONS
from torchvex.ops.kernel_report import Call, Finding
from torchvex.report import table

_PACKAGES = ("torchvex", "torch", "triton", "numba", "numpy", "lightning")
_MODELS = {"kirchhoff": {"outer": 1, "inner": 1}, "vexnet3": {}, "vexnet2": {}, "dmttv": {}}  # they call all
_SIDE = 128
_SIGMA = 0.1
_BANDS = 12
_MOST_ERROR = 0.03  # of σ; products on a GPU are in half precision
_HEADER = ["operation", "runs on", "why", "error", "of gradients", "ms", "reference (ms)"]


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _device_in_words(device: torch.device) -> str:
    if device.type != "cuda":
        vectors = torch.backends.cpu.get_cpu_capability()
        return f"{device}, {platform.machine()} with {vectors}, threads: {torch.get_num_threads()}"
    properties = torch.cuda.get_device_properties(device)
    toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    compiler = shutil.which("gcc") or shutil.which("clang")
    return (
        f"{device}, {properties.name}, capability {properties.major}.{properties.minor}, {toolkit}, "
        f"{properties.total_memory / 2**30:.0f} GiB, {gpu_info.of(device).shared_memory // 1024} kB shared; "
        f"{'a' if compiler else 'no'} C compiler, which Triton needs"
    )


def _noisy_disc(channels: int, side: int) -> torch.Tensor:
    grid = torch.linspace(-1, 1, side)
    noise = torch.randn(1, channels, side, side, generator=torch.Generator().manual_seed(0))
    return 0.5 * (grid[:, None].hypot(grid) < 0.6) + _SIGMA * noise


@torch.no_grad()
def _faults_of_methods(device: torch.device) -> list[str]:
    """Compare the methods that are made of several operations with plain PyTorch on the CPU."""
    methods = {"Subspace": Subspace("vexnet2"), "minimize": Minimizer(create_model("dmttv", pretrained=True))}
    x = _noisy_disc(_BANDS, _SIDE // 4)
    faults = []
    for name, method in methods.items():
        with backend("reference"):
            wanted = method(x, _SIGMA)
        error = float((method.to(device)(x.to(device), _SIGMA).cpu() - wanted).std()) / _SIGMA
        print(f"{name} differs from plain PyTorch by {error:.0e} σ.")
        if not error < _MOST_ERROR:
            faults.append(f"{name} FAILED: it disagrees")
    return faults


def _calls() -> dict[str, Call]:
    """Return a call of each operation, recorded from the shipped models."""
    models = [create_model(name, pretrained=not options, **options) for name, options in _MODELS.items()]
    with kernel_report.recorded() as calls:
        for model in models:
            model(_noisy_disc(1, _SIDE), _SIGMA)
    return calls


def _row(name: str, found: Finding) -> list[str]:
    errors = ["–" if error is None else f"{error:.0e}" for error in (found.error, found.gradient_error)]
    times = ["–" if one is None else f"{1e3 * one:.2f}" for one in (found.seconds, found.reference_seconds)]
    return [name, found.backend, found.reason.partition(": ")[0], *errors, *times]


def run(arguments: Namespace) -> int:
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(", ".join(map(_version, _PACKAGES)))
    device = pick_device(arguments.device)
    print(_device_in_words(device))
    print(f"Each kernel is built, and compared with plain PyTorch on {_SIDE}×{_SIDE} pixels.", flush=True)
    with_gradients = arguments.gradients or device.type == "cuda"
    calls = sorted(_calls().items())
    findings = {
        name: kernel_report.examine(OPERATIONS[name], call, device, with_gradients) for name, call in calls
    }
    print(table([_HEADER, *(_row(name, found) for name, found in findings.items())]))
    faults = [f"{name} {found.reason}" for name, found in findings.items() if not found.is_sound]
    faults = faults or _faults_of_methods(device)
    print("\n".join(faults) or "No fault was found.")
    return 1 if faults else 0
