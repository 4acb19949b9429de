"""The data module: BSDS500, generated scenes, or a user's clean images, pairs or noisy images."""

from pathlib import Path
from typing import Any, Literal

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, default_collate

from torchvex import io
from torchvex.functional import scenes
from torchvex.inference import estimate
from torchvex.operators import Blur
from torchvex.training import bsds, camera, crops, folders
from torchvex.training.crops import Example

Split = tuple[list[Example], list[Example]]


class Images(LightningDataModule):
    """Random crops with fresh noise for training, and whole images with fixed noise for validation.

    Args:
        root: BSDS500, or any folder of clean images. With no data named at all, BSDS500 is downloaded.
        clean: With `noisy`, the clean side of pairs.
        noisy: Noisy images: one side of pairs, or, with no clean ones, all that there is to learn from.
        generated: Use this many generated scenes, unless other data is named.
        noise: What is put on clean images.
        sigma: One level or a range, out of 255; for Gamma noise, the multiplier's standard deviation.
        blur: Blur clean images first, by a Gaussian of this width, and give the model that operator.
        channels: 1 turns colour to grey and splits other channels; 3 keeps colour.
        crop: The crop's size: two numbers, or three for volumes.
        spacing: The voxel size to give the model.
        batch_size: Crops per batch, on each device.
        steps_per_epoch: Batches between validations and checkpoints.
        drawings: The share of crops that are generated line art, often with very little noise.
        noise_maps: The share of crops whose noise level varies over the image.
        seed: Seeds the crops and the noise.
    """

    def __init__(
        self,
        root: Path | None = None,
        clean: Path | None = None,
        noisy: Path | None = None,
        generated: int = 0,
        noise: Literal["gaussian", "gamma", "camera"] = "gaussian",
        sigma: float | list[float] = 25,
        blur: float = 0,
        channels: Literal[1, 3] = 1,
        crop: tuple[int, ...] = (96, 96),
        spacing: list[float] | None = None,
        batch_size: int = 8,
        steps_per_epoch: int = 200,
        drawings: float = 0,
        noise_maps: float = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        levels = [
            s / (1 if noise == "gamma" else 255) for s in (sigma if isinstance(sigma, list) else [sigma])
        ]
        if not 1 <= len(levels) <= 2 or not 0 < levels[0] <= levels[-1]:
            raise ValueError(f"sigma must be a positive number or a range [low, high], not {sigma}")
        if len(crop) not in (2, 3) or min(*crop, batch_size, steps_per_epoch) < 1:
            raise ValueError(
                "crop needs 2 or 3 sizes, and they, batch_size and steps_per_epoch must be positive"
            )
        if clean is None and noisy is not None:
            root, clean = None, root
        elif clean is not None and noisy is None:
            root, clean = clean, None
        self._download = not (root or noisy or generated)
        self._root = Path.home() / ".cache" / "torchvex" if self._download else root and Path(root)
        self._clean, self._noisy, self._generated = clean and Path(clean), noisy and Path(noisy), generated
        self._kind, self._channels, self._crop, self._drawings = noise, channels, list(crop), drawings
        self._batch_size, self._length, self._seed = batch_size, steps_per_epoch, seed
        operator = Blur.gaussian(blur) if blur else None
        self._corrupt = crops.synthetic(noise, levels, noise_maps, operator)
        self._corrupt_validation = crops.synthetic(noise, [sum(levels) / len(levels)], 0, operator)
        keywords = {k: v for k, v in (("operator", operator), ("spacing", spacing)) if v is not None}
        self._extra = {
            "keywords": keywords,
            "floor": 0.1,
            "clip": (0.0, 1.0) if noisy is None else (-1e9, 1e9),
        }
        self._pools: list[list[Example]] = []

    def prepare_data(self) -> None:
        if self._download and self._root and bsds.find(self._root) is None:
            bsds.download(self._root)

    def setup(self, stage: str) -> None:
        if self._pools:
            return
        generator = torch.Generator().manual_seed(self._seed)
        splits = [self._given()] if self._noisy else []
        if self._root or not splits:
            train, held = self._scenes(generator)
            if self._kind == "camera":
                train, held = (
                    [self._measured(camera.shoot(e["clean"], generator)) for e in part]
                    for part in (train * 5, held)
                )
            splits.append((train, held))
        self._pools = [train for train, _ in splits]
        sizes = [next(iter(example.values())).shape[1:] for pool in self._pools for example in pool]
        self._crop = [min(column) for column in zip(self._crop, *sizes, strict=True)]
        self._art = [
            scenes.drawing(tuple(self._crop), generator, self._channels)
            for _ in range(200 * (self._drawings > 0))
        ]
        self._validation = [
            self._finish(e, generator, self._corrupt_validation) for _, held in splits for e in held[:64]
        ]

    def _scenes(self, generator: torch.Generator) -> Split:
        if self._root is None:
            shape = tuple(n * 3 // 2 for n in self._crop)
            made = [scenes.dead_leaves(shape, generator, self._channels, 150) for _ in range(self._generated)]
            return folders.hold_out([[{"clean": scene}] for scene in made])
        if (folder := bsds.find(self._root)) is None:
            return folders.hold_out(self._load([{"clean": path} for path in io.find(self._root)]))
        train, held = (
            [group[0] for group in self._load([{"clean": p} for p in part])] for part in bsds.split(folder)
        )
        return train, held

    def _given(self) -> Split:
        assert self._noisy
        if self._clean:
            files = [
                {"clean": clean, "noisy": noisy} for clean, noisy in folders.match(self._clean, self._noisy)
            ]
        elif self._kind != "gaussian":
            raise ValueError(
                f"noisy images alone can teach only white noise, not {self._kind} noise; add --data.clean"
            )
        else:
            files = [{"noisy": path} for path in io.find(self._noisy)]
        train, held = ([self._measured(e) for e in part] for part in folders.hold_out(self._load(files)))
        return train, held

    def _load(self, files: list[dict[str, Path]]) -> list[list[Example]]:
        return folders.load(files, self._channels, len(self._crop))

    def _measured(self, example: Example) -> Example:
        """Add σ as `denoise` will estimate it, so that the model is fitted to what it will be told."""
        noisy = example["noisy"]
        if "clean" not in example:
            noisy = torch.from_numpy(estimate.stabilised(noisy.numpy()))
        found = estimate.channels(estimate.sample(noisy.numpy()))
        if self._kind == "gamma":
            sigma = float((noisy - example["clean"]).norm() / example["clean"].norm())
        else:
            sigma = estimate.camera_sigma(found) if self._kind == "camera" else estimate.white_sigma(found)
        return example | {"noisy": noisy, "sigma": torch.full([1] * noisy.ndim, max(sigma, 1e-4))}

    def _finish(self, example: Example, generator: torch.Generator, corrupt: crops.Corrupt) -> Example:
        if "noisy" not in example:
            return corrupt(example, generator)
        if "clean" not in example:
            return example | {"probe": torch.randn(example["noisy"].shape, generator=generator)}
        return example

    def _draw(self, generator: torch.Generator) -> Example:
        pool = self._pools[crops.pick(len(self._pools), generator)]
        example = pool[crops.pick(len(pool), generator)]
        if self._art and "noisy" not in example and crops.uniform(0, 1, generator) < self._drawings:
            quiet = torch.tensor(min(1.0, 10 ** crops.uniform(-3, 1, generator)))
            example = {"clean": self._art[crops.pick(len(self._art), generator)], "quiet": quiet}
        return self._finish(crops.crop(example, self._crop, generator), generator, self._corrupt)

    def _place(self) -> tuple[int, int, int]:
        trainer = self.trainer
        return (
            (0, 1, 0) if trainer is None else (trainer.global_rank, trainer.world_size, trainer.global_step)
        )

    def train_dataloader(self) -> DataLoader:
        def seed() -> int:
            return hash((self._seed, *self._place())) % 2**32

        return DataLoader(
            crops.Stream(self._draw, self._batch_size, self._length, seed, self._extra), batch_size=None
        )

    def val_dataloader(self) -> DataLoader:
        rank, world, _ = self._place()
        # Each image counts once. A rank that would have none repeats one, which does not count.
        share = [e | {"counts": True} for e in self._validation[rank::world]] or [
            self._validation[0] | {"counts": False}
        ]
        batches: Any = [default_collate([example]) | self._extra for example in share]
        return DataLoader(crops.Listed(batches), batch_size=None)
