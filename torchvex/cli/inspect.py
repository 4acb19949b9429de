"""``torchvex inspect``."""

from argparse import Namespace
from pathlib import Path

from torchvex import io
from torchvex._files import check_free
from torchvex.api import pictures
from torchvex.core.spec import ModelSpec
from torchvex.core.unrolled import Unrolled
from torchvex.models import intervals
from torchvex.models.module_spec import spec_of
from torchvex.models.storage import resolve
from torchvex.noise.kinds import Auto
from torchvex.pipeline.job import Settings
from torchvex.pipeline.planning import plan
from torchvex.report import parameter_table


def _purpose(spec: ModelSpec) -> str:
    shapes = " and ".join({2: "images", 3: "volumes"}[count] for count in spec.dimensions)
    channels = " in colour" if spec.color else f" of {spec.channels} channels" if spec.channels else ""
    return f"For {shapes}{channels}, and {'any' if spec.noise == Auto() else spec.noise.name} noise"


def run(arguments: Namespace) -> None:
    model = resolve(arguments.model)
    steps = f"{model._depth()} steps, " if isinstance(model, Unrolled) else ""
    print(f"{arguments.model}: {steps}{sum(p.numel() for p in model.parameters())} parameters")
    print(_purpose(spec_of(model)))
    print(parameter_table(model))
    if measured := intervals.attached_to(model):
        print(measured)
    if arguments.image:
        from torchvex import plotting
        from torchvex.api import compare_figure

        path = arguments.output or Path(f"{arguments.image.stem}-inspect.png")
        check_free(path, arguments.overwrite)
        picture = io.read(arguments.image)
        job = plan(pictures.request(picture, arguments.sigma), Settings.create(arguments.model))
        plotting.write(compare_figure.draw(job, residual=True), path, arguments.overwrite)
        print(f"{job.plans[0]}\nWrote {path}")
