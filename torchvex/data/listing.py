"""Which files show one scene, going by their names."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from torchvex import io
from torchvex.data import stacks
from torchvex.io import pairs
from torchvex.io.picture import Color
from torchvex.io.sources import with_series

_NUMBER = re.compile(r"[-_. ]*\d+$")
_HALF = re.compile(rf"(^|[-_. /]+)({pairs.HALF})(?=$|[-_. /])", re.IGNORECASE)
HOW_TO_REPEAT = (
    "put each scene's repeats into one stack, or into files whose names differ only in a last number, "
    "or in 'even' and 'odd'"
)


@dataclass(frozen=True)
class Files:
    """One scene's files. Several noisy ones are repeats; so are the frames of one, if it `is_stacked`.

    A path may stand for a DICOM series, whose files are then among `series`.
    """

    clean: Path | None = None
    noisy: tuple[Path, ...] = ()
    is_stacked: bool = False
    mask: Path | None = None
    series: tuple[tuple[Path, ...], ...] = ()

    def paths(self) -> list[Path]:
        return [*self.noisy, *filter(None, [self.clean])]

    def slices_of(self, path: Path) -> tuple[Path, ...]:
        """Return the files of the series that `path` stands for, or none."""
        return next((slices for slices in self.series if path in slices), ())


def _name(path: Path, folder: Path) -> str:
    return (path.parent.relative_to(folder) / io.stem(path)).as_posix()


def _half(path: Path, folder: Path) -> str | None:
    """Return the word that names a file as a half-set, such as "even", or None."""
    found = _HALF.search(f"{folder.name}/{_name(path, folder)}")
    return found and found[2].lower()


def form_of(files: Files, folder: Path, is_repeated: bool) -> tuple[int, int]:
    """Return the channels and dimensions in which `denoise` takes a scene. Repeats are no volume."""
    path = files.paths()[0]
    picture = stacks.picture_of(path, files.slices_of(path))
    is_colour = picture.length("S") >= 3 and picture.color in (Color.RGB, Color.UNSTATED)
    counts_shots = is_repeated and picture.length("T") == 1 and not _half(path, folder)
    is_volume = picture.length("Z") > 1 and not counts_shots
    return 3 if is_colour and not is_volume else 1, 3 if is_volume else 2


def of_clean(folder: Path) -> list[Files]:
    return [Files(clean=one.path, series=(one.slices,)) for one in with_series(io.find(folder))]


def of_noisy(folder: Path) -> list[Files]:
    return [Files(noisy=(one.path,), series=(one.slices,)) for one in with_series(io.find(folder))]


def of_pairs(clean: Path, noisy: Path) -> list[Files]:
    """Return the pairs in two folders. Even and odd half-sets are both noisy, whichever is "clean"."""
    targets = {shot: target for target, shot in pairs.match(clean, noisy)}
    found = []
    for shot, slices in with_series(list(targets)):
        target = targets[shot]
        series = slices, tuple(targets[one] for one in slices)
        halves = {_half(target, clean), _half(shot, noisy)} - {None}
        files = Files(noisy=(shot, target)) if len(halves) == 2 else Files(target, (shot,))
        found.append(replace(files, series=series))
    return found


def of_repeats(folder: Path, dimensions: int) -> list[Files]:
    """Return the scenes in a folder of repeated shots, each of which has these `dimensions`."""
    scenes = defaultdict(list)
    stacked = []
    for path in io.find(folder):
        name = _name(path, folder)
        if _HALF.search(name):
            scenes[_HALF.sub("", name).lower(), "halves"].append(path)
        elif _frames(path, dimensions) > 1:
            stacked.append(Files(noisy=(path,), is_stacked=True))
        else:
            scenes[_NUMBER.sub("", name), "numbered"].append(path)
    if alone := [paths[0] for paths in scenes.values() if len(paths) == 1]:
        raise ValueError(f"{pairs.listed(alone)} has no repeat; {HOW_TO_REPEAT}")
    return [*stacked, *(Files(noisy=tuple(paths)) for paths in scenes.values())]


def _frames(path: Path, dimensions: int) -> int:
    return stacks.open_file(path, 1, dimensions)[0].frames


def with_masks(scenes: list[Files], masks: Path, folder: Path, are_repeats: bool = False) -> list[Files]:
    """Return the scenes with their masks. `masks` is one file for all, or a folder with one each."""
    if io.format_of(masks):
        return [replace(files, mask=masks) for files in scenes]
    by_name = pairs.by_name(masks, "mask")
    found = []
    for files in scenes:
        names = [pairs.name_of(path, folder) for path in files.paths() if path.is_relative_to(folder)]
        if are_repeats or len(files.noisy) > 1:
            names += [ending.sub("", name).lstrip("-_. /") for name in names for ending in (_HALF, _NUMBER)]
        found.append(replace(files, mask=next((by_name[name] for name in names if name in by_name), None)))
    if without := [files.paths()[0] for files in found if files.mask is None]:
        raise ValueError(f"{masks} has no mask for {pairs.listed(without)}; give each its image's name")
    return found
