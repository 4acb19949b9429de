"""Dask arrays, told from others without importing Dask."""

import sys


def is_lazy(array: object) -> bool:
    dask_array = sys.modules.get("dask.array")
    return dask_array is not None and isinstance(array, dask_array.Array)
