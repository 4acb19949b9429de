"""The check of a lazy result, which grows as its chunks are computed."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchvex._arrays import Array
from torchvex.inference import boxes
from torchvex.inference.boxes import Box
from torchvex.inference.checks import losses
from torchvex.inference.checks.inspection import MISSING, VOID, Checked, Inspection
from torchvex.inference.finishing import Findings
from torchvex.inference.job import Job


def _ignore(*report: object) -> None:
    """Stand in for a collector in another process, whose warnings nobody would see."""


def _in_another_process() -> Callable[..., None]:
    return _ignore


class _Report:
    """What one image's chunks call. It does not carry the collector and its job to other processes."""

    def __init__(self, collector: "Collector", index: int) -> None:
        self._collector = collector
        self._index = index

    def __call__(self, core: Box, findings: Findings) -> None:
        self._collector.add(self._index, core, findings)

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_another_process, ()


class Collector:
    """Adds up what the chunks of a job's result report.

    Attributes:
        listener: Is called with the problems that are certain so far, by their keys, after each new chunk.
    """

    def __init__(self, job: Job) -> None:
        self.listener: Callable[[dict[str, str]], None] = _ignore
        self._job = job
        self._lock = threading.Lock()
        self._seen: set[tuple] = set()
        self._findings: dict[int, Findings] = {}
        self._samples_left = [math.prod(job.images.shape[1:])] * len(job.plans)

    def report_of(self, index: int) -> Callable[[Box, Findings], None]:
        return _Report(self, index)

    def add(self, index: int, core: Box, findings: Findings) -> None:
        chunk = index, *(side.start for side in core)
        with self._lock:
            if chunk in self._seen:  # Dask computes a chunk anew each time that it is asked for
                return
            self._seen.add(chunk)
            if earlier := self._findings.get(index):
                tallies = losses.by_channel([earlier.tallies, findings.tallies], len(findings.tallies))
                findings = findings._replace(tallies=tallies)
            self._findings[index] = findings
            self._samples_left[index] -= math.prod(boxes.shape_of(core))
            self.listener(self._certain(index))

    def _certain(self, index: int) -> dict[str, str]:
        """Return the image's problems. Until it is complete, that is those which no later chunk can undo."""
        checked = Checked.of(self._job, index, self._findings[index])
        if not self._samples_left[index]:
            return Inspection([checked], self._job.images).problems()
        bands = len(checked.yardstick.gauges[0].spreads)
        tests_to_come = losses.Tally(tests=self._samples_left[index] * bands)
        first, *others = checked.tallies
        checked = replace(checked, tallies=[first + tests_to_come, *others])
        found = Inspection([checked], self._job.images).problems()
        return {key: sentence for key, sentence in found.items() if key in (MISSING, VOID)}

    def inspection(self, results: Array) -> Inspection:
        """Return what has been found so far."""
        with self._lock:
            checked = [
                Checked.of(self._job, index, self._findings[index]) for index in sorted(self._findings)
            ]
        return Inspection(checked, results)
