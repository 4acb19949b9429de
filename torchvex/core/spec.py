"""What a model can do, for the code that has to decide how to call it."""

from dataclasses import dataclass

NOISES = ("white", "camera", "camera2", "correlated", "gamma", "any")


@dataclass(frozen=True)
class ModelSpec:
    """The defaults describe a model about which nothing is known.

    Attributes:
        dimensions: The numbers of spatial axes that it takes. One without 3 gets a volume plane by plane.
        channels: The number of channels that it needs, if it needs one.
        color: Whether those are red, green and blue. Other images are then given to it as grey pictures.
        spacing: Whether it takes a grid spacing other than 1.
        stride: Its result repeats exactly only for shifts by a multiple of this, so tiles start at one.
        noise: What it was made for, and so what its σ means: one of `NOISES`. The last is for a model
            that is good at them all, and the others are keys of `noise.kinds.KINDS`.
        tiles: Whether a tile with enough overlap gives the result of the whole image.
        streams: Whether on a CPU it takes a large volume plane by plane, in little memory.
        export_obstacle: What keeps it out of an exported graph, if anything does.
    """

    dimensions: tuple[int, ...] = (2, 3)
    channels: int | None = None
    color: bool = False
    spacing: bool = True
    stride: int = 2  # a network of one's own may well hold a VexNet, or halve the resolution
    noise: str = "white"
    tiles: bool = True
    streams: bool = False
    export_obstacle: str | None = None
