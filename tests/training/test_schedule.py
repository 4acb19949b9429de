"""What changes from step to step in a fit."""

import lightning
import numpy as np
import pytest

from torchvex.training import Denoiser, Images


class Watcher(lightning.Callback):
    def __init__(self):
        self.rates, self.crops, self.noises = [], [], []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        self.crops.append(batch["clean"].sum().item())
        self.noises.append(round((batch["noisy"] - batch["clean"]).sum().item(), 4))


def watched(steps, seed=0):
    watcher = Watcher()
    trainer = lightning.Trainer(
        max_steps=steps,
        callbacks=[watcher],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        limit_val_batches=0,
    )
    data = Images(generated=4, crop=(12, 12), batch_size=4, steps_per_epoch=3, seed=seed)
    trainer.fit(Denoiser("heat", {"steps": 1}, lr=0.2), data)
    return watcher


def test_each_epoch_has_new_crops_and_noise():
    first = watched(9)
    assert len(set(first.crops)) == len(set(first.noises)) == 9
    assert watched(9).noises == first.noises
    assert not set(watched(9, seed=1).noises) & set(first.noises)


def test_the_rate_warms_up_and_then_falls_to_zero():
    middles = (np.arange(100) + 0.5) / 100
    assert watched(100).rates == pytest.approx(np.interp(middles, [0, 0.02, 1], [0, 0.2, 0]))
