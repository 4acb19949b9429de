"""Where examples come from: BSDS500, generated scenes, or a user's folders."""

from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from torchvex import io, scenes
from torchvex.data import listing
from torchvex.data.listing import Files
from torchvex.data.recordings import View
from torchvex.data.stacks import Scaling
from torchvex.noise.base import Noise, is_ours
from torchvex.noise.kinds import Camera, Correlated, Gamma, LoudCamera, Rician, Speckle, White
from torchvex.training import bsds, camera, folders, loading, measuring, optics, repetition, volumes
from torchvex.training.crops import Example
from torchvex.training.folders import Folder, Opener
from torchvex.training.inputs import Learner, adopted
from torchvex.training.loading import Split
from torchvex.training.preparing import Preparer
from torchvex.training.streaming import Pool

_LEAVES = 150  # in a generated scene
_CAMERAS = 5  # simulated for each training scene
_DRAWINGS = 200  # are made once, and drawn from
_REPEATING = 1000  # scenes, at most; no more are made than there are scenes to take textures from


def in_place_of_scenes(pools: list[Pool], examples: list[Example], share: float) -> list[Pool]:
    """`pools`, and one of `examples` that takes this share of what the clean ones had."""
    of_scenes = sum(pool.share for pool in pools if pool.is_clean())
    left = [pool._replace(share=pool.share * (1 - share)) if pool.is_clean() else pool for pool in pools]
    return [*left, Pool(examples, of_scenes * share)]


@dataclass
class Loaded:
    made_for: Noise  # what a model that is fitted on these takes for σ, as in `ModelSpec`
    pools: list[Pool] = field(default_factory=list)
    held_out: list[list[Example]] = field(default_factory=list)  # of each source
    views: list[View] = field(
        default_factory=list
    )  # what is held out of the noisy files, before any treatment
    folder: Folder | None = None  # the user's; of two, the noisy one


@dataclass(frozen=True)
class Sources:
    """`Images`'s arguments. Here `root` has scenes to put noise on, and `clean` only partners."""

    root: Path | None
    clean: Path | None
    noisy: Path | None
    repeats: Path | None
    scans: Path | None
    mask: Path | None
    generated: int
    scenery: str
    noise: Noise
    finds_noise: bool  # in the noisy files, since no kind was named
    channels: int
    crop: tuple[int, ...]
    scales: dict[float, float]
    pairs: float
    cameras: float
    scaling: Scaling | None
    matches_exposure: bool

    def _made_for(self, noisy: Folder | None, learner: Learner) -> Noise:
        if not is_ours(type(self.noise)) or self.noise == Gamma():
            return self.noise
        if self.noise != White():
            return (
                LoudCamera() if isinstance(self.noise, Camera) else Camera() if self.cameras else Correlated()
            )
        may_change = noisy is not None and self.finds_noise and learner.noise == White()
        return Correlated() if noisy and may_change and not loading.is_white(noisy.train) else White()

    def load(self, generator: torch.Generator, learner: Learner) -> Loaded:
        """The user's noisy images, and the scenes; either may be absent."""
        noisy = self._noisy_folder(learner)
        loaded = Loaded(self._made_for(noisy, learner), folder=noisy)
        preparer = Preparer(adopted(learner.noise, loaded.made_for), learner.is_unit_free)
        left = 1.0
        if noisy is not None:
            own = loading.split(noisy, preparer, self.crop, {1: 1})
            left = 0 if self.root is None else 1 - self.pairs
            loaded.pools.append(Pool(own.train, 1 - left, own.reader))
            loaded.held_out.append(own.held_out)
            loaded.views = own.views
        if noisy is None or self.root is not None:
            self._add_scenes(loaded, self._scenes(loaded, preparer, generator), left, generator)
        return loaded

    def _add_scenes(self, loaded: Loaded, clean: Split, share: float, generator: torch.Generator) -> None:
        cameras = share if isinstance(self.noise, Camera) else min(self.cameras, share)
        if cameras:
            train, held_out = (
                [measuring.with_sigma(camera.shoot(one["clean"], generator), loaded.made_for) for one in some]
                for some in (clean.train * _CAMERAS, clean.held_out)
            )
            loaded.pools.append(Pool(train, cameras))
            loaded.held_out.append(held_out)
        if cameras < share:
            loaded.pools.extend(self._at_each_scale(clean, share - cameras))
            loaded.held_out.append(clean.held_out)

    def drawings(self, crop: tuple[int, ...], generator: torch.Generator) -> list[Example]:
        made = [scenes.drawing(crop, generator, self.channels) for _ in range(_DRAWINGS)]
        return [{"clean": drawing, "is_drawing": torch.tensor(True)} for drawing in made]

    def repeating(
        self, crop: tuple[int, ...], pictures: list[Tensor], generator: torch.Generator
    ) -> list[Example]:
        maker = repetition.Maker(max(crop) * 3 // 2, pictures, generator)
        return [{"clean": maker.scene()} for _ in range(min(len(pictures), _REPEATING))]

    def _at_each_scale(self, clean: Split, share: float) -> list[Pool]:
        if clean.reader is not None:  # which chooses a scale for each piece
            return [Pool(clean.train, share, clean.reader)]
        total = sum(self.scales.values())
        return [
            Pool([optics.at_scale(one, factor, self.crop) for one in clean.train], share * part / total)
            for factor, part in self.scales.items()
        ]

    def _open(self, found: list[Files], folder: Path, is_unit_free: bool) -> Folder:
        is_noisy = bool(found[0].noisy)
        if self.mask is not None and (is_noisy or not self.noisy):
            found = listing.with_masks(found, self.mask, folder)
        keeps_zero = is_noisy and (self.noise._grows() or isinstance(self.noise, Speckle | Rician))
        opener = Opener(self.channels, len(self.crop), self.scaling, self.matches_exposure, keeps_zero)
        return folders.open_folder(found, opener, self.crop, one_scaling=not is_unit_free)

    def _noisy_folder(self, learner: Learner) -> Folder | None:
        if self.repeats:
            return self._open(
                listing.of_repeats(self.repeats, len(self.crop)), self.repeats, learner.is_unit_free
            )
        if not self.noisy:
            return None
        found = listing.of_pairs(self.clean, self.noisy) if self.clean else listing.of_noisy(self.noisy)
        return self._open(found, self.noisy, learner.is_unit_free)

    def _read(self, paths: list[Path], dimensions: int) -> list[Tensor]:
        return [folders.images(path, self.channels, dimensions)[0] for path in paths]

    def _scenes(self, loaded: Loaded, preparer: Preparer, generator: torch.Generator) -> Split:
        if self.scenery == "instruments":
            train, held_out = _held_out(self._volumes(generator))
        elif self.root is None:
            shape = tuple(length * 3 // 2 for length in self.crop)
            made = [
                scenes.dead_leaves(shape, generator, self.channels, _LEAVES) for _ in range(self.generated)
            ]
            train, held_out = _held_out(made)
        elif berkeley := bsds.find(self.root):
            train, held_out = (self._read(paths, len(self.crop)) for paths in bsds.split(berkeley))
        else:
            folder = self._open(listing.of_clean(self.root), self.root, preparer.unit_free)
            loaded.folder = loaded.folder or folder
            return loading.split(folder, preparer, self.crop, self.scales)
        return Split([{"clean": one} for one in train], [{"clean": one} for one in held_out])

    def _volumes(self, generator: torch.Generator) -> list[Tensor]:
        photographs = []
        if self.root is not None:
            berkeley = bsds.find(self.root)
            photographs = self._read(bsds.split(berkeley)[0] if berkeley else io.find(self.root), 2)
        scans = [] if self.scans is None else self._read(io.find(self.scans), 3)
        maker = volumes.Maker([length * 5 // 4 for length in self.crop], generator)
        return maker.mixture(self.generated, scans, photographs)


def _held_out(made: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    if len(made) > 1:
        return folders.every_tenth(made)
    cut = folders.last_rows(made[0].shape[-2])
    return [made[0][..., :cut, :]], [made[0][..., cut - 1 :, :]]
