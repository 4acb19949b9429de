"""The settings with which the shipped weights vary their training scenes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

LOSS_FLOOR = 0.1  # of σ², so that no crop that is already nearly clean rules the loss
_SHARES = "drawings", "noise_maps", "pairs", "cameras", "softened", "white", "repetition"


@dataclass(frozen=True)
class SceneRecipe:
    """How clean scenes and their simulated noise are varied. Only the shipped weights' configs need this.

    Args:
        drawings: The share of crops that are generated line art, often with very little noise.
        noise_maps: The share of crops whose noise level varies over the image.
        pairs: If there are both pairs and scenes, the share of the crops that come from the pairs.
        cameras: The share of the crops that are scenes through simulated cameras, in a fit for other noise.
        scales: For each factor by which scenes are resized, its share of the crops.
        softened: The share of the crops that are blurred. If any are, some are also inverted or darkened.
        white: The share of ``"correlated"`` noise that is white after all.
        by_ratio: Spread σ evenly on a logarithmic scale.
        floor: The floor of the loss, in units of σ².
        scenery: What is generated: ``"leaves"``, or for volumes ``"instruments"``, which mixes grown cells,
            cuts through `scans`, and movies of the photographs in the root folder.
        scans: A folder of clean volumes, for that.
        repetition: The share of the crops that are generated scenes in which a motif repeats, as in walls
            and lattices. They take their textures from the other scenes.
    """

    drawings: float = 0
    noise_maps: float = 0
    pairs: float = 0.5
    cameras: float = 0
    scales: dict[float, float] | None = None
    softened: float = 0
    white: float = 0
    by_ratio: bool = False
    floor: float = LOSS_FLOOR
    scenery: Literal["leaves", "instruments"] = "leaves"
    scans: Path | None = None
    repetition: float = 0

    def __post_init__(self) -> None:
        for name in _SHARES:
            if not 0 <= vars(self)[name] <= 1:
                raise ValueError(f"{name} is a share, from 0 to 1, but is {vars(self)[name]}")
