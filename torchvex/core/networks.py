"""How to call a network that is not ours, and what a wrapped one really is."""

import inspect
import sys

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torchvex.ops.torch_private import uncompiled

_NAMES_OF_SIGMA = ("sigma", "noise_level", "std")


def undistributed(network: nn.Module) -> nn.Module:
    """Without what spreads a batch over devices or processes."""
    is_spread = isinstance(network, nn.DataParallel | DistributedDataParallel)
    return undistributed(network.module) if is_spread else network  # type: ignore[arg-type]


def unwrapped(network: nn.Module) -> nn.Module:
    """Without the wrappers that only change how it runs: the compiler's, DDP's and an average's."""
    inner = uncompiled(undistributed(network))
    if isinstance(inner, torch.optim.swa_utils.AveragedModel):
        inner = inner.module
    return network if inner is network else unwrapped(inner)


def is_lightning(network: nn.Module) -> bool:
    """Found out without importing Lightning, under either of its names."""
    loaded = filter(None, map(sys.modules.get, ("lightning.pytorch", "pytorch_lightning")))
    return any(isinstance(network, package.LightningModule) for package in loaded)


def _signature(network: nn.Module) -> inspect.Signature:
    forward = unwrapped(network).forward
    if not isinstance(forward, torch.ScriptMethod):
        return inspect.signature(forward)
    _, *arguments = forward.schema.arguments  # type: ignore[attr-defined]
    by_position = inspect.Parameter.POSITIONAL_OR_KEYWORD
    defaults = [None if one.has_default_value() else inspect.Parameter.empty for one in arguments]
    named = zip(arguments, defaults, strict=True)
    return inspect.Signature(
        [inspect.Parameter(one.name, by_position, default=value) for one, value in named]
    )


def _binds(network: nn.Module, count: int) -> bool:
    try:
        _signature(network).bind(*[None] * count)
    except TypeError:
        return False
    return True


def can_take_sigma(network: nn.Module) -> bool:
    return _binds(network, 2)


def asks_for_sigma(network: nn.Module) -> bool:
    """A second argument that is optional, and has another name, may mean something else."""
    if not _binds(network, 1):
        return True
    second = list(_signature(network).parameters)[1:2]
    return any(name in _NAMES_OF_SIGMA for name in second)


def can_take_spacing(network: nn.Module) -> bool:
    try:
        _signature(network).bind_partial(spacing=None)
    except TypeError:
        return False
    return True
