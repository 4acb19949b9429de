"""``torchvex export``."""

from argparse import Namespace

from torch import nn

from torchvex._files import check_free
from torchvex.cli.shared import model_of
from torchvex.export import bioimageio
from torchvex.export.programs import export
from torchvex.models.storage import resolve


def run(arguments: Namespace) -> None:
    check_free(arguments.output, arguments.overwrite)
    given = model_of(arguments.model, arguments.network)
    model = given if isinstance(given, nn.Module) else resolve(arguments.model)
    options = arguments.output, arguments.channels, arguments.volume, arguments.overwrite
    print("Exporting. That can take a minute.", flush=True)
    if arguments.bioimageio:
        bioimageio.write(model, arguments.model, *options)
        print(f"Wrote {arguments.output}, which takes the image alone")
    else:
        export(model, *options)
        print(f"Wrote {arguments.output}, which takes x and one sigma per image")
