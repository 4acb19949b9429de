"""Which file of one folder belongs to which of another."""

import re
from collections.abc import Sequence
from pathlib import Path

from torchvex import io

_ROLE = r"real|mean|noisy|noise|clean|gt|truth|target|input|ref|reference|low|high|raw"
_AFFIX = re.compile(rf"(^|(?<=/))({_ROLE})[-_. ]|[-_. ]({_ROLE})(?=$|[-_. /])", re.IGNORECASE)
_LISTED = 5


def listed(paths: Sequence[Path]) -> str:
    more = f" and {len(paths) - _LISTED} more" if len(paths) > _LISTED else ""
    return ", ".join(map(str, paths[:_LISTED])) + more


def _by_name(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in io.find(folder):
        name = _AFFIX.sub("", (path.parent.relative_to(folder) / io.stem(path)).as_posix()).lower()
        if found.setdefault(name, path) != path:
            raise ValueError(f"{found[name]} and {path} would pair with the same file; rename one")
    return found


def match(clean: Path, noisy: Path) -> list[tuple[Path, Path]]:
    """Pair files by name, whatever their format and such affixes as ``_real`` and ``_mean``."""
    sides = _by_name(clean), _by_name(noisy)
    alone = [path for side, other in (sides, sides[::-1]) for name, path in side.items() if name not in other]
    if alone:
        raise ValueError(f"no partner for {listed(alone)}; give each pair one name, or remove the file")
    return [(path, sides[1][name]) for name, path in sides[0].items()]
