"""The command line. Nothing heavy is imported until a command runs, so that help is instant."""

import argparse
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import NoReturn

import torchvex

_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_DEVICE_HELP = "cpu, cuda, cuda:1, … (default: the GPU if there is one)"
_NETWORK_HELP = "package.Class, if the file holds a network of your own"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see `{self.prog} --help`\n")


class _Noises(list[str]):
    """The kinds that help lists without importing PyTorch. Any name that is registered is accepted."""

    def __contains__(self, name: object) -> bool:
        from torchvex.noise import names

        return isinstance(name, str) and names.is_known(name)


def _count(text: str) -> int:
    if not 1 <= float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(float(text))


def _describe_data(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--sigma", type=float, help="the noise level in the file's own units (default: estimated)"
    )
    command.add_argument(
        "--noise",
        choices=_Noises(["auto", "white", "poisson", "camera", "correlated", "speckle", "rician", "gamma"]),
        default="auto",
        help="or a plugin's kind; rician also removes the bias of a magnitude image",
    )
    command.add_argument("--axes", help="a letter per axis, such as TZYX: C channels, S colour, T time")
    command.add_argument("--spacing", type=float, nargs="+", help="voxel size as Z Y X (default: the file's)")
    command.add_argument("--temporal", action="store_true", help="--joint, along time")
    command.add_argument(
        "--joint",
        action=argparse.BooleanOptionalAction,
        help="take the frames or channels together, or all apart (default: together where that wins)",
    )
    command.add_argument("--mask", type=Path, metavar="FILE", help="work only where this image is not 0")
    command.add_argument(
        "--max-pixels", type=_count, default=10**9, help="refuse larger files (default: 1e9)"
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchvex", description="Denoise with variable-exponent diffusion.")
    parser.add_argument("--version", action="version", version=f"torchvex {torchvex.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    model_help = "a model's name, or a .safetensors file"

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    demo = command("demo", "train a model on generated scenes and denoise a photograph")
    demo.add_argument("--data", type=Path, help="train on this folder of clean images instead")
    demo.add_argument("--out", type=Path, default=Path("demo"), help="folder for the figure and the model")
    demo.add_argument("--steps", type=_count, default=400, help="training steps (default: 400)")

    command("fit", "train or fine-tune a model; see `torchvex fit --help`")

    evaluate = command(
        "evaluate", "score models on clean images with added noise, on real pairs, or on repeats"
    )
    evaluate.add_argument("--device", help=_DEVICE_HELP)
    evaluate.add_argument("--batch-size", type=_count, default=4, help="images run together (default: 4)")
    evaluate.add_argument("models", nargs="+", metavar="MODEL", help=f"{model_help}, or auto")
    evaluate.add_argument("--data", type=Path, help="a folder of clean images, to add noise to")
    evaluate.add_argument("--noisy", type=Path, help="a folder of real noisy images, instead")
    evaluate.add_argument("--clean", type=Path, help="the folder of their clean partners")
    evaluate.add_argument(
        "--repeats", type=Path, help="a folder of repeated noisy exposures, with no clean ones"
    )
    evaluate.add_argument("--network", metavar="CLASS", help=_NETWORK_HELP)
    evaluate.add_argument(
        "--sigma",
        type=float,
        nargs="+",
        default=[25.0],
        help="out of 255, not in the files' units: the levels of simulated noise",
    )
    evaluate.add_argument(
        "--noise",
        choices=_Noises(["gaussian", "gamma"]),
        default="gaussian",
        metavar="KIND",
        help="to simulate: white (default), poisson, correlated, …; gamma multiplies, with SIGMA/255",
    )
    evaluate.add_argument("--json", action="store_true", help="print JSON instead of a table")

    denoise = command("denoise", "denoise image files or folders")
    denoise.add_argument("--device", help=_DEVICE_HELP)
    denoise.add_argument(
        "--batch-size", type=_count, help="a file's images run together (default: all that fit)"
    )
    denoise.add_argument("inputs", type=Path, nargs="+", metavar="INPUT")
    denoise.add_argument("-o", "--output", type=Path, required=True, help="a file, or a folder for several")
    denoise.add_argument("--model", help=f"{model_help} (default: chosen for the image and its noise)")
    denoise.add_argument("--network", metavar="CLASS", help=_NETWORK_HELP)
    _describe_data(denoise)
    denoise.add_argument("--strength", type=float, default=1.0, help="multiplies the noise level")
    denoise.add_argument(
        "--preserve",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="keep the brightness of isolated peaks, such as faint spots (default: yes)",
    )
    denoise.add_argument("--format", metavar="EXT", help="of the results, such as tif (default: each file's)")
    denoise.add_argument("--dtype", help="of the result, such as float32 (default: the file's)")
    denoise.add_argument("--tile", type=_count, help="the size of a tile's core (default: automatic)")
    denoise.add_argument(
        "--compare",
        action="store_true",
        help="also plot before, after and p(x); VexNet's p(x) does not show how much is smoothed",
    )
    denoise.add_argument(
        "--report", action="store_true", help="also plot what was removed, as RESULT.report.png"
    )
    existing = denoise.add_mutually_exclusive_group()
    existing.add_argument("--overwrite", action="store_true", help="replace files that exist")
    existing.add_argument(
        "--skip-existing", action="store_true", help="pass over inputs that were done with these settings"
    )

    assess = command("assess", "check any denoiser's result for lost signal; exit 1 if there are problems")
    assess.add_argument("noisy", type=Path, metavar="NOISY", help="the denoiser's input")
    assess.add_argument("result", type=Path, metavar="RESULT", help="its output")
    assess.add_argument("-o", "--output", type=Path, metavar="FIGURE", help="plot it, as .png, .pdf or .svg")
    _describe_data(assess)
    assess.add_argument("--device", help=_DEVICE_HELP)
    assess.add_argument("--overwrite", action="store_true", help="replace the figure if it exists")

    inspect = command(
        "inspect", "print how a result was made; or a model's parameters, and plot what it does to an image"
    )
    inspect.add_argument("model", metavar="MODEL", help=f"{model_help}; or a result of denoise")
    inspect.add_argument("image", type=Path, nargs="?", metavar="IMAGE", help="a noisy image")
    inspect.add_argument(
        "--sigma", type=float, help="its noise level in the file's own units (default: estimated)"
    )
    inspect.add_argument(
        "-o", "--output", type=Path, help="the figure (default: IMAGE's name + -inspect.png, here)"
    )
    inspect.add_argument("--overwrite", action="store_true", help="replace the figure if it exists")

    export = command("export", "write a model as ONNX, torch.export or BioImage.IO, for any image size")
    export.add_argument("model", metavar="MODEL", help=model_help)
    export.add_argument("-o", "--output", type=Path, required=True, help="a .onnx, .pt2 or .zip file")
    export.add_argument("--bioimageio", action="store_true", help="write a .zip for deepImageJ and ilastik")
    export.add_argument("--network", metavar="CLASS", help=_NETWORK_HELP)
    export.add_argument("--channels", type=_count, help="channels of the input (default: the model's, or 1)")
    export.add_argument("--volume", action="store_true", help="take (B, C, D, H, W)")
    export.add_argument("--overwrite", action="store_true", help="replace the file if it exists")

    doctor = command("doctor", "print the versions and the device, and check each kernel; for a bug report")
    doctor.add_argument("--device", help=_DEVICE_HELP)
    doctor.add_argument(
        "--gradients", action="store_true", help="check those too, as it always does on a GPU"
    )
    return parser


# Faults of the input. Anything else is a bug, and keeps its traceback.
EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError)


def complain(error: Exception) -> None:
    """Print the error on one line, after its notes, which name the files."""
    message = ": ".join([*vars(error).get("__notes__", []), str(error)])
    print("error:", " ".join(message.split()), file=sys.stderr)


def warn(message: object, *where: object, **more: object) -> None:
    print("warning:", " ".join(str(message).split()), file=sys.stderr)


def _fit(words: list[str]) -> int:
    if {"-h", "--help"} & set(words):
        print(Path(__file__).with_name("fit.txt").read_text(encoding="utf-8"), end="")
        raise SystemExit(0)
    from torchvex.training.fit import fit

    fit(["--help" if word == "--help-all" else word for word in words])
    return 0


@contextmanager
def _few_collections() -> Iterator[None]:
    """Collect garbage rarely. Most of what a command makes is modules, which hold none."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.freeze()  # so that the end of the process does not search them either


def main(argv: list[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # σ must not fail a file that has been written
    try:
        with warnings.catch_warnings(), _few_collections() if argv is None else nullcontext():
            warnings.showwarning = warn
            if words[:1] == ["fit"]:
                return _fit(words[1:])
            arguments = _parser().parse_args(words)
            return importlib.import_module(f"torchvex.cli.{arguments.command}").run(arguments) or 0
    except EXPECTED as error:
        if os.environ.get("TORCHVEX_DEBUG"):
            raise
        complain(error)
        return 1
    except KeyboardInterrupt:
        return 130
