"""Linear maps that an image may have gone through."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchvex.ops.grid import mirror, mirror_adjoint

_NO_OPERATOR = "operator must be a kernel tensor, a Blur, or Operator(forward, adjoint, norm)"


class Operator:
    """Any linear map T between images of one shape, for the ``operator`` keyword.

    Args:
        forward: u ↦ Tu.
        adjoint: v ↦ T*v.
        norm: An upper bound on ‖T‖, which keeps the time step stable.

    Example:
        >>> mask = (torch.rand(1, 1, 8, 8) > 0.3).float()
        >>> inpainting = vx.Operator(lambda u: mask * u, lambda v: mask * v, norm=1.0)
    """

    def __init__(
        self, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor], norm: float
    ) -> None:
        self.forward = forward
        self.adjoint = adjoint
        self.norm = norm

    def __call__(self, u: Tensor) -> Tensor:
        return self.forward(u)


class Blur(nn.Module):
    """Convolution with a 2-D or 3-D kernel of odd sizes, with mirror borders, and its exact adjoint.

    Example:
        >>> blur, x = vx.Blur.gaussian(1.5), torch.rand(1, 1, 32, 32)
        >>> sharp = vx.HybridDiffusion()(blur(x), 0.02, operator=blur)
    """

    kernel: Tensor
    norm: Tensor

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        kernel = torch.as_tensor(kernel)
        if kernel.ndim not in (2, 3) or any(n % 2 == 0 for n in kernel.shape):
            raise ValueError(
                f"a blur kernel needs 2 or 3 odd sizes, not {tuple(kernel.shape)}; pad it with zeros"
            )
        # Mirroring can count a corner pixel once per orthant, unless the kernel is symmetric too.
        skew = sum(not torch.allclose(kernel, kernel.flip(axis)) for axis in range(kernel.ndim))
        self.register_buffer("kernel", kernel)
        self.register_buffer("norm", kernel.abs().sum() * 2 ** (skew / 2))

    @classmethod
    def gaussian(cls, sigma: float, dimensions: int = 2) -> "Blur":
        """A Gaussian of standard deviation `sigma` pixels, cut at four of them."""
        if not sigma > 0:
            raise ValueError(f"the blur's width must be positive, not {sigma}")
        radius = math.ceil(4 * sigma)
        distance = torch.arange(-radius, radius + 1.0) / sigma
        line = (distance.square() / -2).softmax(0)
        plane = line.outer(line)
        return cls(plane if dimensions == 2 else plane * line[:, None, None])

    def _correlate(self, x: Tensor, kernel: Tensor, full: bool) -> Tensor:
        """Through the FFT, which is far faster than a one-channel convolution of this size."""
        axes = list(range(-kernel.ndim, 0))
        if x.ndim < kernel.ndim + 2:
            raise ValueError("a 3-D blur kernel needs volumes, (B, C, D, H, W); use a 2-D kernel")
        if full:
            x = F.pad(x, [n - 1 for n in kernel.shape[::-1] for _ in range(2)])
        size = [-(-x.shape[axis] // 16) * 16 for axis in axes]
        spectrum = torch.fft.rfftn(x, size, axes) * torch.fft.rfftn(kernel.to(x), size, axes).conj()
        valid = [slice(x.shape[axis] - kernel.shape[axis] + 1) for axis in axes]
        return torch.fft.irfftn(spectrum, size, axes)[(..., *valid)]

    def forward(self, u: Tensor) -> Tensor:
        axes = list(range(-self.kernel.ndim, 0))
        for axis in axes:
            u = mirror(u, axis, self.kernel.shape[axis] // 2, self.kernel.shape[axis] // 2)
        return self._correlate(u, self.kernel.flip(axes), full=False)

    def adjoint(self, v: Tensor) -> Tensor:
        v = self._correlate(v, self.kernel, full=True)
        for axis in range(-self.kernel.ndim, 0):
            v = mirror_adjoint(v, axis, self.kernel.shape[axis] // 2, self.kernel.shape[axis] // 2)
        return v


def as_operator(given: Any) -> Any:
    """A bare kernel stands for its blur. Any other object must offer what `Operator` does."""
    if given is None:
        return None
    if isinstance(given, Tensor):
        return Blur(given)
    if not callable(given):
        raise TypeError(_NO_OPERATOR)
    try:
        Operator(given, given.adjoint, given.norm)
    except AttributeError:
        raise TypeError(_NO_OPERATOR) from None
    return given
