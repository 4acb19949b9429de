"""Folders that are larger than memory. A few pieces are kept, and the oldest makes way for a new one."""

import warnings
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchvex.data import preprocess
from torchvex.data.batches import BatchSampler, InMemorySampler, NoiseSimulation
from torchvex.data.crops import around_data
from torchvex.data.example import Example
from torchvex.data.folders import Folder
from torchvex.data.listing import Files
from torchvex.data.preprocess import Preprocessing, Preprocessor
from torchvex.data.recordings import Recording
from torchvex.data.synthetic import augment

_PIECE = {2: (512, 512), 3: (32, 96, 96)}
_BUFFERED = 24  # pieces
_REFILL_EVERY = 8  # batches between new pieces
_AFTER_MEASURING = 64  # batches, which hide the second that a new noisy file takes
_MOST_OPEN = 64  # files
_TRIES = 50  # to find a piece with data


class PieceReader:
    """It reads pieces from random places in a large folder. `scales` is as in `SceneRecipe`."""

    def __init__(
        self, folder: Folder, preprocessor: Preprocessor, crop: Sequence[int], scales: dict[float, float]
    ) -> None:
        self._folder = folder._replace(train=[], held_out=[])
        self._preparer = preprocessor
        self._size = tuple(map(max, _PIECE[len(crop)], crop))
        self._scales = scales
        self._open: dict[Files, list[Recording]] = {}
        self._measured: dict[tuple[Files, int], Preprocessing | None] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_open": {}, "_measured": {}}

    def measurements(self) -> int:
        return len(self._measured)

    def _recordings(self, files: Files) -> list[Recording]:
        found = self._open.get(files) or self._folder.to_learn_from(files)
        if found[0].is_on_disk() and len(self._open) < _MOST_OPEN:
            self._open[files] = found
        return found

    def _piece(self, crop: Sequence[int], random: np.random.Generator) -> Example | None:
        files = self._folder.unread[random.integers(len(self._folder.unread))]
        found = self._recordings(files)
        channel = int(random.integers(len(found)))
        recording = found[channel]
        if any(np.less(recording.space, crop)):
            warnings.warn(f"skipped as smaller than the crop: {files.paths()[0]}", stacklevel=1)
            return None
        if recording.shots and (files, channel) not in self._measured:
            self._measured[files, channel] = self._preparer.measure(recording)
        example = preprocess.example(
            recording.window(self._size, random), self._measured.get((files, channel))
        )
        if example is None:
            return None
        shares = np.array(list(self._scales.values()))
        factor = float(random.choice(list(self._scales), p=shares / shares.sum()))
        return around_data(augment.at_scale(example, factor, crop), crop)

    def piece(self, crop: Sequence[int], random: np.random.Generator) -> Example:
        for _ in range(_TRIES):
            if (found := self._piece(crop, random)) is not None:
                return found
        raise ValueError(
            f"{_TRIES} pieces in a row had nothing to learn from; check the files and their masks"
        )


class Pool(NamedTuple):
    """Examples that together give a share of the crops."""

    examples: list[Example]
    share: float  # of the crops
    reader: PieceReader | None = None  # if it has one, its examples are only the first

    def is_clean(self) -> bool:
        """Return whether noise is simulated for its examples."""
        return self.examples[0].noisy is None


class ShuffleBuffer:
    """It draws batches from the pieces that a reader has given lately."""

    device = torch.device("cpu")

    def __init__(
        self, reader: PieceReader, first: list[Example], crop: Sequence[int], simulation: NoiseSimulation
    ) -> None:
        self._reader = reader
        self._pieces = deque(first, _BUFFERED)
        self._crop = crop
        self._simulation = simulation
        self._sampler = self._of_pieces()
        self._until_refill = _REFILL_EVERY

    def _of_pieces(self) -> InMemorySampler:
        return InMemorySampler([list(self._pieces)], [1], self._crop, self._simulation)

    def _refill(self, generator: torch.Generator) -> None:
        random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        before = self._reader.measurements()
        self._pieces.append(self._reader.piece(self._crop, random))
        self._sampler = self._of_pieces()
        self._until_refill = _REFILL_EVERY if self._reader.measurements() == before else _AFTER_MEASURING

    def draw(self, count: int, generator: torch.Generator) -> Example:
        if not self._until_refill:
            self._refill(generator)
        self._until_refill -= 1
        return self._sampler.draw(count, generator)


class Mixture:
    """It draws each batch whole from one of several samplers, which are on the host."""

    device = torch.device("cpu")

    def __init__(self, samplers: Sequence[BatchSampler], shares: Sequence[float]) -> None:
        self._samplers = samplers
        self._shares = torch.tensor(shares, dtype=torch.float32)

    def draw(self, count: int, generator: torch.Generator) -> Example:
        return self._samplers[int(self._shares.multinomial(1, generator=generator))].draw(count, generator)


def sampler(pools: list[Pool], crop: Sequence[int], simulation: NoiseSimulation) -> BatchSampler:
    """Return the sampler for these pools. Those that are in memory share one."""
    held = [pool for pool in pools if pool.reader is None]
    samplers: list[BatchSampler] = [
        ShuffleBuffer(pool.reader, pool.examples, crop, simulation) for pool in pools if pool.reader
    ]
    shares = [pool.share for pool in pools if pool.reader]
    if held:
        samplers.append(
            InMemorySampler([pool.examples for pool in held], [pool.share for pool in held], crop, simulation)
        )
        shares.append(sum(pool.share for pool in held))
    return samplers[0] if len(samplers) == 1 else Mixture(samplers, shares)
