"""How to call a network that is not ours."""

import inspect

from torch import nn

_NAMES_OF_SIGMA = ("sigma", "noise_level", "std")


def _binds(network: nn.Module, count: int) -> bool:
    try:
        inspect.signature(network.forward).bind(*[None] * count)
    except TypeError:
        return False
    return True


def can_take_sigma(network: nn.Module) -> bool:
    return _binds(network, 2)


def asks_for_sigma(network: nn.Module) -> bool:
    """A second argument that is optional, and has another name, may mean something else."""
    if not _binds(network, 1):
        return True
    second = list(inspect.signature(network.forward).parameters)[1:2]
    return any(name in _NAMES_OF_SIGMA for name in second)
