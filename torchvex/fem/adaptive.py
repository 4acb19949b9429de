"""The fixed point, the exponent updates and the mesh refinement."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import skfem
import torch
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy import ndimage, sparse

from torchvex.core.state import SIGMA_REF, State
from torchvex.core.unrolled import Unrolled
from torchvex.fem.morley import Morley
from torchvex.models.module_spec import spec_of
from torchvex.models.storage import create_model
from torchvex.ops.stencil.flows import kirchhoff_laws
from torchvex.parts.steps import FixedPoint

_LEAK_WIDTH = 1.5  # pixels, over which what was removed is averaged
_LEAK = 2.5  # standard deviations of that average, beyond which it is not noise
_ON_AN_EDGE = 1.5  # q
_SMALLEST_SPLIT = 1.5  # a triangle's area in pixels; splitting quarters it
_DAMPING = 1e-3


@dataclass
class Solution:
    """The denoised image `u`, the last scikit-fem `mesh`, and `p` and `q` on its triangles."""

    u: np.ndarray
    mesh: skfem.MeshTri
    p: np.ndarray
    q: np.ndarray

    def draw(self) -> Figure:
        """The result, the mesh and the exponent q."""
        figure = Figure((12, 4.4), dpi=110, layout="constrained")
        panels = figure.subplots(1, 3)
        triangles = Triangulation(self.mesh.p[1], self.mesh.p[0], self.mesh.t.T)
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


class _Grid(NamedTuple):
    """A mesh, and how it lies over the pixels."""

    mesh: skfem.MeshTri
    space: Morley
    pixels: sparse.sparray  # the matrix from vertex values to pixels
    owner: np.ndarray  # the triangle that holds each pixel

    def on_triangles(self, image: np.ndarray) -> np.ndarray:
        centres = self.mesh.p[:, self.mesh.t].mean(1)
        return ndimage.map_coordinates(image, centres, order=1)

    def solve(
        self, wp: np.ndarray | float, wq: np.ndarray | float, fidelity: float, f: np.ndarray
    ) -> np.ndarray:
        mass = fidelity * self.pixels.T @ self.pixels
        return self.space.solve(wp, wq, mass, fidelity * self.pixels.T @ f.ravel())


def _lay_over(mesh: skfem.MeshTri, shape: tuple[int, ...]) -> _Grid:
    pixels = np.indices(shape).reshape(2, -1)
    nudged = pixels.clip(1e-6, np.array(shape)[:, None] - 1 - 2e-6)  # the border belongs to the mesh
    owner = np.asarray(Triangulation(mesh.p[0], mesh.p[1], mesh.t.T).get_trifinder()(*nudged))
    vertices = mesh.t[:, owner]
    y, x = mesh.p[:, vertices] - pixels[:, None]
    areas = np.roll(y, 1, 0) * np.roll(x, 2, 0) - np.roll(y, 2, 0) * np.roll(x, 1, 0)
    barycentric = areas / areas.sum(0)
    rows = np.tile(np.arange(len(owner)), 3)
    matrix = sparse.csr_array((barycentric.ravel(), (rows, vertices.ravel())), (len(owner), mesh.p.shape[1]))
    matrix.eliminate_zeros()
    return _Grid(mesh, Morley(mesh), matrix, owner)


def _refined(grid: _Grid, state: State) -> _Grid:
    """Split triangles on an edge, or where more was removed than noise explains, down to half a pixel."""
    removed = ((state.f - state.u) * state.gain / SIGMA_REF).numpy()[0, 0]
    deviation = 1 / (2 * _LEAK_WIDTH * np.pi**0.5)  # of white noise under that Gaussian
    leaks = np.abs(ndimage.gaussian_filter(removed, _LEAK_WIDTH)) > _LEAK * deviation
    on_edges = state.maps["q"].numpy()[0, 0] < _ON_AN_EDGE
    area = grid.space.area
    marked = np.bincount(grid.owner, (leaks | on_edges).ravel(), len(area)) > 0
    return _lay_over(grid.mesh.refined(np.flatnonzero(marked & (area > _SMALLEST_SPLIT))), removed.shape)


def _fixed_points(model: Unrolled) -> list[FixedPoint]:
    steps = [model._step(index) for index in range(model.steps)] if isinstance(model, Unrolled) else []
    fixed_points = [step for step in steps if isinstance(step, FixedPoint)]
    if not steps or fixed_points != steps or spec_of(model).channels is not None:
        raise TypeError("model must be a torchvex.Kirchhoff layer without per-channel parameters")
    return fixed_points


@torch.no_grad()
def denoise(
    image: np.ndarray, sigma: float | None = None, model: Unrolled | None = None, *, adapt: bool = True
) -> Solution:
    """Solve the Kirchhoff model for one grey image by finite elements.

    Args:
        image: ``(H, W)``, in any units.
        sigma: The noise's standard deviation in those units; None estimates it.
        model: A `Kirchhoff` layer, whose parameters and schedule are used; by default the shipped one.
        adapt: Start on a coarse mesh and refine it where needed. Otherwise every pixel is a vertex.

    Example:
        >>> vx.fem.denoise(np.random.default_rng(0).normal(0.5, 0.1, (17, 17))).u.shape
        (17, 17)
    """
    model = create_model("kirchhoff", pretrained=True) if model is None else model
    steps = _fixed_points(model)
    image = np.asarray(image, float)
    if image.ndim != 2 or not image.size or not np.isfinite(image).all():
        raise ValueError(
            f"the image must be (H, W) and finite, but its shape is {image.shape}; pass one channel at a time"
        )
    exponents = [model._exponent_before(index) for index in range(len(steps))]
    refinements = sum(exponent is not None for exponent in exponents) if adapt else 0
    cell = 2 ** min(refinements, 2)
    f = np.pad(image, [(0, -(n - 1) % cell if n > 1 else cell) for n in image.shape], mode="symmetric")
    state = model._begin(torch.from_numpy(f)[None, None], sigma).first
    grid = _lay_over(skfem.MeshTri.init_tensor(*[np.arange(0.0, n, cell) for n in f.shape]), f.shape)
    u = f
    dofs = None
    for step, exponent in zip(steps, exponents, strict=True):
        if exponent is not None:
            state = exponent(replace(state, u=torch.from_numpy(u)[None, None]))
            if adapt:
                grid = _refined(grid, state)
                dofs = None
        if dofs is None:  # a new mesh takes the last image as its starting point, by a lightly damped fit
            dofs = grid.solve(_DAMPING, _DAMPING, 1.0, u)
        p, q = (grid.on_triangles(found.expand_as(state.u).numpy()[0, 0]) for found in step._exponents(state))
        bend, slope = (float(state.gain) ** 2 * square for square in grid.space.squares(dofs))
        contrast = step._unit(state.u).squeeze()
        inputs = [*map(torch.from_numpy, (bend, slope, p, q)), step.eps(), step.gamma(), contrast]
        wp, wq = kirchhoff_laws(*inputs)
        dofs = grid.solve(wp.numpy(), wq.numpy(), float(step.fidelity()), f)
        u = (grid.pixels @ (grid.space.vertices @ dofs)).reshape(f.shape)
    return Solution(u[: image.shape[0], : image.shape[1]], grid.mesh, p, q)
