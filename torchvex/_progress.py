"""How far the work is, in samples."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torchvex.ops import filter_bank

Watcher = float | Callable[[float], None] | None


class Progress:
    """It counts the samples that are done, and passes their number to `tell`."""

    def __init__(self, tell: Callable[[int], object] | None) -> None:
        self._tell = tell
        self._done = 0

    @contextmanager
    def piece(self, samples: int) -> Iterator[None]:
        """Count this many samples when the block ends. A model that streams reports meanwhile."""
        tell = self._tell
        if tell is None:
            yield
            return
        token = filter_bank.ON_PLANE.set(lambda share: tell(self._done + int(share * samples)))
        try:
            yield
        finally:
            filter_bank.ON_PLANE.reset(token)
        self._done += samples
        tell(self._done)


SILENT = Progress(None)


@contextmanager
def shown(total: int, after: Watcher) -> Iterator[Progress]:
    """Yield a progress that shows a bar `after` so many seconds, or that calls `after` with its share."""
    if after is None:
        yield SILENT
    elif callable(after):
        yield Progress(lambda done: after(min(done / total, 1.0)))
    else:
        from torchvex._progress_bar import DelayedBar

        options: dict[str, Any] = {"unit": "px", "unit_scale": True, "desc": "denoising"}
        options["disable"] = None if after else False  # a bar that nobody asked for needs a terminal
        with DelayedBar(total=total, delay=after, leave=not after, **options) as bar:
            yield Progress(lambda done: bar.update(done - bar.n))
