"""NumPy, NIfTI and Zarr."""

from pathlib import Path
from typing import Any

import numpy as np

from torchvex._files import require
from torchvex.io.picture import Picture, check_size, guess_axes


def read_npy(path: Path, limit: int) -> Picture:
    data = np.load(path, mmap_mode="r", allow_pickle=False)
    check_size(data.shape, limit)
    return Picture(np.array(data), guess_axes(data.shape))


def write_npy(path: Path, picture: Picture) -> None:
    with path.open("wb") as file:
        np.save(file, np.asarray(picture.data))


def read_nifti(path: Path, limit: int) -> Picture:
    image = require("nibabel", "nifti").load(path, mmap=False)
    check_size(image.shape, limit)
    axes = "XYZTUVW"[: image.ndim]
    spacing = dict(zip(axes, map(float, image.header.get_zooms()), strict=True))
    # The stored numbers, not the scaled ones: the models don't care about units, and nothing is requantised.
    return Picture(np.asarray(image.dataobj.get_unscaled()), axes, spacing, meta={"nifti": image})


def write_nifti(path: Path, picture: Picture) -> None:
    nibabel = require("nibabel", "nifti")
    source = picture.meta.get("nifti")
    if source is not None:
        image = type(source)(picture.data, source.affine, source.header)
        image.header.set_slope_inter(source.dataobj.slope, source.dataobj.inter)
    elif picture.axes in ("YX", "ZYX"):
        affine = np.diag([*(picture.spacing.get(axis, 1.0) for axis in "XYZ"), 1.0])
        image = nibabel.Nifti1Image(np.asarray(picture.data).T, affine, dtype=picture.data.dtype)
    else:
        raise ValueError(f"NIfTI cannot hold axes {picture.axes}; write a .tif")
    nibabel.save(image, path)


def read_zarr(path: Path, limit: int) -> Picture:
    """Lazily, so `limit` does not apply. Of an OME-Zarr image, the finest level."""
    zarr = require("zarr", "zarr")
    dask = require("dask.array", "zarr")
    root = array = zarr.open(path, mode="r")
    if isinstance(root, zarr.Group):
        pyramid = _pyramid(root)
        array = root[pyramid["datasets"][0]["path"]]
        axes = "".join(a["name"] for a in pyramid["axes"])
        scale = pyramid["datasets"][0]["coordinateTransformations"][0]["scale"]
    else:
        own_names = array.metadata.dimension_names if array.metadata.zarr_format == 3 else None
        names = own_names or array.attrs.get("_ARRAY_DIMENSIONS")
        axes = "".join(name[0] for name in names) if names and all(names) else guess_axes(array.shape)
        scale = array.attrs.get("spacing", ())
    spacing = dict(zip(axes.upper()[::-1], scale[::-1], strict=False))
    return Picture(dask.from_zarr(array), axes.upper(), spacing, meta={"zarr": root})


def _pyramid(group: Any) -> dict[str, Any]:
    found = group.attrs.get("ome", group.attrs).get("multiscales")
    if not found:
        raise ValueError("it is a Zarr group with no OME image; name one of its arrays")
    return found[0]


def write_zarr(path: Path, picture: Picture) -> None:
    zarr = require("zarr", "zarr")
    dask = require("dask.array", "zarr")
    source = picture.meta.get("zarr")
    data = dask.asarray(picture.data)

    def store(values: Any, target: Any) -> None:
        # Chunks that match the store's need no lock.
        dask.store(values.rechunk(target.shards or target.chunks), target, lock=False)

    def like(array: Any, place: Path) -> Any:
        return zarr.from_array(
            str(place), data=array, write_data=False, zarr_format=None, attributes=dict(array.attrs)
        )

    if source is None:
        attributes = {"spacing": picture.steps()} if picture.steps() else {}
        store(
            data,
            zarr.create_array(
                path,
                shape=data.shape,
                dtype=data.dtype,
                dimension_names=list(picture.axes.lower()),
                attributes=attributes,
            ),
        )
    elif isinstance(source, zarr.Array):
        store(data, like(source, path))
    else:
        zarr.create_group(path, attributes=dict(source.attrs), zarr_format=source.metadata.zarr_format)
        for level in _pyramid(source)["datasets"]:
            target = like(source[level["path"]], path / level["path"])
            for axis, (have, want) in enumerate(zip(data.shape, target.shape, strict=True)):
                data = data if have == want else dask.take(data, np.arange(want) * have // want, axis)
            store(data, target)
            data = dask.from_zarr(target)
