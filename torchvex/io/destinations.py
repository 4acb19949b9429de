"""Which input goes to which output."""

import os
import sys
from pathlib import Path

from torchvex import io
from torchvex.io import dicom, sidecars
from torchvex.io.sources import Source, with_series


def _is_folder(path: Path) -> bool:
    return path.is_dir() and io.format_of(path) is None


def _result_name(path: Path) -> Path:
    """Return the result's name. A format that we only read gets the suffix of one that we write."""
    source = io.format_of(path)
    if source is None or (source.written_as is None and io.suffix(path)):
        return Path(path.name)
    return Path(io.stem(path) + (source.written_as or source.suffixes[0]))


def _below(place: Path, output: Path) -> list[tuple[Source, Path]]:
    """Return the images at `place`, each with the name that it keeps below `output`."""
    if not _is_folder(place):
        return [(Source(place), _result_name(place))]
    results = output.resolve()
    holds_results = results != place.resolve() and results.is_relative_to(place.resolve())
    found = [
        path for path in io.find(place) if not (holds_results and path.resolve().is_relative_to(results))
    ]
    return [(one, one.path.parent.relative_to(place) / _result_name(one.path)) for one in with_series(found)]


def _suffix(name: str) -> str:
    """Return the suffix that ``--format`` names."""
    suffix = f".{name.lstrip('.')}"
    if io.suffix(Path(f"result{suffix}")) is None:
        known = (one for each in io.WRITTEN for one in each.suffixes)
        raise ValueError(f"--format {name} is unknown; we write {' '.join(known)}")
    io.writable(Path(f"result{suffix}"))
    return suffix


def _stem_before(name: Path, suffix: str) -> str:
    stem = io.stem(name)
    return stem[:-4] if suffix.lower().startswith(".ome.") and stem.lower().endswith(".ome") else stem


def _key(path: Path) -> str:
    """Return what two paths to one file share. The usual disks of Windows and macOS ignore case."""
    real = os.path.realpath(path)
    return real.casefold() if sys.platform in ("win32", "darwin") else real


def _check_names(pairs: list[tuple[Source, Path]]) -> None:
    """Refuse results that would replace each other, or another input."""
    inputs = {_key(path): source for source, _ in pairs for path in source.slices or [source.path]}
    made_from: dict[str, Path] = {}
    for source, target in pairs:
        images = io.files_of(target, source.slices)
        origins = dict.fromkeys(images, source.path) | sidecars.find(source.path, target)
        for path, origin in origins.items():
            if (other := made_from.setdefault(_key(path), origin)) != origin:
                raise ValueError(
                    f"{other} and {origin} would both become {path}; write them to separate folders"
                )
            if inputs.get(_key(path), source) != source:
                raise ValueError(
                    f"the result of {source.path} would replace the input {path}; pass another output"
                )


def pairs(inputs: list[Path], output: Path, format_name: str | None) -> list[tuple[Source, Path]]:
    named = [pair for place in inputs for pair in _below(place, output)]
    if format_name is not None:
        suffix = _suffix(format_name)
        named = [(source, name.with_name(_stem_before(name, suffix) + suffix)) for source, name in named]
        if io.suffix(output) and not _is_folder(output) and not output.name.lower().endswith(suffix.lower()):
            raise ValueError(f"--format {format_name} contradicts the output {output}; leave one of them out")
    is_one = len(named) == 1 and (not _is_folder(inputs[0]) or bool(named[0][0].slices and io.suffix(output)))
    if is_one and not _is_folder(output) and output.suffix:
        if io.writable(output) is dicom.DICOM and len(named[0][0].slices) > 1:
            raise ValueError(
                f"a DICOM series is several files, so {output} must be a folder, with --format dcm"
            )
        return [(named[0][0], output)]
    if output.is_file() or io.suffix(output):
        raise ValueError(f"several images need a folder to go to, but {output} names a file")
    found = list(dict.fromkeys((source, output / name) for source, name in named))
    _check_names(found)
    return found
