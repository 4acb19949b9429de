"""Work in two threads, each with a CUDA stream. One copies to and from the GPU while the other computes."""

import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import torch

from torchvex._arrays import Array
from torchvex.core.unrolled import Unrolled
from torchvex.inference.plan import Runner

Piece = Callable[[], None]  # it may be done again
_LANES = 2


def is_separate(device: torch.device) -> bool:
    """Whether the host is idle while it computes."""
    return device.type == "cuda"


def _on_stream(piece: Piece, stream: torch.cuda.Stream | None) -> None:
    with torch.cuda.stream(stream):
        piece()


def _streams(device: torch.device) -> Sequence[torch.cuda.Stream | None]:
    if device.type != "cuda":
        return [None] * _LANES
    torch.cuda.synchronize(device)  # the model may still be on its way there
    return [torch.cuda.Stream(device) for _ in range(_LANES)]


def _side_by_side(pieces: Sequence[Piece], device: torch.device) -> Iterator[None]:
    """A piece ends with a copy to the host, so its stream is idle once it returns."""
    streams = _streams(device)
    running: deque[Future] = deque()
    with ThreadPoolExecutor(_LANES, thread_name_prefix="torchvex-lane") as threads:
        for index, piece in enumerate(pieces):
            if len(running) == _LANES:
                yield running.popleft().result()
            running.append(threads.submit(_on_stream, piece, streams[index % _LANES]))
        while running:
            yield running.popleft().result()


def finished(pieces: Sequence[Piece], runner: Runner, out: Array) -> Generator[None, None, None]:
    """Yields as each is done, in order. A user's own network stays on the caller's thread, in its modes."""
    done = 0
    has_copies = is_separate(runner.device) and isinstance(out, np.ndarray)
    if has_copies and len(pieces) > _LANES and isinstance(runner.model, Unrolled):
        pieces[0]()  # alone, since it builds and tries the kernels
        done = 1
        yield None
        try:
            for _ in _side_by_side(pieces[1:], runner.device):
                done += 1
                yield None
        except torch.OutOfMemoryError:
            pass  # one at a time may still fit
        except RuntimeError as error:
            warnings.warn(f"copying while computing failed, so they now take turns: {error}", stacklevel=2)
    for piece in pieces[done:]:
        piece()
        yield None
