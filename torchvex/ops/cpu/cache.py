"""Numba's disk cache, made safe to upgrade and safe to lose.

Numba looks only at a kernel's own file, but a kernel holds formulas and helpers from other files too.
"""

import hashlib
import logging
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

_OPS = Path(__file__).parents[1]  # it imports nothing else of the package


@cache
def _sources() -> str:
    """A digest of all the source that a CPU kernel can hold."""
    digest = hashlib.sha256()
    for path in sorted(_OPS.rglob("*.py")):
        if "gpu" not in path.relative_to(_OPS).as_posix():
            digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _announce_compiling() -> None:
    """Say it once in a process. With no logging set up, the line goes to stderr."""
    logging.getLogger("torchvex").warning("torchvex is compiling its CPU kernels; later runs start sooner")


class _Cache(FunctionCache):
    def __init__(self, function: Any, variant: str) -> None:
        super().__init__(function)
        stamp = _sources(), variant
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = self._loaded(sig, target_context)
        if found is None:
            _announce_compiling()
        return found

    def _loaded(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own would first load all that its compiler needs, which takes most of a second.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            super().save_overload(sig, data)


def with_disk_cache(dispatcher: Any, variant: str) -> Any:
    """Cache a jitted function's code if some folder can be written. `variant` names what else shapes it."""
    with suppress(RuntimeError):  # Numba found no such folder
        dispatcher._cache = _Cache(dispatcher.py_func, variant)
    return dispatcher
