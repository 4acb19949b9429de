"""The learning rate: it warms up, then falls linearly to 0 at the trainer's limit of steps or of time."""

import math

from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, Timer

_WARM_UP = 0.02  # of the fit, at most
_CLOCK_EVERY = 10  # steps


def _share_elapsed(timer: Timer) -> float:
    elapsed = timer.time_elapsed()
    return elapsed / (elapsed + (timer.time_remaining() or 0))


def _timers(trainer: Trainer) -> list[Timer]:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return [one for one in callbacks if isinstance(one, Timer) and one.time_remaining() is not None]


def ran_out_of_time(trainer: Trainer) -> bool:
    return any((timer.time_remaining() or 0) <= 0 for timer in _timers(trainer))


class Schedule:
    """The schedule of one fit, whose warm-up takes at most `warm_up` steps."""

    def __init__(self, trainer: Trainer, warm_up: int) -> None:
        steps = trainer.estimated_stepping_batches
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        self._steps = steps if steps > 0 else math.inf
        self._warm_up = warm_up
        self._timers = _timers(trainer)
        self._time_used = 0.0
        stops_early = any(isinstance(one, EarlyStopping) for one in callbacks)
        if self._steps == math.inf and not self._timers and not stops_early:
            raise ValueError("the learning rate needs an end; set the trainer's max_steps or max_time")

    def _share_of_time_used(self, trainer: Trainer) -> float:
        """Return it as the first rank sees it. Agreeing stalls a GPU, so it is rare."""
        if self._timers and (trainer.world_size == 1 or trainer.global_step % _CLOCK_EVERY == 0):
            self._time_used = trainer.strategy.broadcast(max(map(_share_elapsed, self._timers)))
        return self._time_used

    def factor(self, trainer: Trainer) -> float:
        step = trainer.global_step + 0.5
        progress = max(step / self._steps, self._share_of_time_used(trainer))
        rising = max(progress / _WARM_UP, step / max(self._warm_up, 0.5))
        return max(0, min(rising, (1 - progress) / (1 - _WARM_UP), 1))
