"""What the Triton kernels share."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchvex.ops.backends import INTERPRETED

# The interpreter cannot run the GPU's approximate instructions, which are good to about 10⁻⁶.
_EXACT = tl.constexpr(INTERPRETED)
_LN_2 = tl.constexpr(0.6931471805599453)


@triton.jit
def _instruction(TEXT: tl.constexpr, x: tl.tensor) -> tl.tensor:
    return tl.inline_asm_elementwise(TEXT, "=f,f", [x], tl.float32, True, 1)


@triton.jit
def log(x: tl.tensor) -> tl.tensor:
    if _EXACT:
        return tl.log(x)
    else:
        return _LN_2 * _instruction("lg2.approx.ftz.f32 $0, $1;", x)


@triton.jit
def exp(x: tl.tensor) -> tl.tensor:
    if _EXACT:
        return tl.exp(x)
    else:
        return _instruction("ex2.approx.ftz.f32 $0, $1;", x * (1 / _LN_2))


@triton.jit
def inverse(x: tl.tensor) -> tl.tensor:
    if _EXACT:
        return 1 / x
    else:
        return _instruction("rcp.approx.ftz.f32 $0, $1;", x)


@triton.jit
def sigmoid(x: tl.tensor) -> tl.tensor:
    """On a GPU, good to 5·10⁻⁴: as good as the half-precision products that feed it."""
    if _EXACT:
        return 1 / (1 + tl.exp(tl.minimum(-x, 80.0)))
    else:
        return 0.5 + 0.5 * _instruction("tanh.approx.f32 $0, $1;", 0.5 * x)


@triton.jit
def reflect(i: tl.tensor, n: tl.tensor) -> tl.tensor:
    """The pixel that half-sample mirroring puts at position `i`, however far outside that is."""
    i = tl.where(i < 0, -1 - i, i) % (2 * n)
    return tl.where(i < n, i, 2 * n - 1 - i)


@triton.jit
def coordinates(at: tl.tensor, height: tl.tensor, width: tl.tensor) -> tuple:
    """(z, y, x) of positions in a plane."""
    row = at // width
    return row // height, row % height, at % width


@triton.jit
def of_channel(values: tl.tensor, plane: tl.tensor, count: tl.tensor) -> tl.tensor:
    """A plane's own among `count` numbers, which are one for each channel, or one for all."""
    return tl.load(values + plane % count)


def pieces(length: int, piece: int) -> int:
    return (length + piece - 1) // piece


def random(*shape: int) -> Tensor:
    """Seeded numbers from 0 to 1, for a kernel's trial."""
    generator = torch.Generator().manual_seed(math.prod(shape))
    return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
