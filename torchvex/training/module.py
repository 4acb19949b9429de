"""The LightningModule."""

from typing import Any, Literal

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn

from torchvex.core.parameters import Value
from torchvex.core.unrolled import Unrolled
from torchvex.metrics import mse, psnr
from torchvex.models.registry import build
from torchvex.models.storage import FREE_OPTIONS, resolve
from torchvex.training.optimizer import Soap

Batch = dict[str, Any]
_WARM_UP = 0.02  # of the fit
_CLOCK_EVERY = 10  # steps
_NUDGE = 0.03  # of σ: the step of the finite difference in Stein's estimate


def _share_elapsed(timer: Timer) -> float:
    elapsed = timer.time_elapsed()
    return elapsed / (elapsed + (timer.time_remaining() or 0))


class Denoiser(LightningModule):
    """Fits a model to pairs, or to noisy images alone by Stein's unbiased risk estimate (SURE).

    Args:
        name: One of `torchvex.list_models`.
        options: Keywords of that model's class.
        weights: Start from these shipped weights or this saved file, instead of `name` at its defaults.
        network: Fit this module, called as ``network(x, sigma)``, instead of a named model.
        lr: The peak learning rate. It warms up, then falls linearly to 0 at the trainer's step or time limit.
            By default 0.1 for physical parameters, and 0.001 for filters.
        optimizer: ``"soap"`` or ``"adam"``.
    """

    def __init__(
        self,
        name: str = "dmttv",
        options: dict[str, Any] | None = None,
        weights: str | None = None,
        network: nn.Module | None = None,
        lr: float | None = None,
        optimizer: Literal["soap", "adam"] = "soap",
    ) -> None:
        super().__init__()
        if network is None and weights:
            # A config's options describe a fresh model. Of them, only those that fitted weights allow apply.
            network = resolve(weights, **{k: v for k, v in (options or {}).items() if k in FREE_OPTIONS})
        elif network is None:
            network = build(name, options or {})
        self.model: Any = network
        physical = all(isinstance(m, Value) for m in network.modules() if list(m.parameters(recurse=False)))
        self.lr = (0.1 if physical else 0.001) if lr is None else lr
        self.optimizer = optimizer

    def forward(self, x: Tensor, sigma: Any = None, **keywords: Any) -> Tensor:
        return self.model(x, sigma, **keywords)

    def _errors(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The result, and each image's squared error (or its estimate) in units of the noise's variance."""
        noisy = batch["noisy"]
        sigma = batch["sigma"]
        keywords = batch.get("keywords", {})
        result = self(noisy, sigma, **keywords)
        variance = sigma.square().flatten(1).mean(1)
        if "clean" in batch:
            return result, mse(result, batch["clean"]) / variance
        probe = batch["probe"] * sigma
        divergence = probe * (self(noisy + _NUDGE * probe, sigma, **keywords) - result) / _NUDGE
        return result, (mse(result, noisy) + 2 * divergence.flatten(1).mean(1)) / variance - 1

    def training_step(self, batch: Batch, index: int) -> Tensor:
        errors = self._errors(batch)[1]
        # The logarithm makes the loss a mean PSNR. An estimate may be negative, so it gets none.
        loss = (errors + batch["floor"]).log().mean() if "clean" in batch else errors.mean()
        self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch, index: int) -> None:
        result, errors = self._errors(batch)
        name, score = (
            ("psnr", psnr(result.clamp(*batch["clip"]), batch["clean"]))
            if "clean" in batch
            else ("sure", errors)
        )
        self._scores.setdefault(name, []).append(score[batch["counts"]])

    def on_validation_epoch_start(self) -> None:
        self._scores: dict[str, list[Tensor]] = {}

    def on_validation_epoch_end(self) -> None:
        # Ranks may hold different numbers of images, so sums and counts are reduced, not means.
        for name in ("psnr", "sure"):
            scores = torch.cat(self._scores.get(name, [torch.zeros(0, device=self.device)]))
            sums = torch.stack([scores.sum(), scores.new_tensor(len(scores))])
            total, count = self.trainer.strategy.reduce(sums, reduce_op="sum")
            if count:
                self.log(f"val_{name}", total / count, prog_bar=True)
        if isinstance(self.model, Unrolled):
            self.log_dict(
                {f"parameters/{name}": value.mean() for name, value in self.model.describe().items()}
            )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        learned = [p for p in self.parameters() if p.requires_grad]
        if not learned:
            raise ValueError("every parameter is frozen, so there is nothing to fit; shorten `frozen`")
        return (
            Soap(learned, self.lr)
            if self.optimizer == "soap"
            else torch.optim.Adam(learned, self.lr, foreach=True)
        )

    def _share_of_time_used(self) -> float:
        """All ranks must take the same step, whatever their clocks say. Agreeing stalls a GPU."""
        if self._timers and (self.trainer.world_size == 1 or self.global_step % _CLOCK_EVERY == 0):
            shares = [_share_elapsed(timer) for timer in self._timers]
            self._time_used = self.trainer.strategy.broadcast(max(shares))
        return self._time_used

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        progress = max((self.global_step + 0.5) / self._total_steps, self._share_of_time_used())
        for group in optimizer.param_groups:
            group["lr"] = self.lr * max(0, min(progress / _WARM_UP, (1 - progress) / (1 - _WARM_UP)))

    def on_train_start(self) -> None:
        steps = self.trainer.estimated_stepping_batches
        self._total_steps = steps if steps > 0 else float("inf")
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        self._timers = [c for c in callbacks if isinstance(c, Timer) and c.time_remaining() is not None]
        self._time_used = 0.0
        if self._total_steps == float("inf") and not self._timers:
            raise ValueError("the learning rate needs an end; set the trainer's max_steps or max_time")
