"""Linear maps that an image may have gone through."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable
from weakref import WeakSet

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchvex import _migrations
from torchvex.ops.grid import concrete, mirror, mirror_adjoint

_NO_OPERATOR = (
    "operator must be a kernel tensor, a Blur, Mask or Downsample, Operator(forward, adjoint, norm), "
    "or one of DeepInverse's linear physics"
)
_RESIZES = "this operator changes the size, which no model's steps can; use torchvex.restore"
_checked: WeakSet["Operator"] = WeakSet()
_ADJOINT_ERROR = 1e-3  # relative
_FFT_MULTIPLE = 16  # sizes with small factors transform fastest
_TRIALS = 3
_POWER_ITERATIONS = 20
_NORM_SAFETY = 1.1  # those iterations approach the norm from below


class LinearMap(Protocol):
    """What `Operator`, `Blur`, `Mask` and `Downsample` have in common."""

    @property
    def norm(self) -> Tensor | float: ...

    @property
    def adjoint(self) -> Callable[[Tensor], Tensor]: ...

    def __call__(self, u: Tensor, /) -> Tensor: ...


class Operator:
    """Any linear map T, for `restore` and for the ``operator`` keyword.

    Only `restore` lets it change the size.

    Args:
        forward: u ↦ Tu.
        adjoint: v ↦ T*v. It is checked against `forward` on first use.
        norm: An upper bound on ‖T‖, which keeps an explicit step stable.

    Example:
        >>> every_other_row = vx.Operator(
        ...     lambda u: u[..., ::2, :], lambda v: torch.stack([v, 0 * v], -2).flatten(-3, -2), norm=1.0
        ... )
        >>> vx.restore(torch.rand(1, 1, 8, 16), every_other_row, sigma=0.01).shape
        torch.Size([1, 1, 16, 16])
    """

    def __init__(
        self, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor], norm: float
    ) -> None:
        self.forward = forward
        self.adjoint = adjoint
        self.norm = norm

    def __call__(self, u: Tensor) -> Tensor:
        return self.forward(u)


def _random_like(x: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(x.shape, generator=generator, dtype=torch.complex64 if x.is_complex() else None).to(x)


@torch.no_grad()
def adjoint_fault(operator: LinearMap, like: Tensor) -> str | None:
    """What is wrong, if ⟨Tu, v⟩ differs from ⟨u, T*v⟩ for images `like` these."""
    generator = torch.Generator().manual_seed(0)
    for trial in range(_TRIALS):
        u = _random_like(like, generator)
        image = operator(u)
        v = image if trial == 0 else _random_like(image, generator)  # the first shows a wrong scale best
        back = operator.adjoint(v)
        if back.shape != u.shape:
            return f"the operator's adjoint gives the shape {tuple(back.shape)}, not {tuple(u.shape)}"
        ahead = (image.conj() * v).real
        difference = float(ahead.sum() - (u.conj() * back).real.sum())
        if not abs(difference) <= _ADJOINT_ERROR * float(ahead.norm() + ahead.sum().abs()):
            return (
                "the operator's adjoint does not match it: ⟨Tu, v⟩ must equal ⟨u, T*v⟩; correct it, "
                "or take torch.func.vjp of the forward map"
            )
    return None


class Mask(nn.Module):
    """Keeps the pixels where `known`, which broadcasts to the images, is not 0. The others become 0.

    Example:
        >>> holes = vx.Mask(torch.rand(16, 16) > 0.5)
        >>> whole = vx.restore(holes(torch.rand(1, 1, 16, 16)), holes, sigma=0)
    """

    known: Tensor
    norm = 1.0

    def __init__(self, known: Tensor | ArrayLike) -> None:
        super().__init__()
        self.register_buffer("known", torch.as_tensor(known) != 0)

    def forward(self, u: Tensor) -> Tensor:
        sizes = zip(self.known.shape[::-1], u.shape[::-1], strict=False)
        if self.known.ndim > u.ndim or any(own not in (1, other) for own, other in sizes):
            raise ValueError(
                f"a mask of shape {tuple(self.known.shape)} does not broadcast to {tuple(u.shape)}"
            )
        return torch.where(self.known.to(u.device), u, 0)  # which also clears NaN

    def adjoint(self, v: Tensor) -> Tensor:
        return self(v)


class Downsample(nn.Module):
    """The mean of each block of `factor` pixels a side, as a sensor takes it.

    Args:
        factor: One for the last two axes, or one for each of the last few.
        blur: The optics, which come first.

    Example:
        >>> vx.restore(torch.rand(1, 1, 8, 8), vx.Downsample(2), sigma=0.01).shape
        torch.Size([1, 1, 16, 16])
    """

    def __init__(self, factor: int | Sequence[int], blur: "Blur | None" = None) -> None:
        super().__init__()
        self._factors = tuple(factor) if isinstance(factor, Sequence) else (factor, factor)
        if not all(isinstance(one, int) and one >= 1 for one in self._factors):
            raise ValueError(f"factor must be whole numbers of at least 1, not {factor}")
        self.blur = blur

    @property
    def norm(self) -> Tensor | float:
        return math.prod(self._factors) ** -0.5 * (1 if self.blur is None else self.blur.norm)

    def forward(self, u: Tensor) -> Tensor:
        u = u if self.blur is None else self.blur(u)
        for axis, factor in enumerate(self._factors, u.ndim - len(self._factors)):
            if u.shape[axis] % factor:
                raise ValueError(f"the size {u.shape[axis]} is no multiple of {factor}; crop the image")
            u = u.unflatten(axis, (-1, factor)).mean(axis + 1)
        return u

    def adjoint(self, v: Tensor) -> Tensor:
        for axis, factor in enumerate(self._factors, v.ndim - len(self._factors)):
            v = v.repeat_interleave(factor, axis) / factor
        return v if self.blur is None else self.blur.adjoint(v)


class Blur(nn.Module):
    """Convolution with a 2-D or 3-D kernel of odd sizes, with mirror borders, and its exact adjoint.

    A kernel that is an `nn.Parameter` is learned.

    Example:
        >>> blur, x = vx.Blur.gaussian(1.5), torch.rand(1, 1, 32, 32)
        >>> sharp = vx.HybridDiffusion()(blur(x), 0.02, operator=blur)
    """

    kernel: Tensor

    def __init__(self, kernel: Tensor | ArrayLike) -> None:
        super().__init__()
        kernel = torch.as_tensor(kernel)
        if kernel.ndim not in (2, 3) or any(n % 2 == 0 for n in kernel.shape):
            raise ValueError(
                f"a blur kernel needs 2 or 3 odd sizes, not {tuple(kernel.shape)}; use Blur.measured"
            )
        if isinstance(kernel, nn.Parameter):
            self.kernel = kernel
        else:
            self.register_buffer("kernel", kernel)
        self.register_load_state_dict_pre_hook(_migrations.drop_stored_norm)

    @property
    def norm(self) -> Tensor:
        """An upper bound on ‖T‖. Mirroring can count a pixel twice along an axis without symmetry."""
        kernel = self.kernel
        is_skew = [~torch.isclose(kernel, kernel.flip(axis)).all() for axis in range(kernel.ndim)]
        return kernel.abs().sum() * 2 ** (torch.stack(is_skew).sum() / 2)

    @classmethod
    def measured(cls, psf: Tensor | ArrayLike) -> "Blur":
        """The blur of a point-spread function of any size, such as the picture of a bead.

        A flat background is subtracted, the bright core is put in the middle, and the sum is made 1.
        """
        from torchvex.core.psf import kernel_of  # the models do not need SciPy otherwise

        return cls(kernel_of(psf.numpy(force=True) if isinstance(psf, Tensor) else psf))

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

    def _convolve(self, x: Tensor, kernel: Tensor, is_full: bool) -> Tensor:
        """Convolve through the FFT, which is far faster than a one-channel convolution of this size."""
        if x.ndim < 4:
            raise ValueError(
                f"a blur needs a batch (B, C, H, W), not {tuple(x.shape)}; add axes, as in y[None, None]"
            )
        if x.ndim < kernel.ndim + 2:
            raise ValueError("a 3-D blur kernel needs volumes, (B, C, D, H, W); use a 2-D kernel")
        if 0 in x.shape[:2]:  # the FFT takes no empty batch
            return self._convolve(x.new_zeros(1, 1, *x.shape[2:]), kernel, is_full).expand(
                *x.shape[:2], *[-1] * (x.ndim - 2)
            )
        if x.is_complex():
            return torch.complex(*(self._convolve(part, kernel, is_full) for part in (x.real, x.imag)))
        axes = list(range(-kernel.ndim, 0))
        reach = [length - 1 for length in kernel.shape]
        stops = [x.shape[axis] + reach[axis] * is_full for axis in axes]
        size = [-(-stop // _FFT_MULTIPLE) * _FFT_MULTIPLE for stop in stops]
        spectrum = torch.fft.rfftn(x, size, axes) * torch.fft.rfftn(kernel.to(x), size, axes)
        kept = [slice(0 if is_full else reach[axis], stops[axis]) for axis in axes]
        return torch.fft.irfftn(spectrum, size, axes)[(..., *kept)]

    def forward(self, u: Tensor) -> Tensor:
        for axis in range(-self.kernel.ndim, 0):
            u = mirror(u, axis, self.kernel.shape[axis] // 2, self.kernel.shape[axis] // 2)
        return self._convolve(u, self.kernel, is_full=False)

    def adjoint(self, v: Tensor) -> Tensor:
        v = self._convolve(v, self.kernel.flip(list(range(self.kernel.ndim))), is_full=True)
        for axis in range(-self.kernel.ndim, 0):
            v = mirror_adjoint(v, axis, self.kernel.shape[axis] // 2, self.kernel.shape[axis] // 2)
        return v


@runtime_checkable
class _Physics(Protocol):
    """DeepInverse's. Calling one adds noise."""

    def A(self, x: Tensor) -> Tensor: ...

    def A_adjoint(self, y: Tensor) -> Tensor: ...


@torch.no_grad()
def _norm_of(physics: _Physics, like: Tensor) -> float:
    u = _random_like(like, torch.Generator().manual_seed(0))
    for _ in range(_POWER_ITERATIONS):
        u = physics.A_adjoint(physics.A(u / u.norm()))
    return _NORM_SAFETY * float(u.norm()) ** 0.5


def as_operator(given: Any, like: Tensor | None = None) -> Any:
    """Return a user's operator as a `LinearMap`. A tensor is a kernel, and an array a measured one.

    A physics gets a norm only if there are images `like` its input.
    """
    if given is None:
        return None
    if isinstance(given, Tensor):
        return Blur(given)
    if isinstance(given, np.ndarray):
        return Blur.measured(given)
    if isinstance(given, _Physics):
        return Operator(given.A, given.A_adjoint, math.nan if like is None else _norm_of(given, like))
    if not callable(given):
        raise TypeError(_NO_OPERATOR)
    try:
        Operator(given, given.adjoint, given.norm)
    except AttributeError:
        raise TypeError(_NO_OPERATOR) from None
    return given


def for_steps(given: object, like: Tensor) -> LinearMap:
    """As a model's steps take it."""
    operator = as_operator(given, like)
    if isinstance(operator, Downsample):
        raise ValueError(_RESIZES)
    if isinstance(operator, Operator) and operator not in _checked and concrete(like):
        if operator(like).shape != like.shape:
            raise ValueError(_RESIZES)
        if fault := adjoint_fault(operator, like):  # only a warning, since a rough adjoint may be meant
            warnings.warn(fault, stacklevel=2)
        _checked.add(operator)
    return operator
