"""What the papers' models with an exponent map share."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from torchvex import _migrations
from torchvex.core.arguments import one_of
from torchvex.core.parameters import Value
from torchvex.core.unrolled import Unrolled


class PaperModel(Unrolled):
    """An `Unrolled` with one exponent map for all steps, and with constants that a fit leaves alone.

    Args:
        step: As for `Unrolled`.
        exponent: As for `Unrolled`.
        constants: By name, the values in those two that the equation needs as they are.
        also_learn: The names of those that are learned nevertheless.
        tied_exponent: As for `Unrolled`.
        **stack: Its other keywords.
    """

    def __init__(
        self,
        step: nn.Module,
        exponent: nn.Module | None,
        *,
        constants: dict[str, Value | None] | None = None,
        also_learn: Sequence[str] = (),
        tied_exponent: bool = True,
        **stack: Any,
    ) -> None:
        constants = constants or {}
        for name in also_learn:
            one_of(name, tuple(constants), "each of also_learn")
        for name, value in constants.items():
            if value is not None and name not in also_learn:
                value.make_constant()
        super().__init__(step, exponent, tied_exponent=tied_exponent, **stack)
        self.register_load_state_dict_pre_hook(_migrations.match_state_dict)
