"""``torchvex inspect``."""

from argparse import Namespace
from pathlib import Path

from torchvex import io
from torchvex.cli.common import check_free, explain
from torchvex.inference.choice import choose
from torchvex.models.storage import resolve
from torchvex.report import parameter_table


def run(arguments: Namespace) -> None:
    model = resolve(arguments.model)
    print(f"{arguments.model}: {model.steps} steps, {sum(p.numel() for p in model.parameters())} parameters")
    print(parameter_table(model))
    if arguments.image:
        path = arguments.output or Path(f"{arguments.image.stem}-inspect.png")
        check_free(path, arguments.overwrite)
        picture = io.read(arguments.image)
        image = picture.images()[0]
        plan = choose(
            image, arguments.sigma, arguments.model, spacing=picture.steps() if "Z" in picture.axes else None
        )
        explain(plan, image, path, residual=True)
        print(f"{plan}\nWrote {path}")
