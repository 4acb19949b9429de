"""A word on why the first run is slow."""

from contextlib import AbstractContextManager

from numba.core import event
from tqdm import tqdm


class _Notice(event.Listener):
    """Numba raises its event only for code that is not in its cache."""

    def __init__(self) -> None:
        self._is_given = False

    def on_start(self, event: event.Event) -> None:
        if not self._is_given:
            self._is_given = True
            tqdm.write(
                "Compiling the kernels for this machine. That takes up to a minute, on the first run only."
            )

    def on_end(self, event: event.Event) -> None:
        pass


def announced() -> AbstractContextManager:
    return event.install_listener("numba:compile", _Notice())
