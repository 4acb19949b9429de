"""γ Δ(w_p Δu) − div(w_q ∇u) on one mesh, with weights that are constant on each triangle.

Morley's element does not converge with the form ∫ΔuΔv, so the fourth-order term is ∫D²u:D²v. Nor does it
converge for second-order problems, which this becomes as γ falls; so the lower terms act on the linear
interpolant of the vertex values (Wang, Xu and Hu's modified Morley element).
"""

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu

_CENTROID = np.full((2, 1), 1 / 3), np.array([0.5])  # exact: every derivative used is constant on a triangle


class Morley:
    def __init__(self, mesh: skfem.MeshTri) -> None:
        basis = skfem.Basis(mesh, skfem.ElementTriMorley(), quadrature=_CENTROID)
        linear = skfem.Basis(mesh, skfem.ElementTriP1(), quadrature=_CENTROID)
        self.size = basis.N
        self.area = basis.dx[:, 0]
        self.hessian = self._operator([field[0].hess for field in basis.basis], basis.element_dofs)
        self.gradient = self._operator([field[0].grad for field in linear.basis], basis.nodal_dofs[0][mesh.t])
        self.vertices = sparse.eye_array(basis.N, format="csr")[basis.nodal_dofs[0]]
        self.free = basis.complement_dofs(basis.get_dofs().all("u_n"))  # ∂u/∂n = 0 on the border

    def _operator(self, values: list[np.ndarray], dofs: np.ndarray) -> sparse.sparray:
        """From degrees of freedom to a derivative's components, one block of rows each."""
        data = np.reshape(values, (len(dofs), -1))
        rows = np.broadcast_to(np.arange(data.shape[1]), data.shape)
        columns = np.tile(dofs, data.shape[1] // dofs.shape[1])
        return sparse.csr_array((data.ravel(), (rows.ravel(), columns.ravel())), (data.shape[1], self.size))

    def squares(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """|Δu|² and |∇u|² on each triangle."""
        hessian = (self.hessian @ u).reshape(4, -1)
        return (hessian[0] + hessian[3]) ** 2, ((self.gradient @ u).reshape(2, -1) ** 2).sum(0)

    def solve(
        self, wp: np.ndarray | float, wq: np.ndarray | float, mass: sparse.sparray, load: np.ndarray
    ) -> np.ndarray:
        """`mass` and `load` are given on the vertices."""
        matrix = self.vertices.T @ mass @ self.vertices
        for operator, weight, components in ((self.hessian, wp, 4), (self.gradient, wq, 2)):
            matrix = (
                matrix + operator.T @ sparse.diags_array(np.tile(weight * self.area, components)) @ operator
            )
        matrix = matrix.tocsr()[self.free][:, self.free].tocsc()
        factors = splu(
            matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        u = np.zeros(self.size)
        u[self.free] = factors.solve((self.vertices.T @ load)[self.free])
        return u
