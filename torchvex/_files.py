"""Writes that either finish or leave nothing, and imports that name their extra."""

import importlib
import os
import shutil
import signal
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

_ENDING_SIGNALS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]
_STAGING = ".torchvex-"  # how a staging folder's name begins, and those of the marks in it
_CLAIMED = f"{_STAGING}claimed"
_COMPLETE = {False: f"{_STAGING}complete", True: f"{_STAGING}complete-and-replacing"}  # by `overwrite`
_ABANDONED_AFTER = 7 * 24 * 3600  # seconds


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
def _uninterrupted() -> Iterator[None]:
    """Hold back the signals that would end the program until the block is done."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    numbers = [one for one in (signal.SIGINT, *_ENDING_SIGNALS) if signal.getsignal(one) is not None]
    handlers = {one: signal.signal(one, lambda number, _: received.append(number)) for one in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _staging(parent: Path) -> Iterator[Path]:
    """Yield a hidden folder, claimed by this process. Unlike a temporary one, it has its parent's rights."""
    folder = parent / f"{_STAGING}{uuid.uuid4().hex[:12]}"
    try:
        with claimed(folder):
            (folder / _CLAIMED).touch()
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _take_place(new: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        _take_free_place(new, target)
    elif new.is_dir() and target.is_dir():
        _swap(new, target)
    else:
        os.replace(new, target)


def _move_all(moves: dict[Path, Path], overwrite: bool) -> None:
    """Move each staged file to its target, the first one last. New ones are taken back if any fails."""
    placed = []
    try:
        for new, target in reversed(moves.items()):
            _take_place(new, target, overwrite)
            placed.append((target, new))
    except OSError:
        for target, new in [] if overwrite else placed:
            os.rename(target, new)
        raise


@contextmanager
def together(paths: Sequence[Path], overwrite: bool) -> Iterator[list[Path]]:
    """Yield a place to write each file or folder. All become their `paths` if the block succeeds, else none.

    What one replaces keeps its mode and its owner. If a path is a link, its target is replaced. If the
    process is killed while they move, `finish_killed` moves the rest.
    """
    targets = [Path(os.path.realpath(path)) for path in paths]
    with _unwound_by_signals(), ExitStack() as stack:
        parents = dict.fromkeys(target.parent for target in targets)
        folders = {parent: stack.enter_context(_staging(parent)) for parent in parents}
        temporaries = [
            folders[target.parent] / path.name for path, target in zip(paths, targets, strict=True)
        ]
        yield temporaries
        moves = {}
        for temporary, target in zip(temporaries, targets, strict=True):
            _flush(temporary)
            check_free(target, overwrite)
            if target.exists() and target.is_dir() == temporary.is_dir():
                _copy_rights(target, temporary)
            moves[temporary.rename(temporary.with_name(target.name))] = target
        with _uninterrupted():
            for folder in folders.values():
                (folder / _COMPLETE[overwrite]).touch()
            _move_all(moves, overwrite)


@contextmanager
def atomic(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a place to write one file or folder, which becomes `path` only if the block succeeds."""
    with together([path], overwrite) as (temporary,):
        yield temporary


def scratch_beside(temporary: Path, name: str) -> Path:
    """Return a place for a file that goes when the write of `temporary` has ended."""
    return temporary.with_name(f"{_STAGING}{name}")


def _finish(folder: Path) -> None:
    overwrite = next((key for key, name in _COMPLETE.items() if (folder / name).exists()), None)
    staged = (
        [] if overwrite is None else [one for one in folder.iterdir() if not one.name.startswith(_STAGING)]
    )
    for new in staged:
        target = folder.with_name(new.name)
        is_reserved = target.is_file() and not target.stat().st_size
        if overwrite or is_reserved or not target.exists():
            _take_place(new, target, overwrite=True)
    for aside in folder.parent.glob(f"*.old-{folder.name[-8:]}") if overwrite else ():
        shutil.rmtree(aside)
    shutil.rmtree(folder)


def finish_killed(parent: Path) -> None:
    """Put in place what killed runs had written whole for this folder, and remove what they had not."""
    for folder in parent.glob(f"{_STAGING}*/"):
        # A run that still goes on holds its claim. Windows has no claims, so there its age has to tell.
        with suppress(OSError):
            is_old = time.time() - folder.stat().st_mtime > _ABANDONED_AFTER
            if is_old or (sys.platform != "win32" and (folder / _CLAIMED).exists()):
                with claimed(folder):
                    _finish(folder)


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
