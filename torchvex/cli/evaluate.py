"""``torchvex evaluate``."""

import json
import math
from argparse import Namespace

from torchvex import io
from torchvex.inference.choice import pick_device, placed
from torchvex.inference.evaluation import score
from torchvex.report import table


def run(arguments: Namespace) -> None:
    if not all(0 < sigma < math.inf for sigma in arguments.sigma):
        raise ValueError(f"each --sigma must be positive, not {arguments.sigma}")
    device = pick_device(arguments.device)
    models = {name: placed(name, device) for name in arguments.models}
    images = [x for path in io.find(arguments.data) for x in io.unit_range(io.read(path))]
    rows = [
        {
            "model": name,
            "sigma": sigma,
            "images": len(images),
            "parameters": sum(p.numel() for p in model.parameters()),
        }
        | score(model, images, sigma / 255, arguments.noise, arguments.batch_size, device)
        for name, model in models.items()
        for sigma in arguments.sigma
    ]
    if arguments.json:
        print(
            json.dumps(
                [
                    {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
                    for row in rows
                ],
                indent=2,
            )
        )
    else:
        print(
            table(
                [
                    list(rows[0]),
                    *([f"{v:.4g}" if isinstance(v, float) else v for v in row.values()] for row in rows),
                ]
            )
        )
