"""``torchvex export``."""

from argparse import Namespace

from torchvex.cli.common import check_free
from torchvex.inference.export import export
from torchvex.models.storage import resolve


def run(arguments: Namespace) -> None:
    check_free(arguments.output, arguments.overwrite)
    export(resolve(arguments.model), arguments.output, arguments.channels, arguments.volume)
    print(f"Wrote {arguments.output}, which takes x and one sigma per image")
