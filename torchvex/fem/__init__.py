"""The Kirchhoff paper's own solver: Morley finite elements on a mesh that adapts. Needs the `fem` extra."""

from torchvex._files import require

require("skfem", "fem")

from torchvex.fem.adaptive import Solution, denoise  # noqa: E402

__all__ = ["Solution", "denoise"]
