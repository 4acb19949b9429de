"""VexNet's steps in Triton, forward and backward. `common` explains the method and the buffers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvex.ops.filter_bank.gpu import backward_pass, forward_pass, weights
from torchvex.ops.filter_bank.gpu.geometry import geometry_of
from torchvex.ops.filter_bank.layout import Steps


def forward(steps: Steps, u: Tensor, sigma: Tensor, vector: Tensor, *earlier: Tensor) -> list[Tensor]:
    with torch.cuda.device_of(u):
        results, _ = forward_pass.run(steps, u, sigma, vector, earlier, keep=False)
    return results


def forward_keeping(steps: Steps, u: Tensor, sigma: Tensor, vector: Tensor, *earlier: Tensor) -> list[Tensor]:
    with torch.cuda.device_of(u):
        results, buffers = forward_pass.run(steps, u, sigma, vector, earlier, keep=True)
    return [*results, *buffers]


def empty_kept(steps: Steps, u: Tensor, sigma: Tensor, *rest: Tensor) -> list[Tensor]:
    return list(
        forward_pass.allocate(steps, geometry_of(steps, u), sigma, weights.empty(steps, u), keep=True)
    )


def backward(
    steps: Steps, grads: Sequence[Tensor], u: Tensor, sigma: Tensor, vector: Tensor, *rest: Tensor
) -> list[Tensor]:
    kept = forward_pass.Buffers(*rest[-len(forward_pass.Buffers._fields) :])
    with torch.cuda.device_of(u):
        return backward_pass.run(steps, grads, u, sigma, vector, kept)


def samples(
    dimensions: int, color: int, filters: int, hidden: int, context: int, has_map: int
) -> list[tuple[Steps, list[Tensor]]]:
    """Two steps with random weights, on noise of an odd size that spans several tiles."""
    steps = Steps(dimensions, bool(color), filters, hidden, context, "pw", (3, 4), (1, 2), 0, 2, pauses=True)
    generator = torch.Generator().manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")

    space = (3, 9, 131)[-dimensions:]
    u = noise(1, 3 if color else 1, *space)
    sigma = 0.5 + noise(1, 1, *(space if has_map else [1] * dimensions)).sigmoid()
    vector = 0.1 * noise(steps.parameter_count())
    for parameters in steps.split(vector):
        parameters.log_tau.sub_(2)  # short steps, which do not amplify rounding
    return [(steps, [u, sigma, vector])]
