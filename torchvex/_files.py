"""Writes that either finish or leave nothing, and imports that name their extra."""

import importlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a place to write a file or a folder, which becomes `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".torchvex-", dir=path.parent) as folder:
        temporary = Path(folder, path.name)
        yield temporary
        if temporary.is_dir() and path.is_dir():
            shutil.move(path, f"{temporary}.old")  # a folder cannot be replaced in one step
        os.replace(temporary, path)


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'{module} is missing; install the `{extra}` extra: pip install ".[{extra}]"'
        ) from None
