"""How much of an image goes through a model at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch

from torchvex.inference.plan import Runner
from torchvex.ops import bank, switch

CPU_SAMPLES = 3_000_000  # about half a gigabyte
CPU_SLAB = 250_000  # planes of a volume are faster a few at a time, in the cache
SUMMED = 140_000_000  # samples of a volume whose planes are summed in one float32 array
_GPU_BYTES_A_SAMPLE = 400  # twice what the kernels need; if a model needs more, the budget shrinks
_MOST_GPU_SAMPLES = 2**27  # more would not be faster
_LEAST_SAMPLES = 4096
# Bytes that `vexnet2-3d` takes when it streams: for each pixel of a plane, and for each voxel.
_FIRST_PLANE_BYTES = 1200
_PLANE_BYTES = 90
_MOST_PLANE_BYTES = 7200
_VOXEL_BYTES = 14
_VOXEL_BYTES_WITH_MAP = 26
_STREAMED_BYTES_A_SAMPLE = 305  # so 0.9 GB in all, since a volume's overlap is dear
Result = TypeVar("Result")


@dataclass(frozen=True)
class Budget:
    samples: int  # in one pass of a model
    slab: int  # samples of a volume that a 2-D model gets at a time
    summed: int
    tile: int | None  # the size of a tile's core, if the user chose one

    def shrunk(self, failed: int) -> Self:
        """Half of what was allowed, or of the `failed` number of samples if that is less."""
        samples = min(self.samples, failed) // 2
        return replace(
            self, samples=samples, slab=min(self.slab, samples), summed=self.summed // 2, tile=None
        )


def free_bytes(device: torch.device) -> int:
    """On a GPU, counting what PyTorch holds but does not use."""
    unclaimed, _ = torch.cuda.mem_get_info(device)
    return unclaimed + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def budget_for(device: torch.device, tile: int | None) -> Budget:
    if device.type != "cuda":
        return Budget(CPU_SAMPLES, CPU_SLAB, SUMMED, tile)
    free = free_bytes(device)
    samples = max(min(free // _GPU_BYTES_A_SAMPLE, _MOST_GPU_SAMPLES), _LEAST_SAMPLES)
    return Budget(samples, slab=samples, summed=free // 16, tile=tile)  # the sum takes a quarter


def streams(runner: Runner) -> bool:
    """Whether the model takes a large volume a few planes at a time."""
    has_kernels = runner.device.type == "cpu" and switch.current() != "reference"
    return runner.streams and has_kernels


def streamed_samples(channels: int, sides: Sequence[int], has_map: bool) -> float:
    """What such a volume costs, in the samples that a budget counts."""
    depth, height, width = sides
    voxels = depth * height * width
    if voxels <= bank.STREAMED:
        return channels * voxels
    in_flight = min(_FIRST_PLANE_BYTES + _PLANE_BYTES * depth, _MOST_PLANE_BYTES) * height * width
    held = channels * voxels * (_VOXEL_BYTES_WITH_MAP if has_map else _VOXEL_BYTES)
    return (in_flight + held) / _STREAMED_BYTES_A_SAMPLE


def within_memory(work: Callable[[Budget], Result], budget: Budget, samples: int) -> Result:
    """Do `work` on this many samples; and again on a smaller budget, if the device runs out of memory."""
    while True:
        try:
            return work(budget)
        except torch.OutOfMemoryError:
            budget = budget.shrunk(samples)  # the next try starts outside, where the tensors have been freed
        if budget.samples < _LEAST_SAMPLES:
            raise MemoryError(
                "the device has no memory for even a small tile; free some, or use device='cpu'"
            )
