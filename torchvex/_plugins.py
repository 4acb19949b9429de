"""Installed packages that add models or kinds of noise.

Only what a package declares as an entry point is imported, and never anything that a file names.
"""

import re
import warnings
from importlib import metadata

_GROUP = "torchvex.plugins"
_PACKAGE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")
_is_loaded = False


def load() -> None:
    """Once. A plugin that fails does not take the others with it."""
    global _is_loaded
    if _is_loaded:
        return
    _is_loaded = True  # first, since a plugin may ask for the list of models
    for entry in metadata.entry_points(group=_GROUP):
        try:
            entry.load()
        except Exception as error:
            warnings.warn(
                f"the plugin {entry.name!r} could not be loaded ({error!r}); repair or uninstall it",
                stacklevel=1,
            )


def package_of(module: str) -> str | None:
    """The distribution whose plugin this module belongs to."""
    top_level = module.partition(".")[0]
    for entry in metadata.entry_points(group=_GROUP):
        if entry.dist is not None and entry.module.partition(".")[0] == top_level:
            return entry.dist.name
    return None


def remedy(package: str | None) -> str:
    """For a name that a file needs. `package` comes from that file, so it may be anything."""
    if package is None or not _PACKAGE_NAME.fullmatch(package):
        return "import the module that defines it first, or install that as a plugin"
    return f"it comes from the package {package}, so if you trust that, `pip install {package}`"
