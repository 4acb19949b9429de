"""The names by which `describe` shows a model's parameters, and `freeze` finds them."""

from collections import defaultdict
from collections.abc import Sequence

from torch import Tensor, nn

from torchvex.core.parameters import Value
from torchvex.core.part import Part, parts_in


def physical(part: nn.Module) -> dict[str, Tensor]:
    """The values inside `part` by their attributes' names, and those that it derives from them."""
    values: dict[str, Tensor] = {}
    for name, child in part.named_children():
        values.update({name: child()} if isinstance(child, Value) else physical(child))
    if isinstance(part, Part):
        values.update(part.derived())
    return values


def _holders(model: nn.Module) -> dict[str, list[Tensor]]:
    """For each name, the parameters from which it is learned."""
    found: dict[str, list[Tensor]] = defaultdict(list)
    for path, module in model.named_modules():
        if isinstance(module, Value):
            found[path.rpartition(".")[2]].append(module.raw)
    for part in parts_in(model):
        for name, (share, _) in part.shares().items():
            found[name].append(share.raw)
        for name, parameters in part.holders().items():
            found[name].extend(parameters)
    return found


def freeze(model: nn.Module, names: Sequence[str]) -> None:
    holders = _holders(model) if names else {}
    for name in names:
        if name not in holders:
            raise ValueError(f"there is no parameter {name!r} to freeze; choose from {', '.join(holders)}")
    for name in names:
        for parameter in holders[name]:
            parameter.requires_grad_(False)
        for part in parts_in(model):
            if name in (shares := part.shares()):
                share, whole = shares[name]
                share.hold(whole)


def free_values(model: nn.Module) -> list[str]:
    """The paths of the values that lie clear of their bounds."""
    return [
        path for path, value in model.named_modules() if isinstance(value, Value) and not value.is_at_bound()
    ]


def hold_loaded_values(model: nn.Module, incompatible_keys: object) -> None:
    """After a state dict is loaded, a frozen share stays at the value that it has there."""
    for part in parts_in(model):
        for share, whole in part.shares().values():
            if share.frozen:
                share.hold(whole)
