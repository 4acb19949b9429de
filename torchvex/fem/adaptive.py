"""The fixed point, the exponent updates and the mesh refinement."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import skfem
import torch
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy import ndimage, sparse

from torchvex.fem.morley import Morley
from torchvex.functional.flows import kirchhoff_laws
from torchvex.models.kirchhoff import Kirchhoff
from torchvex.models.storage import create_model
from torchvex.state import SIGMA_REF
from torchvex.unrolled import Unrolled, _nth


@dataclass
class Solution:
    """The denoised image `u`, the last scikit-fem `mesh`, and `p` and `q` on its triangles."""

    u: np.ndarray
    mesh: Any
    p: np.ndarray
    q: np.ndarray

    def draw(self) -> Figure:
        """The result, the mesh and the exponent q."""
        figure = Figure((12, 4.4), dpi=110, layout="constrained")
        panels, triangles = (
            figure.subplots(1, 3),
            Triangulation(self.mesh.p[1], self.mesh.p[0], self.mesh.t.T),
        )
        panels[0].imshow(self.u, cmap="gray")
        panels[1].triplot(triangles, color="black", linewidth=0.2)
        figure.colorbar(panels[2].tripcolor(triangles, self.q, vmin=1, vmax=2), ax=panels[2], shrink=0.7)
        for axes, title in zip(
            panels, ("result", f"mesh: {len(self.q):,} triangles", "exponent q"), strict=True
        ):
            axes.set(
                title=title,
                xticks=[],
                yticks=[],
                aspect=1,
                xlim=(0, self.u.shape[1] - 1),
                ylim=(self.u.shape[0] - 1, 0),
            )
        return figure


def _sampling(mesh: Any, shape: tuple[int, ...]) -> tuple[Any, np.ndarray]:
    """The matrix from vertex values to pixels, and the triangle that holds each pixel."""
    pixels = np.indices(shape).reshape(2, -1)
    nudged = pixels.clip(1e-6, np.array(shape)[:, None] - 1 - 2e-6)  # the border belongs to the mesh
    owner = np.asarray(Triangulation(mesh.p[0], mesh.p[1], mesh.t.T).get_trifinder()(*nudged))
    corners = mesh.p[:, mesh.t[:, owner]] - pixels[:, None]
    areas = np.roll(corners[0], 1, 0) * np.roll(corners[1], 2, 0) - np.roll(corners[0], 2, 0) * np.roll(
        corners[1], 1, 0
    )
    rows = np.tile(np.arange(len(owner)), 3)
    matrix = sparse.csr_array(
        ((areas / areas.sum(0)).ravel(), (rows, mesh.t[:, owner].ravel())), (len(owner), mesh.p.shape[1])
    )
    matrix.eliminate_zeros()
    return matrix, owner


def _refined(mesh: Any, area: np.ndarray, owner: np.ndarray, removed: np.ndarray, q: np.ndarray) -> Any:
    """Split triangles on an edge, or where more was removed than noise explains, down to half a pixel."""
    leak = np.abs(ndimage.gaussian_filter(removed, 1.5)) * (
        2 * 1.5 * np.pi**0.5
    )  # noise alone has deviation 1
    marked = np.bincount(owner, ((leak > 2.5) | (q < 1.5)).ravel(), len(area)) > 0
    return mesh.refined(np.flatnonzero(marked & (area > 1.5)))


@torch.no_grad()
def denoise(
    image: np.ndarray, sigma: float | None = None, model: Unrolled | None = None, *, adapt: bool = True
) -> Solution:
    """Solve the Kirchhoff model for one grey image by finite elements.

    Args:
        image: ``(H, W)``, in any units.
        sigma: The noise's standard deviation in those units; None means 25/255.
        model: A `Kirchhoff` layer, whose parameters and schedule are used; by default the shipped one.
        adapt: Start on a coarse mesh and refine it where needed. Otherwise every pixel is a vertex.

    Example:
        >>> vx.fem.denoise(np.random.default_rng(0).normal(0.5, 0.1, (17, 17))).u.shape
        (17, 17)
    """
    layer: Any = create_model("kirchhoff", pretrained=True) if model is None else model
    if not isinstance(layer, Kirchhoff) or layer._channels not in (None, 1):
        raise TypeError("model must be a torchvex.Kirchhoff layer without per-channel parameters")
    image = np.asarray(image, float)
    if image.ndim != 2 or not image.size or not np.isfinite(image).all():
        raise ValueError(
            f"the image must be (H, W) and finite, but its shape is {image.shape}; pass one channel at a time"
        )
    rounds = [i for i in range(layer.steps) if layer._update(i) is not None] if adapt else []
    cell = 2 ** min(len(rounds), 2)
    f = np.pad(image, [(0, -(n - 1) % cell if n > 1 else cell) for n in image.shape], mode="symmetric")
    state = layer._start(torch.from_numpy(f)[None, None], sigma)[0]
    mesh, u, gain = (
        skfem.MeshTri.init_tensor(*[np.arange(0.0, n, cell) for n in f.shape]),
        f,
        float(state.gain),
    )
    space, (pixels, owner) = Morley(mesh), _sampling(mesh, f.shape)
    dofs = None
    for index in range(layer.steps):
        step: Any = _nth(layer.layers, index)
        if (slot := layer._update(index)) is not None and len(layer.exponents):
            state = _nth(layer.exponents, slot)(replace(state, u=torch.from_numpy(u)[None, None]))
            if adapt:
                mesh = _refined(
                    mesh, space.area, owner, (f - u) * gain / SIGMA_REF, state.maps["q"].numpy()[0, 0]
                )
                space, (pixels, owner), dofs = Morley(mesh), _sampling(mesh, f.shape), None
        centres = mesh.p[:, mesh.t].mean(1)
        p, q = (
            ndimage.map_coordinates(m.expand_as(state.u).numpy()[0, 0], centres, order=1)
            for m in step.exponents(state)
        )
        if dofs is None:  # a new mesh takes the last image as its starting point, by a lightly damped fit
            dofs = space.solve(1e-3, 1e-3, pixels.T @ pixels, pixels.T @ u.ravel())
        constants = [step.eps(), step.gamma()]
        inputs = [torch.from_numpy(a) for a in (*(gain**2 * s for s in space.squares(dofs)), p, q)]
        wp, wq = (w.numpy() for w in kirchhoff_laws(*inputs, *constants))
        fidelity = float(step.fidelity())
        dofs = space.solve(wp, wq, fidelity * pixels.T @ pixels, fidelity * pixels.T @ f.ravel())
        u = (pixels @ (space.vertices @ dofs)).reshape(f.shape)
    return Solution(u[: image.shape[0], : image.shape[1]], mesh, p, q)
