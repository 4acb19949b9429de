"""Writes that either finish or leave nothing, and imports that name their extra."""

import importlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


def _flush(path: Path) -> None:
    """A full disk may show only now."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file() and os.access(file, os.W_OK):
            with file.open("ab") as handle:
                os.fsync(handle.fileno())


def _copy_rights(old: Path, new: Path) -> None:
    if sys.platform != "win32":
        with suppress(PermissionError):  # only root may give a file away
            os.chown(new, old.stat().st_uid, old.stat().st_gid)
    shutil.copymode(old, new)


def _swap(new: Path, old: Path) -> None:
    """A folder cannot be replaced in one step. The old one waits beside it, where no clean-up reaches."""
    aside = old.with_name(f"{old.name}.old-{new.parent.name[-8:]}")
    try:
        os.replace(old, aside)
        os.replace(new, old)
    except BaseException:
        if not old.exists():
            os.rename(aside, old)
        raise
    shutil.rmtree(aside, ignore_errors=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a place to write a file or a folder, which becomes `path` only if the block succeeds.

    What it replaces keeps its mode and its owner. If `path` is a link, its target is replaced.
    """
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        prefix=".torchvex-", dir=target.parent, ignore_cleanup_errors=True
    ) as folder:
        temporary = Path(folder, path.name)
        yield temporary
        _flush(temporary)
        if target.exists() and target.is_dir() == temporary.is_dir():
            _copy_rights(target, temporary)
        if temporary.is_dir() and target.is_dir():
            _swap(temporary, target)
        else:
            os.replace(temporary, target)


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'{module} is missing; install the `{extra}` extra: pip install ".[{extra}]"'
        ) from None
