"""The constrained values of the model that is running, where each `Value` finds its own."""

import threading
from typing import NamedTuple

from torch import Tensor, nn


class Entry(NamedTuple):
    plain: Tensor
    shaped: Tensor  # to broadcast along the image's channels


Table = dict[int, Entry]  # by the identity of each `Value`


class _Thread(threading.local):
    table: Table | None = None


_thread = _Thread()


def entry(value: nn.Module) -> Entry | None:
    table = _thread.table
    return None if table is None else table.get(id(value))


class Active:
    """Inside the block, values are looked up in `table`, if there is one."""

    def __init__(self, table: Table | None) -> None:
        self._table = table
        self._earlier: Table | None = None

    def __enter__(self) -> None:
        if self._table is not None:
            self._earlier = _thread.table
            _thread.table = self._table

    def __exit__(self, *exception: object) -> None:
        if self._table is not None:
            _thread.table = self._earlier
