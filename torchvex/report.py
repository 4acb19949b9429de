"""Plain-text tables."""

from collections.abc import Sequence
from typing import Any


def table(rows: Sequence[Sequence[Any]]) -> str:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(str(c).ljust(w) for c, w in zip(row, widths, strict=True)).rstrip() for row in rows
    )


def parameter_table(model: Any) -> str:
    """One row per step; per-channel values are averaged."""
    columns = {
        name: value.detach().reshape(len(value), -1).mean(1).tolist()
        for name, value in model.describe().items()
    }
    rows = [
        [step + 1, *(f"{v:.4g}" for v in values)]
        for step, values in enumerate(zip(*columns.values(), strict=True))
    ]
    return table([["step", *columns], *rows])
