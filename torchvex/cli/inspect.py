"""``torchvex inspect``."""

import json
from argparse import Namespace
from pathlib import Path

from torchvex import io
from torchvex._files import check_free
from torchvex.api import pictures, provenance
from torchvex.core.spec import ModelSpec
from torchvex.core.unrolled import Unrolled
from torchvex.io.sources import only_source
from torchvex.models import intervals
from torchvex.models.module_spec import spec_of
from torchvex.models.registry import is_model, weights_called
from torchvex.models.storage import resolve
from torchvex.noise.kinds import Auto
from torchvex.pipeline.job import Settings
from torchvex.pipeline.planning import plan
from torchvex.report import parameter_table


def _purpose(spec: ModelSpec) -> str:
    shapes = " and ".join({2: "images", 3: "volumes"}[count] for count in spec.dimensions)
    channels = " in colour" if spec.color else f" of {spec.channels} channels" if spec.channels else ""
    return f"For {shapes}{channels}, and {'any' if spec.noise == Auto() else spec.noise.name} noise"


def _print_record(path: Path) -> None:
    record = io.read_record(only_source(path).path)
    if record is None:
        raise ValueError(
            f"{path} has no record, so it is no result of torchvex, or another program saved it since"
        )
    print(json.dumps(record, indent=2))
    print(f"\nFor the methods of a paper: {provenance.methods_sentence(record)}")


def _is_a_result(name: str) -> bool:
    path = Path(name)
    if is_model(name) or weights_called(name):
        return False
    return path.is_dir() or (path.exists() and io.format_of(path) is not None)


def run(arguments: Namespace) -> None:
    if _is_a_result(arguments.model):
        _print_record(Path(arguments.model))
        return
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
