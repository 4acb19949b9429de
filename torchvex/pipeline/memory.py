"""How much of an image goes through a model at once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from torchvex.ops import filter_bank

CPU_SAMPLES = 3_000_000  # about half a gigabyte
CPU_SLAB = 250_000  # planes of a volume are faster a few at a time, in the cache
SUMMED = 140_000_000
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


@dataclass
class Budget:
    """The sizes that one attempt at the work may take."""

    samples: int  # in one pass of a model
    slab: int  # samples of a volume that a 2-D model gets at a time
    summed: int  # samples of a volume whose planes' results are summed in one array
    tile: int | None  # the size of a tile's core, if the user chose one
    has_run_out: bool = False

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Note it, and go on, if the device runs out of memory inside this block."""
        try:
            yield
        except torch.OutOfMemoryError:
            self.has_run_out = True


def free_bytes(device: torch.device) -> int:
    """Return a GPU's free memory, counting what PyTorch holds but does not use."""
    unclaimed, _ = torch.cuda.mem_get_info(device)
    return unclaimed + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def budget_for(device: torch.device, tile: int | None) -> Budget:
    if device.type != "cuda":
        return Budget(CPU_SAMPLES, CPU_SLAB, SUMMED, tile)
    free = free_bytes(device)
    samples = max(min(free // _GPU_BYTES_A_SAMPLE, _MOST_GPU_SAMPLES), _LEAST_SAMPLES)
    return Budget(samples, slab=samples, summed=free // 16, tile=tile)  # the sum takes a quarter


def streamed_samples(channels: int, sides: Sequence[int], has_map: bool) -> float:
    """Return the memory that a streamed volume takes, in the samples that a budget counts."""
    depth, height, width = sides
    voxels = depth * height * width
    if voxels <= filter_bank.STREAMED:
        return channels * voxels
    in_flight = min(_FIRST_PLANE_BYTES + _PLANE_BYTES * depth, _MOST_PLANE_BYTES) * height * width
    held = channels * voxels * (_VOXEL_BYTES_WITH_MAP if has_map else _VOXEL_BYTES)
    return (in_flight + held) / _STREAMED_BYTES_A_SAMPLE


def shrinking_budgets(device: torch.device, tile: int | None, samples: int) -> Iterator[Budget]:
    """Yield the device's budget for work on so many samples, and half of it after each failed `attempt`."""
    budget = budget_for(device, tile)
    yield budget
    while budget.has_run_out:
        samples = min(budget.samples, samples) // 2
        if samples < _LEAST_SAMPLES:
            raise MemoryError(
                "the device has no memory for even a small tile; free some, or use device='cpu'"
            )
        budget = Budget(samples, min(budget.slab, samples), budget.summed // 2, tile=None)
        yield budget
