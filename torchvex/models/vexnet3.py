"""`vexnet2`, with steps that diffuse between distant patches."""

from collections.abc import Callable, Sequence

from torchvex.core.unrolled import Unrolled
from torchvex.parts.non_local import NonLocal

_EARLY = 7  # layers; the patches can be matched only when most of the noise has gone
_BETWEEN = 2


def vexnet3(
    fitted_vexnet2: Callable[[], Unrolled], /, *, frozen: Sequence[str] = (), checkpoint: bool = False
) -> Unrolled:
    """When new it equals the fitted `vexnet2`.

    `frozen` may also name that model's layers: ``"early"`` for those before the first new step, and
    ``"late"`` for the others.
    """
    local = fitted_vexnet2().layers
    stages = {"early": local[:_EARLY], "late": local[_EARLY:]}
    for name, stage in stages.items():
        stage.requires_grad_(name not in frozen)
    layers = [
        *stages["early"],
        NonLocal(size=9, stride=6),
        *stages["late"][:_BETWEEN],
        NonLocal(size=5, stride=5),
        *stages["late"][_BETWEEN:],
    ]
    return Unrolled(layers, frozen=[name for name in frozen if name not in stages], checkpoint=checkpoint)
