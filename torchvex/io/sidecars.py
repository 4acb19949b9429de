"""Files that lie beside an image and belong to it. They go with its result."""

from pathlib import Path

from torchvex import io
from torchvex.io.gdal import without_statistics

# World files, projections, gradient tables, BIDS, photo notes, and tilt angles.
_AFTER_THE_STEM = (".wld", ".prj", ".bval", ".bvec", ".bvals", ".bvecs", ".json", ".xmp", ".tlt", ".rawtlt")
_AFTER_THE_NAME = (".aux.xml", ".msk", ".mdoc", ".json", ".xmp")  # GDAL's, SerialEM's, and others


def _world_suffixes(image: Path) -> tuple[str, str]:
    """Return a world file's short suffix and its long one, such as .tfw and .tifw."""
    suffix = image.suffix.lower()
    return f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w"


def find(source: Path, target: Path) -> dict[Path, Path]:
    """Return the files that belong to `source`, by the paths that they get beside `target`."""
    if not source.is_file():
        return {}
    suffixes = [*zip(_world_suffixes(source), _world_suffixes(target), strict=True)]
    suffixes += [(suffix, suffix) for suffix in _AFTER_THE_STEM]
    names = [(io.stem(source), old, io.stem(target) + new) for old, new in suffixes]
    names += [(source.name, suffix, target.name + suffix) for suffix in _AFTER_THE_NAME]
    found = {}
    for start, suffix, new_name in names:
        spellings = (source.with_name(start + one) for one in (suffix, suffix.upper()))
        if old := next(filter(Path.is_file, spellings), None):
            found[target.with_name(new_name)] = old
    return found


def contents(source: Path, target: Path) -> dict[Path, bytes]:
    """Return what has to be written beside `target`. A file that is there already, and equal, is left."""
    found = {}
    for new, old in find(source, target).items():
        content = old.read_bytes()
        content = without_statistics(content) if new.name.endswith(".aux.xml") else content
        if not (new.is_file() and new.read_bytes() == content):
            found[new] = content
    return found
