"""How many layers a stack runs."""

import warnings
from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from torchvex.core.unrolled import Unrolled


class _Default(int):
    """It can be told from the same number, given on purpose."""


USUAL: int = _Default(5)


def keep_stored_length(model: "Unrolled", state: dict[str, Tensor], prefix: str, *rest: object) -> None:
    """A list of steps once ran `USUAL` layers, whatever its length. Weights that show this were fitted so."""
    start = f"{prefix}exponents."
    stored = {key.removeprefix(start).partition(".")[0] for key in state if key.startswith(start)}
    if len(stored) == len(model.exponents) or len(stored) != model._updates(USUAL) or not stored:
        return
    warnings.warn(
        f"this state dict is of a model that ran {USUAL} steps, so this one now does too; "
        f"build it with steps={USUAL}",
        stacklevel=1,
    )
    model._resize(int(USUAL))
