"""Plain-text tables."""

import math
from collections.abc import Sequence

from torch import nn

from torchvex.core.unrolled import Unrolled


def table(rows: Sequence[Sequence[object]]) -> str:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(str(c).ljust(w) for c, w in zip(row, widths, strict=True)).rstrip() for row in rows
    )


def parameter_table(model: nn.Module) -> str:
    """One row per step; per-channel values are averaged. Empty if there are no physical parameters."""
    described = model.describe() if isinstance(model, Unrolled) else {}
    if not described:
        return ""
    columns = {
        name: value.detach().reshape(len(value), -1).mean(1).tolist() for name, value in described.items()
    }
    rows = [
        [step + 1, *("–" if math.isnan(v) else f"{v:.4g}" for v in values)]
        for step, values in enumerate(zip(*columns.values(), strict=True))
    ]
    return table([["step", *columns], *rows])
