"""Where examples come from: BSDS500, generated scenes, or a user's clean images, pairs or noisy images."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex import io, scenes
from torchvex.io import pairs
from torchvex.noise.base import Noise, is_ours
from torchvex.noise.kinds import Camera, Correlated, Gamma, LoudCamera, White
from torchvex.training import bsds, camera, folders, measuring, optics, repeats, repetition, volumes
from torchvex.training.crops import Example
from torchvex.training.folders import Split

_LEAVES = 150  # in a generated scene
_CAMERAS = 5  # simulated for each training scene
_DRAWINGS = 200  # are made once, and drawn from
_REPEATING = 1000  # scenes, at most; no more are made than there are scenes to take textures from


class Pool(NamedTuple):
    examples: list[Example]
    share: float  # of the crops

    def is_clean(self) -> bool:
        """Whether noise is drawn for its examples."""
        return "noisy" not in self.examples[0]


def in_place_of_scenes(pools: list[Pool], examples: list[Example], share: float) -> list[Pool]:
    """`pools`, and one of `examples` that takes this share of what the clean ones had."""
    of_scenes = sum(pool.share for pool in pools if pool.is_clean())
    left = [Pool(pool.examples, pool.share * (1 - share)) if pool.is_clean() else pool for pool in pools]
    return [*left, Pool(examples, of_scenes * share)]


class Loaded(NamedTuple):
    pools: list[Pool]
    held_out: list[list[Example]]  # of each source


@dataclass(frozen=True)
class Sources:
    """`Images`'s arguments. Here `root` has scenes to put noise on, and `clean` only partners."""

    root: Path | None
    clean: Path | None
    noisy: Path | None
    repeats: Path | None
    scans: Path | None
    generated: int
    scenery: str
    noise: Noise
    channels: int
    crop: tuple[int, ...]
    scales: dict[float, float]
    pairs: float
    cameras: float

    def made_for(self) -> Noise:
        """What a model that is fitted on these takes for σ, as in `ModelSpec`."""
        if not is_ours(type(self.noise)) or self.noise == Gamma():
            return self.noise
        if self.noise == White():
            return Correlated() if self.repeats else White()
        if isinstance(self.noise, Camera):
            return LoudCamera()
        return Camera() if self.cameras else Correlated()

    def load(self, generator: torch.Generator) -> Loaded:
        """The user's noisy images, and the scenes; either may be absent."""
        own = self._noisy_images()
        if own is not None and self.root is None:
            return Loaded([Pool(own.train, 1)], [own.held_out])
        loaded = Loaded([], []) if own is None else Loaded([Pool(own.train, self.pairs)], [own.held_out])
        left = 1 if own is None else 1 - self.pairs
        clean = self._scenes(generator)
        cameras = left if isinstance(self.noise, Camera) else min(self.cameras, left)
        if cameras:
            photographed = self._photographed(clean, generator)
            loaded.pools.append(Pool(photographed.train, cameras))
            loaded.held_out.append(photographed.held_out)
        if cameras < left:
            loaded.pools.extend(self._at_each_scale(clean.train, left - cameras))
            loaded.held_out.append(clean.held_out)
        return loaded

    def drawings(self, crop: tuple[int, ...], generator: torch.Generator) -> list[Example]:
        made = [scenes.drawing(crop, generator, self.channels) for _ in range(_DRAWINGS)]
        return [{"clean": drawing, "is_drawing": torch.tensor(True)} for drawing in made]

    def repeating(
        self, crop: tuple[int, ...], pictures: list[Tensor], generator: torch.Generator
    ) -> list[Example]:
        maker = repetition.Maker(max(crop) * 3 // 2, pictures, generator)
        return [{"clean": maker.scene()} for _ in range(min(len(pictures), _REPEATING))]

    def _at_each_scale(self, examples: list[Example], share: float) -> list[Pool]:
        """A scale that would leave an image too small for the crop takes that image as it is."""

        def at(image: Tensor, factor: float) -> Example:
            fits = all(
                factor * length >= side for length, side in zip(image.shape[1:], self.crop, strict=True)
            )
            return {"clean": optics.rescaled(image, factor) if fits and image.ndim == 3 else image}

        total = sum(self.scales.values())
        return [
            Pool([at(example["clean"], factor) for example in examples], share * part / total)
            for factor, part in self.scales.items()
        ]

    def _read_clean(self, paths: list[Path], crop: tuple[int, ...]) -> list[list[Example]]:
        return folders.load([{"clean": path} for path in paths], self.channels, crop)

    def _stored(self, root: Path, crop: tuple[int, ...]) -> Split:
        berkeley = bsds.find(root)
        if berkeley is None:
            return folders.hold_out(self._read_clean(io.find(root), crop))
        train, held_out = (
            [group[0] for group in self._read_clean(paths, crop)] for paths in bsds.split(berkeley)
        )
        return Split(train, held_out)

    def _scenes(self, generator: torch.Generator) -> Split:
        if self.scenery == "instruments":
            made = self._volumes(generator)
        elif self.root is None:
            shape = tuple(length * 3 // 2 for length in self.crop)
            made = [
                scenes.dead_leaves(shape, generator, self.channels, _LEAVES) for _ in range(self.generated)
            ]
        else:
            return self._stored(self.root, self.crop)
        return folders.hold_out([[{"clean": scene}] for scene in made])

    def _volumes(self, generator: torch.Generator) -> list[Tensor]:
        photographs = [] if self.root is None else self._stored(self.root, self.crop[1:]).train
        scans = (
            []
            if self.scans is None
            else [group[0] for group in self._read_clean(io.find(self.scans), self.crop)]
        )
        maker = volumes.Maker([length * 5 // 4 for length in self.crop], generator)
        return maker.mixture(
            self.generated, [one["clean"] for one in scans], [one["clean"] for one in photographs]
        )

    def _measured(self, split: Split) -> Split:
        train, held_out = (
            [measuring.with_sigma(one, self.made_for()) for one in examples] for examples in split
        )
        return Split(train, held_out)

    def _photographed(self, clean: Split, generator: torch.Generator) -> Split:
        def shots(examples: list[Example]) -> list[Example]:
            return [camera.shoot(example["clean"], generator) for example in examples]

        return self._measured(Split(shots(clean.train * _CAMERAS), shots(clean.held_out)))

    def _noisy_images(self) -> Split | None:
        if self.repeats:
            groups = repeats.load(self.repeats, self.channels, len(self.crop))
        elif self.noisy and self.clean:
            files = [{"clean": clean, "noisy": noisy} for clean, noisy in pairs.match(self.clean, self.noisy)]
            groups = folders.load(files, self.channels, self.crop)
        elif self.noisy:
            groups = folders.load([{"noisy": path} for path in io.find(self.noisy)], self.channels, self.crop)
            measuring.check_white(groups, self.noisy, self.noise)
        else:
            return None
        return self._measured(folders.hold_out(groups))
