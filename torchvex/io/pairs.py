"""Which file of one folder belongs to which of another."""

import re
from collections.abc import Sequence
from pathlib import Path

from torchvex import io

_ROLE = r"real|mean|noisy|noise|clean|gt|truth|target|input|ref|reference|low|high|raw"
HALF = r"even|evn|odd|half[-_ ]?(map[-_ ]?)?[12ab]"
_LISTED = 5


def listed(paths: Sequence[Path]) -> str:
    more = f" and {len(paths) - _LISTED} more" if len(paths) > _LISTED else ""
    return ", ".join(map(str, paths[:_LISTED])) + more


def name_of(path: Path, folder: Path, also: str = _ROLE) -> str:
    """What its partners in other folders have too. `also` is a pattern of more affixes to drop."""
    words = f"{_ROLE}|{also}"
    affix = rf"(^|(?<=/))({words})[-_. ]|[-_. ]({words})(?=$|[-_. /])"
    return re.sub(affix, "", (path.parent.relative_to(folder) / io.stem(path)).as_posix().lower())


def by_name(folder: Path, also: str = _ROLE) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in io.find(folder):
        name = name_of(path, folder, also)
        if found.setdefault(name, path) != path:
            raise ValueError(f"{found[name]} and {path} would pair with the same file; rename one")
    return found


def match(clean: Path, noisy: Path) -> list[tuple[Path, Path]]:
    """Pair files by name, whatever their format and such affixes as ``_real`` and ``_mean``."""
    sides = by_name(clean), by_name(noisy)
    if not sides[0].keys() & sides[1].keys():
        sides = by_name(clean, HALF), by_name(noisy, HALF)
    alone = [path for side, other in (sides, sides[::-1]) for name, path in side.items() if name not in other]
    if alone:
        raise ValueError(f"no partner for {listed(alone)}; give each pair one name, or remove the file")
    return [(path, sides[1][name]) for name, path in sides[0].items()]
