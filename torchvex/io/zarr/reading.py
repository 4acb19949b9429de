"""From a store to lazy pictures. Of an OME-Zarr image, that is the finest level."""

import base64
import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchvex._files import require
from torchvex.io import axes
from torchvex.io.axes import Axis
from torchvex.io.picture import RECORD_KEY, Color, Picture, Scale
from torchvex.noise import validity

METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_SMALL = 20_000_000  # samples; fewer are read at once, so that small frames share passes


class Native(NamedTuple):
    store: Path
    levels: list[str]  # the paths of its arrays in the store, the finest first; "" is the store itself


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in METADATA[:3])


def open_node(path: Path, mode: str = "r") -> Any:
    zarr = require("zarr", "zarr")
    node = zarr.open(path, mode=mode)
    return node if isinstance(node, zarr.Array) else zarr.open_group(path, mode=mode, use_consolidated=False)


def is_array(node: Any) -> bool:
    return isinstance(node, require("zarr", "zarr").Array)


def _ome(group: Any) -> dict[str, Any]:
    """Version 0.5 has it under a key of its own."""
    return group.attrs.get("ome", group.attrs)


def pyramids(folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Each image's group and its description, also in a plate. Labels are no images."""
    if not is_store(folder) or is_array(group := open_node(folder)) or "image-label" in _ome(group):
        return
    if found := _ome(group).get("multiscales"):
        yield folder, found[0]
        return
    for child in sorted(folder.iterdir()):
        if child.is_dir() and child.name not in ("labels", "tables") and not child.is_symlink():
            yield from pyramids(child)


def _chunk(array: Any, index: Any, *args: Any, **kwargs: Any) -> np.ndarray:
    try:
        return np.asarray(array[index])
    except MemoryError:
        raise
    except Exception as error:  # every codec has its own
        raise ValueError(f"a chunk is damaged ({error}); copy the store again") from None


def lazily(array: Any) -> Any:
    import dask.array

    meta = np.empty([0] * array.ndim, array.dtype)
    return dask.array.from_array(array, array.chunks, name=False, getitem=_chunk, meta=meta)


def _data(array: Any) -> Any:
    return _chunk(array, ...) if array.size <= _SMALL else lazily(array)


def _of_kind(transforms: list[dict[str, Any]], kind: str) -> list[list[float]]:
    return [
        transform[kind] for transform in transforms if transform.get("type") == kind and kind in transform
    ]


def _check_version(group: Any) -> None:
    """Later ones name their axes in coordinate systems, and may hold fields of displacements as images."""
    version = str(_ome(group).get("version", "0.4"))
    if not re.match(r"0\.[1-5](\D|$)", version):
        raise ValueError(f"it is OME-Zarr {version}, and we read up to 0.5; convert it with ngff-zarr")


def _image(store: Path, folder: Path, pyramid: dict[str, Any]) -> Picture:
    levels = [(folder / level["path"]).relative_to(store).as_posix() for level in pyramid["datasets"]]
    _check_version(open_node(folder))
    array = open_node(store / levels[0])
    # Before 0.4 an axis is a letter, and before 0.3 there are always five.
    stated = [{"name": one} if isinstance(one, str) else one for one in pyramid.get("axes", "tczyx")]
    finest = pyramid["datasets"][0]
    transforms = finest.get("coordinateTransformations", []) + pyramid.get("coordinateTransformations", [])
    scales = _of_kind(transforms, "scale")
    found = []
    for index, one in enumerate(stated):
        name = one["type"] if one.get("type") in ("channel", "time") else one["name"]
        found.append(
            axes.axis(name, math.prod(scale[index] for scale in scales) if scales else None, one.get("unit"))
        )
    anchor = "origin" if np.any(_of_kind(transforms, "translation")) else None
    return Picture(_data(array), tuple(found), anchor=anchor, native=Native(store, levels))


def _axes_of(array: Any) -> tuple[Axis, ...]:
    own_names = array.metadata.dimension_names if array.metadata.zarr_format == 3 else None
    names = own_names or array.attrs.get("_ARRAY_DIMENSIONS")
    found = [axes.axis(name) for name in names] if names and all(names) else []
    if not {"X", "Y"} <= {one.kind for one in found}:
        found = list(axes.guessed(array.shape))
    spacing = array.attrs.get("spacing")
    in_space = [letter for letter in "ZYX" if letter in [one.kind for one in found]]
    steps = dict(zip(in_space[::-1], spacing[::-1], strict=False)) if isinstance(spacing, list) else {}
    steps["T"] = array.attrs.get("seconds")
    return tuple(
        axes.axis(one.kind, steps.get(one.kind), "s" if one.kind == "T" else array.attrs.get("unit"))
        for one in found
    )


def _fill_values(array: Any) -> tuple[float, ...]:
    """Return those that its attributes declare, as xarray reads them."""
    attributes = dict(array.attrs)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        attributes.setdefault("_FillValue", array.fill_value)
    encoded = attributes.get("_FillValue")
    if isinstance(encoded, str) and encoded.endswith("="):  # a float's eight bytes, in Base64
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(encoded), "<f8")
    return validity.in_attributes(attributes, array.dtype)


def read_record(path: Path) -> str | None:
    found = open_node(path).attrs.get(RECORD_KEY)
    return None if found is None else json.dumps(found)


def read(path: Path, limit: int) -> list[Picture]:
    """A large one is lazy, so `limit` does not apply."""
    if is_array(root := open_node(path)):
        scale = Scale(root.attrs.get("scale_factor", 1.0), root.attrs.get("add_offset", 0.0))  # xarray's
        picture = Picture(_data(root), _axes_of(root), Color.UNSTATED, scale=scale, native=Native(path, [""]))
        return [replace(picture, native_no_data=_fill_values(root))]
    _check_version(root)
    pictures = [_image(path, folder, pyramid) for folder, pyramid in pyramids(path)]
    if not pictures:
        raise ValueError("it is a Zarr group with no OME image; name one of its arrays")
    return pictures
