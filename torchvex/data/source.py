"""`PatchSource`: BSDS500, generated scenes or a user's folders, as batches of patches."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchvex import io, scenes
from torchvex.core.spec import ModelSpec
from torchvex.data import batch_sigma, bsds, folders, listing, splits, streaming
from torchvex.data.batches import BatchSampler, NoiseSimulation
from torchvex.data.example import Example
from torchvex.data.folders import Folder, ReadOptions
from torchvex.data.listing import Files
from torchvex.data.preprocess import NoiseEstimates, Preprocessor
from torchvex.data.scene_recipe import SceneRecipe
from torchvex.data.splits import HeldOutView, Split
from torchvex.data.stacks import Scaling
from torchvex.data.streaming import Pool
from torchvex.data.synthetic import augment, camera, repetition, volumes
from torchvex.models.catalogue import default_name
from torchvex.noise.base import Noise, is_ours
from torchvex.noise.estimate import NoiseEstimate
from torchvex.noise.kinds import Auto, Camera, Correlated, Gamma, LoudCamera, Rician, Speckle, White
from torchvex.noise.measure import covariance
from torchvex.noise.select.pilot import suits_a_color_model

_SURVEYED = 8  # recordings, whose noise chooses the model
_CORRELATED = 0.25  # of those; a model for any spectrum loses little on the others, and not the reverse
_LEAVES = 150  # in a generated scene
_CAMERAS = 5  # simulated for each training scene
_DRAWINGS = 200  # are made once, and drawn from
_REPEATING = 1000  # scenes, at most; no more are made than there are scenes to take textures from


class Patches(NamedTuple):
    """A source's images, prepared for one model."""

    sampler: BatchSampler
    image_count: int  # that the sampler crops
    validation: list[Example]  # batches of one image
    held_out: list[HeldOutView]  # of the user's noisy files, before any preprocessing
    noise: Noise  # the kind whose σ they carry
    value_range: (
        tuple[float, float] | None
    )  # the stored values that became 0 and 1, if the model depends on that
    remarks: list[str]  # on how the files were read


@dataclass(frozen=True)
class PatchSource:
    """The images that a fit learns from. It knows no model; `load` prepares them for one.

    The attributes are the arguments of `Images`. Here `root` has scenes to put noise on, and `clean` only
    the partners of `noisy`. A `noise` of None is white for scenes, and is recognised in noisy files.
    """

    root: Path | None
    clean: Path | None
    noisy: Path | None
    repeats: Path | None
    mask: Path | None
    generated: int
    noise: Noise | None
    crop: tuple[int, ...]
    options: ReadOptions
    simulation: NoiseSimulation
    recipe: SceneRecipe
    estimates: NoiseEstimates = field(default_factory=NoiseEstimates)

    def default_model(self) -> str:
        """Return the name of the model that `denoise` would choose for most of the noisy files."""
        folder = self._noisy_folder(one_scaling=False)
        assert folder is not None
        estimates = self._survey(folder, self.noise)
        colours = sum(one.is_color and suits_a_color_model(one.levels) for one in estimates)
        return default_name(
            _are_white(estimates), len(self.crop), 2 * colours > len(estimates), isotropic=True
        )

    def load(self, seed: int, model_noise: Noise, is_unit_free: bool) -> Patches:
        """Read or generate the images, for a model that is made for `model_noise` so far.

        Unless it `is_unit_free`, all files get one scaling, and no transform for photons.
        """
        generator = torch.Generator().manual_seed(seed)
        folder = self._noisy_folder(one_scaling=not is_unit_free)
        taught = self._noise_taught(folder, model_noise)
        made_for = noise_after_learning(model_noise, taught)
        spec = ModelSpec(noise=made_for, value_range=None if is_unit_free else (0, 1))
        preprocessor = Preprocessor(spec, self.estimates)
        pools: list[Pool] = []
        held_out: list[list[Example]] = []
        views: list[HeldOutView] = []
        share_of_scenes = 1.0 if folder is None else 0.0 if self.root is None else 1 - self.recipe.pairs
        if folder is not None:
            own = splits.split(folder, preprocessor, self.crop, {1: 1})
            pools.append(Pool(own.train, 1 - share_of_scenes, own.reader))
            held_out.append(own.held_out)
            views = own.views
        if folder is None or self.root is not None:
            clean, clean_folder = self._scenes(preprocessor, generator)
            folder = folder or clean_folder
            for own_pools, examples in self._noisy_scenes(clean, share_of_scenes, taught, generator):
                pools += own_pools
                held_out.append(examples)

        sampler = self._sampler(pools, generator)
        image_count = sum(len(pool.examples) for pool in pools) // len(self._scales())
        validated = [example for examples in held_out for example in examples[: splits.MOST_VALIDATED]]
        if validated[0].probe_kernel is not None:
            generator = covariance.probe_generator(3 + seed)
        fixed = self.simulation.at_middle_level()
        validation = [fixed.complete(example.as_batch(), generator) for example in validated]
        scaling = folder and folder.options.scaling
        needs_range = scaling and not is_unit_free and (scaling != Scaling() or views)
        value_range = (scaling.low, scaling.high) if scaling and needs_range else None
        remarks = [] if folder is None else folder.remarks()
        return Patches(sampler, image_count, validation, views, taught, value_range, remarks)

    def _scales(self) -> dict[float, float]:
        return self.recipe.scales or {1: 1}

    def _open(self, found: list[Files], folder: Path, one_scaling: bool) -> Folder:
        is_noisy = bool(found[0].noisy)
        if self.mask is not None and (is_noisy or not self.noisy):
            found = listing.with_masks(found, self.mask, folder)
        needs_zero = self.noise is not None and (
            self.noise._grows() or isinstance(self.noise, Speckle | Rician)
        )
        options = replace(self.options, keeps_zero=is_noisy and needs_zero)
        return folders.open_folder(found, options, self.crop, one_scaling)

    def _noisy_folder(self, one_scaling: bool) -> Folder | None:
        if self.repeats:
            return self._open(listing.of_repeats(self.repeats, len(self.crop)), self.repeats, one_scaling)
        if not self.noisy:
            return None
        found = listing.of_pairs(self.clean, self.noisy) if self.clean else listing.of_noisy(self.noisy)
        return self._open(found, self.noisy, one_scaling)

    def _survey(self, folder: Folder, asked: Noise | None) -> list[NoiseEstimate]:
        """Return the noise of a few recordings from all over the folder."""
        some = folder.train[:: math.ceil(len(folder.train) / _SURVEYED)]
        return [self.estimates.of(recording.first, asked) for recording in some]

    def _noise_taught(self, folder: Folder | None, model_noise: Noise) -> Noise:
        """Return the kind of noise whose σ the examples carry."""
        if self.noise is None:
            may_change = folder is not None and model_noise == White()
            return (
                Correlated()
                if folder and may_change and not _are_white(self._survey(folder, None))
                else White()
            )
        if not is_ours(type(self.noise)) or self.noise in (White(), Gamma()):
            return self.noise
        if isinstance(self.noise, Camera):
            return LoudCamera()
        return Camera() if self.recipe.cameras else Correlated()

    def _read(self, paths: list[Path], dimensions: int) -> list[Tensor]:
        return [folders.images(path, self.options.channels, dimensions)[0] for path in paths]

    def _scenes(self, preprocessor: Preprocessor, generator: torch.Generator) -> tuple[Split, Folder | None]:
        """Return the clean scenes, and their folder if they are a user's."""
        if self.recipe.scenery == "instruments":
            train, held_out = _with_held_out(self._volumes(generator))
        elif self.root is None:
            shape = tuple(length * 3 // 2 for length in self.crop)
            channels = self.options.channels
            made = [scenes.dead_leaves(shape, generator, channels, _LEAVES) for _ in range(self.generated)]
            train, held_out = _with_held_out(made)
        elif berkeley := bsds.find(self.root):
            train, held_out = (self._read(paths, len(self.crop)) for paths in bsds.split(berkeley))
        else:
            one_scaling = preprocessor.spec.value_range is not None
            folder = self._open(listing.of_clean(self.root), self.root, one_scaling)
            return splits.split(folder, preprocessor, self.crop, self._scales()), folder
        return Split(list(map(Example, train)), list(map(Example, held_out)), []), None

    def _volumes(self, generator: torch.Generator) -> list[Tensor]:
        photographs = []
        if self.root is not None:
            berkeley = bsds.find(self.root)
            photographs = self._read(bsds.split(berkeley)[0] if berkeley else io.find(self.root), 2)
        scans = [] if self.recipe.scans is None else self._read(io.find(Path(self.recipe.scans)), 3)
        maker = volumes.VolumeMaker([length * 5 // 4 for length in self.crop], generator)
        return maker.mixture(self.generated, scans, photographs)

    def _noisy_scenes(
        self, clean: Split, share: float, taught: Noise, generator: torch.Generator
    ) -> list[tuple[list[Pool], list[Example]]]:
        """Return pools and held-out examples: of simulated cameras, and of simulated noise."""
        found = []
        of_cameras = share if isinstance(self.noise, Camera) else min(self.recipe.cameras, share)
        if of_cameras:
            train, held_out = (
                [batch_sigma.with_sigma(camera.shoot(one.image, generator), taught) for one in some]
                for some in (clean.train * _CAMERAS, clean.held_out)
            )
            found.append(([Pool(train, of_cameras)], held_out))
        if of_cameras < share:
            found.append((self._at_each_scale(clean, share - of_cameras), clean.held_out))
        return found

    def _at_each_scale(self, clean: Split, share: float) -> list[Pool]:
        if clean.reader is not None:  # it chooses a scale for each piece
            return [Pool(clean.train, share, clean.reader)]
        total = sum(self._scales().values())
        return [
            Pool([augment.at_scale(one, factor, self.crop) for one in clean.train], share * part / total)
            for factor, part in self._scales().items()
        ]

    def _sampler(self, pools: list[Pool], generator: torch.Generator) -> BatchSampler:
        """Return the sampler of these pools and the recipe's scenes. The crop shrinks to fit."""
        shapes = [example.space for pool in pools for example in pool.examples]
        crop = tuple(min(lengths) for lengths in zip(self.crop, *shapes, strict=True))
        textures = [example.image for pool in pools if pool.is_clean() for example in pool.examples]
        if self.recipe.repetition and textures:
            maker = repetition.LatticeMaker(max(crop) * 3 // 2, textures, generator)
            lattices = [Example(maker.scene()) for _ in range(min(len(textures), _REPEATING))]
            pools = _in_place_of_scenes(pools, lattices, self.recipe.repetition)
        if self.recipe.drawings and textures:
            made = [scenes.drawing(crop, generator, self.options.channels) for _ in range(_DRAWINGS)]
            drawings = [Example(drawing, is_drawing=torch.tensor(True)) for drawing in made]
            pools = _in_place_of_scenes(pools, drawings, self.recipe.drawings)
        return streaming.sampler(pools, crop, self.simulation)


def _are_white(estimates: list[NoiseEstimate]) -> bool:
    return sum(not estimate.is_white for estimate in estimates) < _CORRELATED * len(estimates)


def noise_after_learning(before: Noise, taught: Noise) -> Noise:
    """Return the noise that a model is made for, once it has been taught this noise."""
    goes_on_as_before = taught == White() or (taught, before) == (Correlated(), Auto())
    is_relative = isinstance(taught, Gamma) or isinstance(before, Gamma)
    return before if goes_on_as_before or is_relative else taught


def _in_place_of_scenes(pools: list[Pool], examples: list[Example], share: float) -> list[Pool]:
    """Return the pools, and a new one of `examples` that takes this share of what the clean ones had."""
    of_scenes = sum(pool.share for pool in pools if pool.is_clean())
    left = [pool._replace(share=pool.share * (1 - share)) if pool.is_clean() else pool for pool in pools]
    return [*left, Pool(examples, of_scenes * share)]


def _with_held_out(made: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Split generated scenes into those to learn from and those that are held out."""
    if len(made) > 1:
        return folders.every_tenth(made)
    cut = folders.last_rows(made[0].shape[-2])
    return [made[0][..., :cut, :]], [made[0][..., cut - 1 :, :]]
