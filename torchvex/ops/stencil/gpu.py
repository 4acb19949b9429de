"""Any formula as one Triton kernel, and two for its backward pass. `source` writes them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex.ops import gpu
from torchvex.ops.grid import Formula
from torchvex.ops.stencil import triton_source
from torchvex.ops.stencil.reference import Kind, Options, arrange, kinds_of

_BLOCK = 512


class _Launch(NamedTuple):
    variant: triton_source.Variant
    arguments: list[Tensor]
    sizes: tuple[int, ...]  # channels, depth, height, width
    programs: int


def _launch(options: Options, tensors: Sequence[Tensor]) -> _Launch:
    kinds = kinds_of(tensors)
    batch, channels, *space = tensors[0].shape
    blocks = gpu.pieces(tensors[0].numel() // (batch * channels), _BLOCK)
    return _Launch(
        variant=triton_source.Variant(options.formula, len(options.spacing), options.outputs, kinds),
        arguments=arrange(tensors, kinds),
        sizes=(channels, *(1, *space)[-3:]),
        programs=batch * channels * blocks,
    )


def forward(options: Options, *tensors: Tensor) -> list[Tensor]:
    launch = _launch(options, tensors)
    image = launch.arguments[0]
    outputs = [image.new_empty(image.shape) for _ in range(options.outputs)]
    kernel = triton_source.forward(launch.variant)[(launch.programs,)]
    with torch.cuda.device_of(image):
        kernel(*launch.arguments, *outputs, *launch.sizes, *map(float, options.spacing), _BLOCK)
    return outputs


def evaluate(formula: Formula, h: Sequence[float], *tensors: Tensor) -> Tensor:
    """A formula with one result, for other kernels."""
    return forward(Options(formula.__name__, tuple(h), 1), *tensors)[0]


def backward(options: Options, grads: Sequence[Tensor], *tensors: Tensor) -> list[Tensor]:
    launch = _launch(options, tensors)
    kernels = triton_source.backward(launch.variant)
    kinds = launch.variant.kinds
    image = launch.arguments[0]
    seeds = [grad.contiguous() for grad in grads]
    of_fields = [image.new_empty(image.shape) for kind in kinds if kind.is_field]
    number_count = len(kinds) - len(of_fields)
    shares = image.new_empty(kernels.share_count * image.numel())
    sums = image.new_empty(*image.shape[:2], launch.programs // image.shape[:2].numel(), number_count)
    with torch.cuda.device_of(image):
        buffers = *launch.arguments, *seeds, *of_fields, shares, sums
        kernels.share[(launch.programs,)](*buffers, *launch.sizes, *map(float, options.spacing), _BLOCK)
        if kernels.collect is not None:
            kernels.collect[(launch.programs,)](*of_fields, shares, *launch.sizes, _BLOCK)
    by_plane = (*image.shape[:2], *[1] * len(options.spacing))
    fields = iter(of_fields)
    # Copies, since an operator's results may not share memory.
    numbers = (total.reshape(by_plane).clone() for total in sums.sum(2).unbind(2))
    whole = [next(fields if kind.is_field else numbers) for kind in kinds]
    return [grad.sum_to_size(tensor.shape) for grad, tensor in zip(whole, tensors, strict=True)]


def samples(formula: str, dimensions: int, outputs: int, *flags: bool) -> list[tuple[Options, list[Tensor]]]:
    """`flags` has the fields of each argument's `Kind`."""
    space = (3, 5, 7)[-dimensions:]
    kinds = [Kind(*flags[start : start + 3]) for start in range(0, len(flags), 3)]
    pool = 0.5 + gpu.random(len(kinds), 2, 2, *space)
    tensors = []
    for values, kind in zip(pool, kinds, strict=True):
        shape = [1 + kind.by_image, 1 + kind.by_channel, *(space if kind.is_field else [1] * dimensions)]
        tensors.append(values[tuple(slice(length) for length in shape)].clone())
    return [(Options(formula, (1.0, 0.8, 2.0)[:dimensions], outputs), tensors)]
