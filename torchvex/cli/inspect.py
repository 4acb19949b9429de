"""``torchvex inspect``."""

from argparse import Namespace
from pathlib import Path

from torchvex import io
from torchvex.cli.common import check_free, explain, request_for
from torchvex.inference.pipeline import Pipeline
from torchvex.inference.planner import Planner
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
        job = Pipeline(Planner(arguments.model)).plan(request_for(picture, arguments.sigma))
        explain(job.plans[0], job.images[0], path, residual=True)
        print(f"{job.plans[0]}\nWrote {path}")
