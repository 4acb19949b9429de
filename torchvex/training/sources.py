"""Where examples come from: BSDS500, generated scenes, or a user's clean images, pairs or noisy images."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from torchvex import io, scenes
from torchvex.noise import blocks, sampling
from torchvex.noise.kinds import KINDS, UNCORRELATED
from torchvex.training import bsds, camera, folders
from torchvex.training.crops import Example
from torchvex.training.folders import Split

_LEAVES = 150  # in a generated scene
_CAMERAS = 5  # simulated for each training scene
_LEAST_SIGMA = 1e-4  # the loss is divided by σ²


@dataclass(frozen=True)
class Sources:
    """`Images`'s arguments. Here `root` has scenes to put noise on, and `clean` only partners."""

    root: Path | None
    clean: Path | None
    noisy: Path | None
    generated: int
    download: bool
    noise: str
    channels: int
    crop: tuple[int, ...]

    @classmethod
    def named(
        cls,
        root: Path | None,
        clean: Path | None,
        noisy: Path | None,
        generated: int,
        noise: str,
        channels: int,
        crop: tuple[int, ...],
    ) -> Self:
        """A user may name one folder of clean images either way."""
        if clean is None and noisy is not None:
            clean = root
            root = None
        elif clean is not None and noisy is None:
            root = clean
            clean = None
        download = not (root or noisy or generated)
        if download:
            root = Path.home() / ".cache" / "torchvex"
        root, clean, noisy = (Path(folder) if folder else None for folder in (root, clean, noisy))
        return cls(root, clean, noisy, generated, download, noise, channels, crop)

    def load(self, generator: torch.Generator) -> list[Split]:
        """The user's noisy images, and the scenes; either may be absent."""
        splits = [self._noisy_images(self.noisy)] if self.noisy else []
        if self.root or not splits:
            clean = self._scenes(generator)
            splits.append(self._photographed(clean, generator) if self.noise == "camera" else clean)
        return splits

    def _read(self, files: list[dict[str, Path]]) -> list[list[Example]]:
        return folders.load(files, self.channels, len(self.crop))

    def _read_clean(self, paths: list[Path]) -> list[list[Example]]:
        return self._read([{"clean": path} for path in paths])

    def _scenes(self, generator: torch.Generator) -> Split:
        if self.root is None:
            shape = tuple(length * 3 // 2 for length in self.crop)
            made = [
                scenes.dead_leaves(shape, generator, self.channels, _LEAVES) for _ in range(self.generated)
            ]
            return folders.hold_out([[{"clean": scene}] for scene in made])
        berkeley = bsds.find(self.root)
        if berkeley is None:
            return folders.hold_out(self._read_clean(io.find(self.root)))
        train, held_out = ([group[0] for group in self._read_clean(paths)] for paths in bsds.split(berkeley))
        return Split(train, held_out)

    def _photographed(self, clean: Split, generator: torch.Generator) -> Split:
        def shots(examples: list[Example]) -> list[Example]:
            return [self._measured(camera.shoot(example["clean"], generator)) for example in examples]

        return Split(shots(clean.train * _CAMERAS), shots(clean.held_out))

    def _noisy_images(self, folder: Path) -> Split:
        if self.clean:
            files = [{"clean": clean, "noisy": noisy} for clean, noisy in folders.match(self.clean, folder)]
        elif self.noise == "gaussian":
            files = [{"noisy": path} for path in io.find(folder)]
        else:
            raise ValueError(
                f"noisy images alone can teach only white noise, not {self.noise} noise; add --data.clean"
            )
        train, held_out = folders.hold_out(self._read(files))
        return Split(list(map(self._measured, train)), list(map(self._measured, held_out)))

    def _measured(self, example: Example) -> Example:
        """Add σ as `denoise` will estimate it, so that the model is fitted to what it will be told."""
        noisy = example["noisy"] if "clean" in example else _stabilised(example["noisy"])
        if self.noise == "gamma":
            sigma = float((noisy - example["clean"]).norm() / example["clean"].norm())
        else:
            sigma = KINDS[self.noise].level(_blocks(noisy))
        return example | {"noisy": noisy, "sigma": torch.full([1] * noisy.ndim, max(sigma, _LEAST_SIGMA))}


def _blocks(image: Tensor) -> list[blocks.Blocks]:
    return blocks.of_channels(sampling.windows(image))


def _stabilised(image: Tensor) -> Tensor:
    """An image ``(C, *space)`` with each channel's noise made independent of its signal."""
    lines = UNCORRELATED.measure(_blocks(image), color=False).treatments
    channels = [line.stabilise(x) for x, line in zip(image, lines, strict=True)]
    return torch.stack(channels)
