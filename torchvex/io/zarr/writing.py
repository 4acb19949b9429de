"""From pictures to a store: like the source; or else OME-Zarr if the name says so, or one array."""

import json
import shutil
import tempfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchvex._files import require
from torchvex.io import axes
from torchvex.io.format import CannotHold, check_axes
from torchvex.io.picture import RECORD_KEY, Picture, Scale
from torchvex.io.zarr import replacing
from torchvex.io.zarr.reading import Native, is_array, lazily, open_node

_SCALE_KEYS = ("scale_factor", "add_offset")
_STATISTICS = ("actual_range",)  # as the CF conventions name it


def _is_new_ome(picture: Picture, path: Path) -> bool:
    return not isinstance(picture.native, Native) and path.name.lower().endswith(".ome.zarr")


def _check_replaceable(picture: Picture, path: Path) -> None:
    """An old store's labels and tables need a group of their own version to live in."""
    others = replacing.other_nodes(path) if path.is_dir() else []
    if not others:
        return
    if isinstance(picture.native, Native):
        source = open_node(picture.native.store)
        version = None if is_array(source) else source.metadata.zarr_format
    else:
        version = 3 if _is_new_ome(picture, path) else None
    if version != open_node(path).metadata.zarr_format:
        raise ValueError(
            f"{path} also holds {', '.join(others)}, which its successor could not; write to a new store"
        )


def arrange(picture: Picture, path: Path) -> Picture:
    _check_replaceable(picture, path)
    if isinstance(picture.native, Native):
        stored = open_node(picture.native.store / picture.native.levels[0]).dtype
        if (picture.native.store / "OME").is_dir() and stored.name != picture.data.dtype.name:
            raise CannotHold("another dtype under this store's OME-XML")
        return picture
    if not _is_new_ome(picture, path):
        return picture
    check_axes(picture, "TCZYX" if "C" in picture.letters else "TSZYX")
    found = tuple(axes.axis("C") if one.kind == "S" else one for one in picture.axes)
    return replace(picture, axes=found).ordered("TCZYX")


def _checksums(data: Any) -> Any:
    def of_chunk(chunk: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(chunk, chunk.dtype.name)
        values = (
            np.where(np.isnan(values), np.nan, values + 0) if values.dtype.kind == "f" else values
        )  # one 0, one NaN
        return np.full([1] * chunk.ndim, zlib.crc32(values.tobytes()), np.int64)

    return data.map_blocks(of_chunk, chunks=[1] * data.ndim, dtype=np.int64)


def _store(values: Any, target: Any) -> None:
    """A missing chunk would read as the fill value, so each is read back and compared."""
    import dask.array
    import dask.system

    chunks = target.shards or target.chunks  # these need no lock
    data = dask.array.asarray(values).rechunk(chunks)
    stored = dask.array.store(data, target, lock=False, compute=False)
    # After an interrupt, Dask's own threads would go on, and write into a folder that has been removed.
    with ThreadPoolExecutor(dask.system.CPU_COUNT) as threads:
        _, written = dask.compute(stored, _checksums(data), pool=threads)
    if not np.array_equal(written, _checksums(lazily(target).rechunk(chunks)).compute()):
        raise OSError("what was written does not read back; is the disk full?")


def _fill_value(source: Any, dtype: np.dtype) -> Any:
    """The source's, if the new type has that value."""
    if source.fill_value is None:
        return None
    with np.errstate(all="ignore"):
        value = np.array(source.fill_value).astype(dtype)
    return value[()] if np.isclose(value, source.fill_value, equal_nan=True) else 0


def _array_like(source: Any, path: Path, dtype: np.dtype, is_packed: bool) -> Any:
    zarr = require("zarr", "zarr")
    left_out = _STATISTICS + (() if is_packed else _SCALE_KEYS)
    attributes = {key: value for key, value in source.attrs.items() if key not in left_out}
    if dtype.name == source.dtype.name:
        return zarr.from_array(
            str(path),
            data=source,
            write_data=False,
            zarr_format=None,
            attributes=attributes,
            fill_value=source.fill_value,
        )
    is_third = source.metadata.zarr_format == 3
    return zarr.create_array(
        str(path),
        shape=source.shape,
        dtype=dtype,
        fill_value=_fill_value(source, dtype),
        chunks=source.chunks,
        shards=source.shards,
        attributes=attributes,
        zarr_format=source.metadata.zarr_format,
        dimension_names=source.metadata.dimension_names if is_third else None,
        chunk_key_encoding=None
        if is_third
        else {"name": "v2", "separator": source.metadata.dimension_separator},
    )


def _write_levels(path: Path, picture: Picture, native: Native) -> None:
    """Each coarser level is subsampled from the one before."""
    data = picture.data
    for level in native.levels:
        target = _array_like(
            open_node(native.store / level), path / level, data.dtype, picture.scale != Scale()
        )
        for axis, (have, want) in enumerate(zip(data.shape, target.shape, strict=True)):
            data = data if have == want else np.take(data, np.arange(want) * have // want, axis)
        _store(data, target)
        data = lazily(target)


def _write_array(path: Path, picture: Picture) -> None:
    unit = picture.axis("X").unit
    steps = [picture.axis(letter).step_in(unit) for letter in "ZYX"]  # read from the end, so Z may be missing
    spacing = [step for step in steps if step is not None] if all(steps[1:]) else None
    facts = {"spacing": spacing, "unit": unit, "seconds": picture.axis("T").step_in("s")}
    target = require("zarr", "zarr").create_array(
        path,
        shape=picture.data.shape,
        dtype=picture.data.dtype.name,
        dimension_names=list(picture.letters.lower()),
        attributes={key: value for key, value in facts.items() if value is not None},
    )
    _store(picture.data, target)


def _start(picture: Picture, name: str) -> float:
    """Return the stage's position along an axis, in that axis's unit."""
    micrometres = dict(zip("xyz", picture.stage_position or (), strict=False)).get(name)
    unit = picture.axis(name.upper()).unit
    return micrometres * 1e-6 / axes.METRES[unit] if micrometres and unit else 0.0


def _write_ome(path: Path, picture: Picture) -> None:
    ngff = require("ngff_zarr", "zarr")
    named = dict(zip(picture.letters.lower(), picture.axes, strict=True))
    image = ngff.to_ngff_image(
        picture.data.astype(picture.data.dtype.name),
        dims=list(named),
        scale={name: one.step or 1.0 for name, one in named.items() if name != "c"},
        translation={name: _start(picture, name) for name in named if name != "c"},
        axes_units={name: axes.LONG_NAMES[one.unit] for name, one in named.items() if one.unit},
    )
    pyramid = ngff.to_multiscales(image, scale_factors=[], cache=False)
    with tempfile.TemporaryDirectory() as folder:  # it cannot write to a path that is not UTF-8
        ngff.to_ngff_zarr(f"{folder}/new", pyramid, version="0.5", metadata_only=True)
        shutil.copytree(f"{folder}/new", path)
    _store(picture.data, open_node(path / pyramid.metadata.datasets[0].path, "r+"))


def write(path: Path, pictures: list[Picture]) -> None:
    natives = [picture.native for picture in pictures if isinstance(picture.native, Native)]
    if not natives:
        (_write_ome if _is_new_ome(pictures[0], path) else _write_array)(path, pictures[0])
        return
    store = natives[0].store
    for picture, native in zip(pictures, natives, strict=True):
        _write_levels(path, picture, native)
    replacing.copy_without(store, path, replacing.own_arrays(store))
    replacing.consolidate_like(store, path)


def add_record(path: Path, record: str) -> None:
    open_node(path, "r+").attrs[RECORD_KEY] = json.loads(record)
    replacing.consolidate_like(path, path)
