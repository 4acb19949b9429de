"""The LightningModule."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import torch
from lightning import LightningDataModule, LightningModule
from lightning.fabric.utilities.apply_func import apply_to_collection, move_data_to_device
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchvex import _migrations
from torchvex.core import naming
from torchvex.core.arguments import Sigma, one_of
from torchvex.core.networks import can_take_sigma
from torchvex.core.parameters import Value
from torchvex.core.part import parts_in
from torchvex.core.spec import ModelSpec
from torchvex.core.unrolled import Unrolled
from torchvex.data.source import noise_after_learning
from torchvex.metrics import psnr
from torchvex.models.intervals import Intervals, attach
from torchvex.models.minimizer import Minimizer
from torchvex.models.module_spec import declare, spec_of
from torchvex.models.registry import build
from torchvex.models.storage import FORMAT, FREE_OPTIONS, recipe_of, resolve
from torchvex.noise import names
from torchvex.noise.base import Noise
from torchvex.noise.kinds import White
from torchvex.ops.torch_private import add_to_each
from torchvex.training import graphs, inputs, interval_patches, losses, tensorboard, uncertainty
from torchvex.training.inputs import Batch, Epoch
from torchvex.training.optimizer import Soap
from torchvex.training.schedule import Schedule, ran_out_of_time

LossName = Literal["l1", "mse", "ssim", "sure", "r2r", "pseudo-label"]
_PHYSICAL_RATE = 0.1
_FILTER_RATE = 0.001
_FEW_STEPS = 20
_SCORES = ("psnr", "loss", "sure")
# Lightning says this whenever a data module is in use, although only one side has the hook.
warnings.filterwarnings("ignore", "You have overridden `on_before_batch_transfer` in `LightningModule`")
_OWN_NETWORK = "this checkpoint is of a network of your own; pass it as load_from_checkpoint(path, network=…)"


def _physical(network: nn.Module) -> list[nn.Parameter]:
    """Return the constrained values that a network learns, which take a far higher rate than filters."""
    values = [part for part in network.modules() if isinstance(part, Value)]
    return [one for part in values for one in part.parameters(recurse=False) if one.requires_grad]


class Denoiser(LightningModule):
    """Fits a model to pairs, or to noisy images alone.

    A batch is ``(noisy, clean)`` or ``(noisy, clean, sigma)``, a dict with those keys, or noisy images alone.
    Those of your own loader must have white noise; `Images` measures any.
    Without σ, it is estimated for each image. It logs ``val_loss`` and ``val_psnr``, whose peak is 1, and
    their ``test_`` twins. `predict` gives the results.

    Args:
        name: One of `torchvex.list_models`. In Python it may be a module, which then is the `network`.
        options: Keywords of that model's class.
        weights: Start from these shipped weights or this saved file, instead of `name` at its defaults.
        network: Fit this module instead of a named model. It is called as ``network(x, sigma)``, or as
            ``network(x)`` if it takes no more. A `Minimizer` is fitted through its minimiser; with an
            operator, its batches are ``(measurements, clean, sigma)``.
        lr: The peak learning rate. It warms up, then falls linearly to 0 at the trainer's step or time limit.
            By default each physical parameter has 0.1, and any other 0.001. If you override
            `configure_optimizers`, your rate and scheduler hold instead.
        optimizer: ``"soap"`` or ``"adam"``.
        loss: With targets: ``"l1"``, ``"mse"``, ``"ssim"``, or a function of the result and the clean images.
            None is log(MSE/σ² + 0.1), which is nearly a mean PSNR. For noisy images alone: ``"sure"``,
            ``"r2r"`` or ``"pseudo-label"``. None is SURE for a physical model or your own loader, and else
            R2R for white noise and pseudo-labels for any other.
        weight_decay: Decoupled, and only on VexNet's mixing matrices.
        warm_up: In steps, and at most 2 % of the fit. By default 50 for physical parameters, else 400.

    Example:
        >>> import lightning
        >>> from torchvex.training import Denoiser
        >>> clean = torch.rand(8, 1, 1, 1).expand(8, 1, 16, 16)
        >>> pairs = torch.utils.data.TensorDataset(clean + 0.1 * torch.randn_like(clean), clean)
        >>> trainer = lightning.Trainer(max_epochs=1, logger=False, barebones=True)
        >>> trainer.fit(Denoiser("dmttv"), torch.utils.data.DataLoader(pairs, batch_size=4))
    """

    def __init__(
        self,
        name: str = "dmttv",
        options: dict[str, Any] | None = None,
        weights: str | None = None,
        network: nn.Module | None = None,
        lr: float | None = None,
        optimizer: Literal["soap", "adam"] = "soap",
        loss: LossName | Callable[[Tensor, Tensor], Tensor] | None = None,
        weight_decay: float = 0.0,
        warm_up: int | None = None,
    ) -> None:
        super().__init__()
        first: object = name  # the command line would offer classes if its type said so
        if isinstance(first, nn.Module):
            if network is not None:
                raise ValueError("give your module once, as the first argument or as `network`")
            name, network = "dmttv", first
        self._is_default = (name, options, weights, network) == ("dmttv", None, None, None)
        if network is None and weights:
            # A config's options describe a fresh model. Of them, only those that fitted weights allow apply.
            network = resolve(weights, **{k: v for k, v in (options or {}).items() if k in FREE_OPTIONS})
        elif network is None:
            network = build(name, options or {})
        self.model = network
        values = len(_physical(network))
        physical = values == sum(p.requires_grad for p in network.parameters())
        self.lr = (_PHYSICAL_RATE if physical else _FILTER_RATE) if lr is None else lr
        self._is_physical = physical
        self._has_two_rates = lr is None and not physical and values > 0
        self.optimizer = optimizer
        known = *losses.DISTANCES, *losses.SELF_SUPERVISED
        self._loss_name = one_of(loss, known, "loss") if isinstance(loss, str) else None
        self._distance = losses.DISTANCES.get(loss) if isinstance(loss, str) else loss
        self._weight_decay = weight_decay
        self._warm_up = (50 if physical else 400) if warm_up is None else warm_up
        self._takes_sigma = can_take_sigma(network)
        self._made_for = spec_of(network).noise
        self._value_range = spec_of(network).value_range
        self._made_optimizer = False
        self._schedule: Schedule | None = None
        self._first_step = 0
        self._captured: graphs.Captured | None = None
        self._scores: dict[str, list[Tensor]] = defaultdict(list)

    @property
    def spec(self) -> ModelSpec:
        """The spec of its model."""
        return replace(spec_of(self.model), noise=self._made_for, value_range=self._value_range)

    def forward(self, x: Tensor, sigma: Sigma = None, **keywords: Any) -> Tensor:
        return self.model(x, sigma, **keywords) if self._takes_sigma else self.model(x, **keywords)

    def intervals(self, data: Iterable[Any] | LightningDataModule | None = None) -> Intervals:
        """Return a 95 % interval for each physical parameter, which `torchvex.save` then stores too.

        On one core it takes from seconds to a few minutes.

        Args:
            data: `Images`, or a loader whose images are independent of each other. By default it is what the
                last fit learned from.
        """
        if obstacle := uncertainty.obstacle(self.model):
            raise ValueError(obstacle)
        assert isinstance(self.model, Unrolled)
        with torch.inference_mode(False), torch.enable_grad():
            batches = map(self._with_probe, self._batches_of(data))
            found = uncertainty.measure(self.model, self._validation_losses, batches)
        attach(self.model, found)
        return found

    def _batches_of(self, data: Iterable[Any] | LightningDataModule | None) -> Iterable[Any]:
        if data is None and self._trainer is not None:
            data = vars(self._trainer).get("datamodule") or self._trainer.train_dataloader
        if data is None:
            raise ValueError("this Denoiser has not been trained here, so pass a loader to `intervals`")
        if isinstance(data, interval_patches.CountedImages):
            return data._independent_batches(interval_patches.MOST_IMAGES)
        return data.train_dataloader() if isinstance(data, LightningDataModule) else data

    def _read(self, batch: object) -> Batch:
        return inputs.read(batch, self._made_for, self._has_operator())

    def _has_operator(self) -> bool:
        return isinstance(self.model, Minimizer) and self.model.operator is not None

    def _with_probe(self, batch: object) -> Batch:
        """Read a batch onto the device. Without clean images it gets a probe, so that its loss is fixed."""
        on_device = move_data_to_device(self.on_before_batch_transfer(batch, 0), self.device)
        given = self._read(on_device)
        if given.clean is not None or given.probe is not None:
            return given
        return replace(given, probe=given.sigma * torch.randn_like(given.noisy))

    def _validation_losses(self, batch: Batch) -> Tensor:
        return self._losses(batch, self(batch.noisy, batch.sigma, **batch.keywords))

    def on_before_batch_transfer(self, batch: object, dataloader_idx: int) -> object:
        """Cast float64, which loaders make of numbers and Apple's GPUs lack."""
        if any(parameter.dtype == torch.float64 for parameter in self.parameters()):
            return batch
        return apply_to_collection(batch, Tensor, lambda x: x.float() if x.dtype == torch.float64 else x)

    def _losses(self, batch: Batch, result: Tensor) -> Tensor:
        """Return the loss of each image's result: against its target if it has one, or else by SURE."""
        if batch.clean is None:
            if self._distance is not None:
                raise ValueError(
                    "this `loss` needs clean images; leave it out to learn from noisy ones alone"
                )
            return losses.sure_loss(self, batch, result)
        if self._loss_name in losses.SELF_SUPERVISED:
            raise ValueError(
                f"the loss {self._loss_name!r} is for noisy images alone; leave it out with targets"
            )
        if self._distance is None:
            return losses.log_mse_loss(batch, result, batch.clean)
        return self._distance(batch.where_known(result, batch.clean), batch.clean).mean().expand(len(result))

    def _self_supervised_loss(self, batch: Batch) -> str:
        """Return the name of the loss for noisy images alone. Only a physical model cannot cheat SURE."""
        if self._loss_name:
            return self._loss_name
        if batch.probe is None or self._is_physical or self._distance is not None:
            return "sure"
        return "r2r" if self._made_for == White() else "pseudo-label"

    def _training_losses(self, batch: Batch) -> Tensor:
        name = self._self_supervised_loss(batch) if batch.clean is None else None
        if name == "r2r":
            return losses.r2r_loss(self, batch, self._takes_sigma)
        if name == "pseudo-label":
            return losses.pseudo_label_loss(self, batch)
        return self._validation_losses(batch)

    def _mean_loss(self, batch: Batch) -> Tensor:
        return self._training_losses(batch).mean()

    def _capture_steps(self) -> None:
        """Replay steps as CUDA graphs from now on, unless the network or loss is a user's."""
        if isinstance(self.model, Unrolled) and (self._distance is None or self._loss_name):
            self._captured = graphs.Captured(self.model, self._mean_loss)

    def training_step(self, batch: object, index: int) -> Tensor:
        given = self._read(batch)
        loss = (self._captured or self._mean_loss)(given)
        self.log("loss", loss, prog_bar=True)
        return loss

    def _declare(self, noise: Noise, value_range: tuple[float, float] | None) -> None:
        """Note in the model what it is fitted to, so that `denoise` measures σ and scales in the same way."""
        self._made_for = noise
        self._value_range = value_range or self._value_range
        declare(self.model, noise=self._made_for, value_range=self._value_range)

    def _score(self, given: Batch) -> Tensor:
        result = self(given.noisy, given.sigma, **given.keywords)
        found = {"loss": self._losses(given, result)}
        if given.clean is None:
            found["sure"] = found["loss"]
        else:
            shown = given.where_known(result.clamp(*given.clip) if given.clip else result, given.clean)
            found["psnr"] = psnr(shown, given.clean) + 10 * torch.as_tensor(given.share_known()).log10()
        for name, values in found.items():
            self._scores[name].append(values if given.counts is None else values[given.counts])
        return result

    def validation_step(self, batch: object, index: int, dataloader_idx: int = 0) -> None:
        given = self._read(batch)
        result = self._score(given)
        if index == dataloader_idx == 0 and self.trainer.is_global_zero and not self._has_operator():
            tensorboard.log(self.loggers, self.model, given, result, self.global_step)

    def test_step(self, batch: object, index: int, dataloader_idx: int = 0) -> None:
        self._score(self._read(batch))

    def predict_step(self, batch: object, index: int, dataloader_idx: int = 0) -> Tensor:
        given = self._read(batch)
        return self(given.noisy, given.sigma, **given.keywords)

    def _log_scores(self, stage: str) -> None:
        # Ranks may hold different numbers of images, so sums and counts are reduced, not means.
        for name in _SCORES:
            scores = torch.cat(self._scores.pop(name, [torch.zeros(0, device=self.device)])).float()
            sums = torch.stack([scores.sum(), scores.new_tensor(len(scores))])
            total, count = self.trainer.strategy.reduce(sums, reduce_op="sum")
            if count:
                self.log(f"{stage}_{name}", total / count, prog_bar=name != "loss")

    def on_validation_epoch_start(self) -> None:
        self._scores.clear()

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")
        model = self.model.model if isinstance(self.model, Minimizer) else self.model
        if isinstance(model, Unrolled):
            self.log_dict({f"parameters/{name}": value.nanmean() for name, value in model.describe().items()})

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _groups(self) -> list[dict[str, Any]]:
        """Return the optimiser's groups of parameters. Each has a `pace` that multiplies the rate."""
        learned = [p for p in self.parameters() if p.requires_grad]
        if not learned:
            raise ValueError("every parameter is frozen, so there is nothing to train; shorten `frozen`")
        faster = set(_physical(self.model)) if self._has_two_rates else set()
        paces = [_PHYSICAL_RATE / _FILTER_RATE if p in faster else 1.0 for p in learned]
        return [
            {"params": [p for p, own in zip(learned, paces, strict=True) if own == pace], "pace": pace}
            for pace in sorted(set(paces))
        ]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        groups = [group | {"lr": self.lr * group["pace"]} for group in self._groups()]
        self._made_optimizer = True
        if self.optimizer == "soap":
            return Soap(groups, self.lr)
        return torch.optim.Adam(groups, self.lr, foreach=True)

    def on_train_start(self) -> None:
        loader = self.trainer.train_dataloader
        if isinstance(loader, DataLoader) and isinstance(loader.dataset, Epoch):
            patches = loader.dataset.patches
            self._declare(noise_after_learning(self._made_for, patches.noise), patches.value_range)
        # A subclass may take our optimiser and change its rate, or add a scheduler.
        is_ours = self._made_optimizer and type(self).configure_optimizers is Denoiser.configure_optimizers
        self._schedule = Schedule(self.trainer, self._warm_up) if is_ours else None
        self._made_optimizer = False
        self._first_step = self.global_step
        self._free = set(naming.free_values(self.model))
        self._decaying = [weight for part in parts_in(self.model) for weight in part.decaying()]

    @torch.no_grad()
    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self._schedule is not None:
            rate = self.lr * self._schedule.factor(self.trainer)
            for group in optimizer.param_groups:
                group["lr"] = rate * group.get("pace", 1)
        if self._weight_decay and self._decaying:
            add_to_each(
                self._decaying, tuple(self._decaying), -optimizer.param_groups[0]["lr"] * self._weight_decay
            )

    def on_fit_end(self) -> None:
        steps = self.global_step - self._first_step
        if ran_out_of_time(self.trainer) and steps < _FEW_STEPS:
            warnings.warn(
                f"max_time ran out after {steps} steps, so little was learned; a first run spends its first "
                "minute compiling, so run it again, or allow more time",
                stacklevel=1,
            )

    def on_train_end(self) -> None:
        if stuck := sorted(self._free - set(naming.free_values(self.model))):
            warnings.warn(
                f"these values ended against a bound, which therefore decides them: {', '.join(stuck)}; "
                "a width's bound is 1.5 times its start, so start it wider",
                stacklevel=1,
            )
        self._schedule = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store what `load_from_checkpoint` needs to build the model without other files."""
        recipe = recipe_of(self.model)
        settings = {
            "lr": None if self._has_two_rates else self.lr,
            "optimizer": self.optimizer,
            "loss": self._loss_name,
        }
        settings |= {"weight_decay": self._weight_decay, "warm_up": self._warm_up}
        own = checkpoint.get("hyper_parameters")  # a subclass may save its own
        checkpoint["hyper_parameters"] = own or settings | ({} if recipe is None else recipe._asdict())
        checkpoint["torchvex"] = {
            "format": FORMAT,
            "own_network": recipe is None,
            "value_range": self._value_range,
        }
        with suppress(ValueError):  # the weights matter more, and the data names the noise again
            checkpoint["torchvex"] |= names.stored(self._made_for)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        facts = checkpoint.get("torchvex")
        if facts is None and self._is_default and self._trainer is None:
            warnings.warn(
                "this older checkpoint does not name its model, so it is read as a default 'dmttv'; "
                "pass the `name` and `options` of its config to load_from_checkpoint",
                stacklevel=1,
            )
        if facts is not None:
            if facts["own_network"] and self._is_default:
                raise ValueError(_OWN_NETWORK)
            taught = names.restored(facts) or White()
            self._declare(noise_after_learning(self._made_for, taught), facts.get("value_range"))
        if _migrations.is_earlier(checkpoint):
            _migrations.learn_constants(self.model)
        if _migrations.has_one_rate(checkpoint):
            self._has_two_rates = False
