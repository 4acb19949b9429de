"""Keeping the weights that validated best."""

import math
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor


class KeepBest(Callback):
    """It keeps the best weights. It also sees `Trainer.validate`, so those before the fit take part."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.loss = math.inf
        self.step = 0
        self.weights: dict[str, Any] = {}

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        loss = float(trainer.callback_metrics.get("val_loss", math.nan))
        if loss < self.loss and not trainer.sanity_checking:
            self.loss = loss
            self.step = trainer.global_step
            self.weights = {
                name: value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value
                for name, value in module.state_dict().items()
            }

    def state_dict(self) -> dict[str, Any]:
        return {"loss": self.loss, "step": self.step, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
