"""``torchvex evaluate``."""

import json
import math
from argparse import Namespace

from torchvex import io
from torchvex.inference.evaluation import score
from torchvex.inference.placement import pick_device, placed
from torchvex.report import table


def _as_json(rows: list[dict[str, object]]) -> str:
    def finite(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps([{key: finite(value) for key, value in row.items()} for row in rows], indent=2)


def _as_table(rows: list[dict[str, object]]) -> str:
    cells = [
        [f"{value:.4g}" if isinstance(value, float) else value for value in row.values()] for row in rows
    ]
    return table([list(rows[0]), *cells])


def run(arguments: Namespace) -> None:
    if not all(0 < sigma < math.inf for sigma in arguments.sigma):
        raise ValueError(f"each --sigma must be positive, not {arguments.sigma}")
    device = pick_device(arguments.device)
    models = {name: placed(name, device) for name in arguments.models}
    images = [x for path in io.find(arguments.data) for x in io.unit_range(io.read(path))]
    rows: list[dict[str, object]] = []
    for name, model in models.items():
        size = sum(parameter.numel() for parameter in model.parameters())
        for sigma in arguments.sigma:
            scores = score(model, images, sigma / 255, arguments.noise, arguments.batch_size, device)
            rows.append({"model": name, "sigma": sigma, "images": len(images), "parameters": size, **scores})
    print(_as_json(rows) if arguments.json else _as_table(rows))
