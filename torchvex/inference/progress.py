"""A progress bar that counts samples."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from torchvex.ops import bank

if TYPE_CHECKING:
    from tqdm import tqdm


class Progress:
    def __init__(self, bar: "tqdm | None") -> None:
        self._bar = bar

    @contextmanager
    def piece(self, samples: int) -> Iterator[None]:
        """Around the work on this many. A model that streams moves the bar meanwhile."""
        bar = self._bar
        if bar is None:
            yield
            return
        start = bar.n

        def reach(share: float) -> None:
            bar.update(start + int(share * samples) - bar.n)

        token = bank.ON_PLANE.set(reach)
        try:
            yield
        finally:
            bank.ON_PLANE.reset(token)
        reach(1)


SILENT = Progress(None)


@contextmanager
def shown(total: int, after: float | None) -> Iterator[Progress]:
    """A bar that appears `after` so many seconds; none if that is None."""
    if after is None:
        yield SILENT
        return
    from torchvex.inference.bar import DelayedBar

    bar = DelayedBar(total=total, unit="px", unit_scale=True, delay=after, leave=not after, desc="denoising")
    with bar:
        yield Progress(bar)
