"""``torchvex export``."""

from argparse import Namespace

from torchvex._files import check_free
from torchvex.inference.export import export
from torchvex.models.storage import resolve


def run(arguments: Namespace) -> None:
    check_free(arguments.output, arguments.overwrite)
    model = resolve(arguments.model)
    export(model, arguments.output, arguments.channels, arguments.volume, arguments.overwrite)
    print(f"Wrote {arguments.output}, which takes x and one sigma per image")
