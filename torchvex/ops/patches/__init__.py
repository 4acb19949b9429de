"""Groups of alike patches: the `SEARCH` for them, and the `EXCHANGE` among the members of each."""

from collections.abc import Sequence

from torchvex.ops.dispatch import Operation
from torchvex.ops.kernel import Inputs, Kernel
from torchvex.ops.patches import reference
from torchvex.ops.patches.groups import Groups


def _search_shapes(groups: Groups, inputs: Inputs) -> list[Sequence[int]]:
    batch, _, height, width = inputs[0].shape
    return [(batch, groups.leaders(height), groups.leaders(width), groups.members + 1)]


def _two(groups: Groups) -> int:
    return 2


def _exchange_shapes(groups: Groups, inputs: Inputs) -> list[Sequence[int]]:
    noisy, _, keys = inputs[:3]
    return [noisy.shape, (keys.shape[0], 2, *keys.shape[2:])]


SEARCH = Operation(
    "patch_search",
    Groups,
    reference.search,
    {"numba": Kernel("patches.cpu_search", is_discrete=True)},
    shapes=_search_shapes,
)
EXCHANGE = Operation(
    "patch_exchange",
    Groups,
    reference.exchange,
    {"numba": Kernel("patches.cpu", "patches.cpu_backward")},
    count=_two,
    shapes=_exchange_shapes,
)
