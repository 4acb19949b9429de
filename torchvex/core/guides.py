"""Computing a layer's maps from its image, or from a guide with any number of channels."""

from dataclasses import replace

from torch import Tensor, nn

from torchvex.core.arguments import matching
from torchvex.core.state import State


def with_guide(state: State, guide: Tensor, fixed_channels: int | None) -> State:
    """Return the state with a user's guide. `fixed_channels` is their number in a model that has one."""
    f = state.f
    if isinstance(guide, Tensor) and guide.is_complex():
        raise TypeError("a real image needs a real guide; pass the guide's modulus")
    if not isinstance(guide, Tensor) or guide.ndim != f.ndim or guide.shape[1] in (1, f.shape[1]):
        return replace(state, guide=matching(guide, f, "guide").expand_as(f))
    if fixed_channels is not None:
        raise ValueError(
            f"this model has values for each of {fixed_channels} channels; its guide needs as many, or 1"
        )
    like = f[:, :1].expand(-1, guide.shape[1], *f.shape[2:])
    other = matching(guide, like, "guide").expand_as(like)
    return replace(state, guide=other.mean(1, keepdim=True).expand_as(f), _other_guide=other)


def with_maps(state: State, exponent: nn.Module) -> State:
    """Return the state with the maps that `exponent` computes.

    A guide with other channels gives maps for each of those. The lowest, which keeps most, holds for all.
    """
    guide = state._other_guide
    if guide is None:
        return _with_result(state, exponent(state))
    of_guide = replace(state, u=guide, f=guide, guide=guide, gain=state.gain.mean(1, keepdim=True), maps={})
    found = _with_result(of_guide, exponent(of_guide))
    lowest = {name: values.amin(1, keepdim=True) for name, values in found.maps.items()}
    return replace(state, maps=state.maps | lowest, _carries=found._carries)


def _with_result(state: State, found: Tensor | State) -> State:
    if isinstance(found, State):
        return found
    return replace(state, maps={**state.maps, "p": matching(found, state.u, "the exponent map")})
