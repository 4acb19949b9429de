"""The first run compiles kernels. It says so, and shares that work with a second process."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from numba.core import event
from tqdm import tqdm

# Numba compiles one kernel at a time in a process, so a second one fills the cache on disk meanwhile. The
# command never waits for it.
_ASSISTANT = "from torchvex.ops.bank import cpu_steps; cpu_steps.compile_later_kernels()"


class _FirstRun(event.Listener):
    """Numba raises its event only for code that is not in its cache."""

    def __init__(self, wants_assistant: bool) -> None:
        self._wants_assistant = wants_assistant
        self._assistant: subprocess.Popen | None = None
        self._has_begun = False

    def on_start(self, event: event.Event) -> None:
        if self._has_begun:
            return
        self._has_begun = True
        tqdm.write(
            "Compiling the kernels for this machine. That takes up to a minute, on the first run only."
        )
        if self._wants_assistant:
            command = [sys.executable, "-P", "-c", _ASSISTANT]  # -P: import nothing from the user's folder
            self._assistant = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def on_end(self, event: event.Event) -> None:
        pass

    def close(self) -> None:
        if self._assistant is not None:
            self._assistant.kill()
            self._assistant.wait()


@contextmanager
def announced(for_vexnet: bool = False) -> Iterator[None]:
    first_run = _FirstRun(wants_assistant=for_vexnet and torch.get_num_threads() > 1)
    try:
        with event.install_listener("numba:compile", first_run):
            yield
    finally:
        first_run.close()
