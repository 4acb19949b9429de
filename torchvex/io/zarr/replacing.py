"""What else a store holds, beside the images that we write: labels, tables, notes."""

import re
import shutil
import warnings
from pathlib import Path

from torchvex.io.zarr.reading import METADATA, is_array, is_store, open_node, pyramids

_CHUNK = re.compile(r"c?[\d.]*")
_OME_KEYS = ("ome", "multiscales", "omero")
_LAYOUT = (*_OME_KEYS, "_ARRAY_DIMENSIONS", "spacing", "unit", "seconds", "scale_factor", "add_offset")


def own_arrays(store: Path) -> set[Path]:
    """The folders of its images' levels."""
    return {folder / level["path"] for folder, pyramid in pyramids(store) for level in pyramid["datasets"]}


def other_nodes(store: Path) -> list[str]:
    """The groups and arrays at its top that are no part of an image."""
    if not is_store(store) or is_array(open_node(store)):
        return []
    own = {path.relative_to(store).parts[0] for path in own_arrays(store)}
    return [child.name for child in sorted(store.iterdir()) if is_store(child) and child.name not in own]


def copy_without(source: Path, target: Path, left_out: set[Path]) -> None:
    """Nothing in `target` is replaced, and no array there gets a chunk or metadata of another."""
    is_one_array = is_store(source) and is_array(open_node(source))
    has_metadata = is_store(target)
    target.mkdir(exist_ok=True)
    for child in sorted(source.iterdir()):
        copy = target / child.name
        if child in left_out or (is_one_array and _CHUNK.fullmatch(child.name)):
            continue
        if child.name in METADATA and (has_metadata or is_one_array):
            continue
        if child.is_dir() and not child.is_symlink():
            if copy.exists() or any(path.is_relative_to(child) for path in left_out):
                if not (is_store(child) and is_array(open_node(child))):
                    copy_without(child, copy, left_out)
            else:
                shutil.copytree(child, copy, symlinks=True)
        elif not copy.exists():
            shutil.copy2(child, copy, follow_symlinks=False)


def consolidate_like(old: Path, new: Path) -> None:
    """A summary of the metadata describes the layout, so it is made anew."""
    import zarr

    if not is_store(old) or is_array(open_node(new)) or is_array(open_node(old)):
        return
    if zarr.open_group(old, mode="r").metadata.consolidated_metadata is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about other files, and that version 3 has no standard for it
            zarr.consolidate_metadata(str(new))


def carry_over(old: Path, new: Path) -> None:
    copy_without(old, new, own_arrays(old))
    if is_store(old):
        successor = open_node(new, "r+")
        others = {
            key: value
            for key, value in open_node(old).attrs.items()
            if key not in (*successor.attrs, *_LAYOUT)
        }
        if others:
            successor.attrs.update(others)
        consolidate_like(old, new)
