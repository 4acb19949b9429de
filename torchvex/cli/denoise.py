"""``torchvex denoise``: `denoise_file` for each input."""

import uuid
import warnings
from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchvex import io
from torchvex._files import finish_killed
from torchvex.api.files import FileWarning, check_done, denoise_file, figure_path, result_dtype
from torchvex.cli import EXPECTED, complain, warn
from torchvex.cli.shared import model_of
from torchvex.io import destinations
from torchvex.pipeline.job import Settings

_NOT_PASSED_ON = ("command", "inputs", "output", "format", "network", "skip_existing")


@dataclass
class _Summary:
    """What became of the inputs."""

    written: int = 0
    skipped: int = 0
    warned: list[Path] = field(default_factory=list)
    failed: list[Path] = field(default_factory=list)

    def __str__(self) -> str:
        counts = [f"{self.written} written", f"{len(self.warned)} with warnings"]
        if self.skipped:
            counts.append(f"{self.skipped} skipped since the result exists")
        if self.failed:
            counts.append(f"{len(self.failed)} failed")
        warned = [f"  warnings: {path}" for path in self.warned]
        failed = [f"  failed: {path}" for path in self.failed]
        return "\n".join([f"Summary: {', '.join(counts)}", *warned, *failed])


def _options(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords for `denoise_file`. The model is loaded once, and a bad option is refused once."""
    model = model_of(arguments.model, arguments.network)
    settings = Settings.create(model, arguments.noise, arguments.device, arguments.strength)
    result_dtype(arguments.dtype)
    if arguments.mask:
        io.read(arguments.mask)
    options = {name: value for name, value in vars(arguments).items() if name not in _NOT_PASSED_ON}
    return options | {"model": settings.model, "progress": True, "run_id": uuid.uuid4().hex}


def run(arguments: Namespace) -> int:
    pairs = destinations.pairs(arguments.inputs, arguments.output, arguments.format)
    options = _options(arguments)
    for folder in {target.resolve().parent for _, target in pairs}:
        finish_killed(folder)
    summary = _Summary()
    read_with: dict[Path, Path] = {}  # files that were read as a part of another
    warnings.simplefilter("ignore", FileWarning)  # they are printed below, after their file's line
    for source, target in tqdm(pairs, unit="file", disable=None if len(pairs) > 1 else True):
        if first := read_with.get(source.path.resolve()):
            tqdm.write(f"{source.path}: a part of {first}, whose result holds it too")
            continue
        try:
            # An input is not its own result, and is refused below.
            if arguments.skip_existing and target.exists() and target.resolve() != source.path.resolve():
                read_with |= dict.fromkeys(check_done(source, target, options), source.path)
                summary.skipped += 1
                continue
            for kind in ("report", "compare"):
                # A figure without its result is left from a run that was cut short.
                if arguments.skip_existing and options[kind] and not target.exists():
                    figure_path(target, kind).unlink(missing_ok=True)
            result = denoise_file(source, target, **options)
        except EXPECTED as error:
            complain(error)
            summary.failed.append(source.path)
            continue
        read_with |= dict.fromkeys(result._members, source.path)
        for line in str(result).splitlines():
            tqdm.write(f"{source.path} -> {target}: {line}")
        for problem in result.problems:
            warn(problem)
        summary.written += 1
        if result.problems:
            summary.warned.append(source.path)
    if len(pairs) > 1 or summary.skipped:
        print(summary)
    return 1 if summary.failed else 0
