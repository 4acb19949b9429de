"""The Kirchhoff paper's Table 2 and Figure 2, and its finite elements."""

import itertools
import time
from functools import partial

import numpy as np
import skfem
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from scipy import sparse
from skimage.data import camera
from torch import Tensor

import torchvex as vx
from benchmarks.common import PICTURES, SIGMA, array_psnr, fitted, images
from benchmarks.papers import filters, shapes
from benchmarks.papers.scans import Trial, clipped_psnr
from benchmarks.tables import publish
from torchvex.evaluation.added_noise import corrupt, score
from torchvex.fem.morley import Morley

# Its Table 2: the biharmonic model, p = q = 1.2, TV, and the adaptive model.
_KIRCHHOFF_TABLE = {
    "Cameraman": (30.15, 31.26, 32.10, 32.68),
    "House": (29.45, 30.75, 31.09, 32.23),
    "Peppers": (30.63, 31.53, 31.73, 32.47),
    "Starfish": (29.35, 30.45, 30.55, 32.15),
    "Monarch": (29.51, 30.61, 30.74, 31.81),
    "Airplane": (30.68, 31.78, 32.02, 32.87),
    "Parrot": (29.36, 30.24, 32.09, 32.04),
    "Lena": (30.12, 30.18, 31.87, 32.17),
    "Barbara": (30.33, 30.67, 32.22, 32.29),
    "Boat": (29.69, 30.19, 32.14, 32.27),
    "Man": (30.71, 30.94, 31.85, 31.93),
    "Couple": (30.04, 30.51, 32.01, 32.12),
}


def kirchhoff() -> None:
    clean = torch.stack([F.avg_pool2d(x, x.shape[1] // 256) for x in images("Set12")])  # as in the paper
    trial = Trial.of(clean, 15)

    def solved(start: float, **options: object) -> Tensor:
        return trial.best_weight(
            lambda weight: vx.Kirchhoff(fidelity=weight, **options)(trial.noisy, SIGMA), start, 1.3
        )

    results = [
        solved(8, p=2, q=2, outer=1, inner=1),
        solved(0.6, p=1.2, q=1.2, outer=1),
        trial.best_tv(),
        solved(2, inner=2, normalize="max"),
        trial.best_weight(partial(filters.tgv, trial.noisy), 0.4),
        trial.fitted("kirchhoff"),
    ]
    ours = torch.stack([clipped_psnr(u, clean) for u in results], 1).tolist()
    table = [*zip(_KIRCHHOFF_TABLE, _KIRCHHOFF_TABLE.values(), ours, strict=True)]
    table.append(("**mean**", np.mean(list(_KIRCHHOFF_TABLE.values()), 0), np.mean(ours, 0).tolist()))
    rows = [
        [name, *(f"{a:.2f} ({b:.2f})" for a, b in zip(own, theirs, strict=False)), *own[len(theirs) :]]
        for name, theirs, own in table
    ]
    header = ["σ = 15", "biharmonic", "p = q = 1.2", "TV", "adaptive", "TGV", "`kirchhoff`, fitted"]
    publish("paper-kirchhoff", header, rows)


def _tensor_trace(image: Tensor) -> Tensor:
    """Return the sum of the structure tensor's eigenvalues."""
    return vx.calculus.gaussian(vx.calculus.gradient(image).square().sum(0), 1.0)


@torch.no_grad()
def creases() -> None:
    """Its Figure 2: the tensor of u sees only jumps, and those of its derivatives see creases too."""
    trial = Trial.of(shapes.pyramid(), 2)
    u = trial.best_weight(
        lambda weight: vx.Kirchhoff(fidelity=weight, normalize="max")(trial.noisy, SIGMA), 1.0, 1.5
    )
    panels = {"noisy, σ = 2": (trial.noisy, {"cmap": "gray"}), "result": (u, {"cmap": "gray"})}
    for name, image in {"clean": trial.clean, "result": u}.items():
        of_derivatives = sum(map(_tensor_trace, vx.calculus.gradient(image)))
        for title, trace in {
            "tensor of u": _tensor_trace(image),
            "tensors of ux and uy": of_derivatives,
        }.items():
            panels[f"{name}: {title}"] = trace.clamp(min=1e-9), {"norm": "log", "vmin": 1e-6, "vmax": 1e-2}
    figure = Figure((11, 6.4), dpi=80, layout="constrained")
    grid = figure.subplot_mosaic("ACD;BEF")
    for key, (title, (image, style)) in zip("ABCDEF", panels.items(), strict=True):
        shown = grid[key].imshow(image[0, 0], **style)
        grid[key].set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=[*grid.values()], shrink=0.6, label="sum of the eigenvalues")
    figure.savefig(PICTURES / "creases.png")


@torch.no_grad()
def fem():
    errors = {}
    for n in (8, 16, 32, 64):
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, n + 1)] * 2)
        space, (a, b) = Morley(mesh), np.cos(2 * np.pi * mesh.p)
        exact, lumped = (1 - a) * (1 - b) / 4, np.bincount(mesh.t.ravel(), np.tile(space.area, 3)) / 3
        source = 4 * np.pi**4 * (4 * a * b - a - b) - np.pi**2 * (a + b - 2 * a * b) + 100 * exact
        found = space.vertices @ space.solve(1.0, 1.0, sparse.diags_array(100 * lumped), lumped * source)
        errors[n] = np.sqrt(lumped @ (found - exact) ** 2)
    orders = ["–", *(float(np.log2(a / b)) for a, b in itertools.pairwise(errors.values()))]
    publish(
        "fem-order",
        ["n", "L² error", "order"],
        [[n, f"{e:.2e}", o] for (n, e), o in zip(errors.items(), orders, strict=True)],
    )
    clean = torch.from_numpy(np.array(camera()[::2, ::2] / 255, np.float32))[None, None]
    x, rows = corrupt([clean], SIGMA)[0], []
    for adapt in (False, True):
        start = time.perf_counter()
        solution = vx.fem.denoise(x[0, 0].numpy(), adapt=adapt)
        rows.append(
            [
                "adapted mesh" if adapt else "uniform mesh",
                len(solution.q),
                array_psnr(solution.u.clip(0, 1), clean),
                time.perf_counter() - start,
            ]
        )
    layer = score(fitted("kirchhoff"), list(clean), SIGMA)
    publish(
        "fem",
        ["256² photograph, σ = 25", "triangles", "PSNR", "seconds"],
        [*rows, ["the grid layer", "–", layer["psnr"], layer["seconds"]]],
    )
    solution.draw().savefig(PICTURES / "mesh.png", dpi=90)
