"""tqdm's bar, with a `delay` that holds."""

import time

from tqdm.auto import tqdm


class DelayedBar(tqdm):
    """`tqdm.write` redraws every bar, even one that is not due yet, and such a bar is never erased."""

    def _is_due(self) -> bool:
        return self.delay <= 0 or time.time() >= self.start_t + self.delay

    def clear(self, nolock: bool = False) -> None:
        if not self.disable and self._is_due():
            super().clear(nolock)

    def refresh(self, nolock: bool = False, lock_args: tuple | None = None) -> None:
        if not self.disable and self._is_due():
            super().refresh(nolock, lock_args)
