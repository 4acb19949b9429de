"""What a GPU can give a Triton kernel."""

from functools import cache
from typing import Any, NamedTuple

import torch

from torchvex.ops.torch_private import constant_result

OLDEST = 75  # the first capability with all the instructions that the kernels hold
ROOMY = 99 * 1024  # bytes of shared memory; every card since capability 80 has at least that


class Card(NamedTuple):
    capability: int  # 0 where it is not NVIDIA's
    shared_memory: int  # bytes, for one program


_IMAGINARY = Card(90, 227 * 1024)  # for Triton's interpreter, and for tensors without data


@cache
def of(device: torch.device) -> Card:
    if device.type != "cuda" or not torch.cuda.is_available():
        return _IMAGINARY
    properties: Any = torch.cuda.get_device_properties(device)
    if torch.version.hip is not None:
        return Card(0, 0)
    return Card(10 * properties.major + properties.minor, properties.shared_memory_per_block_optin)


@constant_result
def obstacle(device: torch.device) -> str:
    """Why no kernel can run there; empty if they can."""
    capability = of(device).capability
    if capability == 0:
        return "the kernels hold NVIDIA's instructions"
    return f"the kernels need compute capability {OLDEST / 10}" if capability < OLDEST else ""


@constant_result
def is_roomy(device: torch.device) -> bool:
    return of(device).shared_memory >= ROOMY
