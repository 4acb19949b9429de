"""Writes that either finish or leave nothing, and imports that name their extra."""

import importlib
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

_ENDING_SIGNALS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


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


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass --overwrite, or another output")


def _take_free_place(new: Path, target: Path) -> None:
    """The system refuses a name that another process took first, which a look beforehand could miss."""
    try:
        if new.is_dir():
            os.rename(new, target)
            return
        target.touch(exist_ok=False)
    except OSError:
        check_free(target, overwrite=False)
        raise
    try:
        os.replace(new, target)
    except BaseException:
        target.unlink()
        raise


def _exit(number: int, frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second one must not cut the clean-up short
    raise SystemExit(128 + number)


@contextmanager
def _unwound_by_signals() -> Iterator[None]:
    """By default, these end Python at once, and nothing is cleaned up. A program's own handlers stay."""
    may_handle = threading.current_thread() is threading.main_thread()
    unhandled = [one for one in _ENDING_SIGNALS if may_handle and signal.getsignal(one) is signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, _exit)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def atomic(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a place to write a file or a folder, which becomes `path` only if the block succeeds.

    What it replaces keeps its mode and its owner. If `path` is a link, its target is replaced.
    """
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    with (
        _unwound_by_signals(),
        tempfile.TemporaryDirectory(
            prefix=".torchvex-", dir=target.parent, ignore_cleanup_errors=True
        ) as folder,
    ):
        temporary = Path(folder, path.name)
        yield temporary
        _flush(temporary)
        if not overwrite:
            _take_free_place(temporary, target)
            return
        if target.exists() and target.is_dir() == temporary.is_dir():
            _copy_rights(target, temporary)
        if temporary.is_dir() and target.is_dir():
            _swap(temporary, target)
        else:
            os.replace(temporary, target)


@contextmanager
def together(paths: Sequence[Path], overwrite: bool) -> Iterator[list[Path]]:
    """`atomic` for several. None takes its place until all are on the disk, and the first does so last."""
    with ExitStack() as stack:
        temporaries = [stack.enter_context(atomic(path, overwrite)) for path in paths]
        yield temporaries
        for temporary in temporaries[:-1]:
            _flush(temporary)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Refuses a second process while the block runs. The system ends the claim if this one dies."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    folder.mkdir(parents=True, exist_ok=True)
    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FileExistsError(
                f"another run is writing to {folder}; wait for it, or pass another --out"
            ) from None
        except OSError:  # some network disks have no locks
            pass
        yield
    finally:
        with suppress(OSError):  # forked workers may still hold the handle
            fcntl.flock(handle, fcntl.LOCK_UN)
        os.close(handle)


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(
            f'{package} is missing; in the clone of torchvex, run: pip install ".[{extra}]"'
        ) from None
