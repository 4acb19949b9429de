"""The shapes of one call's buffers, and the number of programs that cover them."""

from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor
from triton.runtime import KernelInterface

from torchvex.ops import gpu_info
from torchvex.ops.filter_bank.gpu import images
from torchvex.ops.filter_bank.gpu.sizes import (
    TORCH_TYPES,
    Sizes,
    Tile,
    Tiles,
    as_constant,
    sizes_of,
    tiles_of,
)
from torchvex.ops.filter_bank.layout import Steps
from torchvex.ops.gpu import pieces

_BLOCK = 512  # pixels for each program of the kernels in `images`
_ALIGNMENT = 8  # of a padded row, in floats


class Geometry(NamedTuple):
    sizes: Sizes
    tiles: Tiles
    batch: int
    depth: int
    height: int
    width: int
    margin: int
    pitch: int

    def for_coarse_fields(self) -> tuple:
        """The last arguments of a kernel on the coarse grid."""
        return self.depth, self.height, self.width, as_constant(self.sizes)

    def for_padded_images(self) -> tuple:
        return self.depth, self.height, self.width, self.margin, self.pitch, as_constant(self.sizes)

    def coarse_rows(self) -> int:
        return pieces(self.height, 2)

    def coarse_columns(self) -> int:
        return pieces(self.width, 2)

    def depth_margin(self) -> int:
        return self.margin if self.sizes.volume else 0

    def padded_space(self) -> tuple[int, int, int]:
        return self.depth + 2 * self.depth_margin(), 2 * (self.coarse_rows() + self.margin), self.pitch

    def plane_stride(self) -> int:
        return self.padded_space()[1] * self.pitch

    def channel_stride(self) -> int:
        return self.padded_space()[0] * self.plane_stride()

    def padded(self, like: Tensor, count: int, channels: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """`count` empty batches of padded images."""
        return like.new_empty(count, self.batch, channels, *self.padded_space(), dtype=dtype)

    def coarse(self, like: Tensor, count: int, channels: int, kind: tl.dtype) -> Tensor:
        """`count` empty fields on the coarse grid."""
        space = self.depth, self.coarse_rows(), self.coarse_columns()
        return like.new_empty(count, self.batch, *space, channels, dtype=TORCH_TYPES[kind])

    def inner(self, padded: Tensor, even: bool = False) -> Tensor:
        """A view of the images without padding. `even` keeps the row and column that an odd size gets."""
        height = 2 * self.coarse_rows() if even else self.height
        width = 2 * self.coarse_columns() if even else self.width
        planes = (
            padded.narrow(-3, self.depth_margin(), self.depth) if self.sizes.volume else padded.squeeze(-3)
        )
        return planes.narrow(-2, self.margin, height).narrow(-1, self.margin, width)

    def tile_count(self, tile: Tile, rows: int, columns: int) -> int:
        return self.batch * self.depth * pieces(rows, tile.rows) * pieces(columns, tile.pixels)

    def block_count(self, channels: int) -> int:
        return self.batch * channels * pieces(self.channel_stride(), _BLOCK)

    def by_pixel(self, kernel: KernelInterface, channels: int, *buffers: Tensor) -> None:
        """Launch a kernel of `images`."""
        kernel[(self.block_count(channels),)](*buffers, *self.for_padded_images(), _BLOCK)

    def pad(self, source: Tensor, padded: Tensor) -> None:
        self.by_pixel(images.pad, source.shape[1], source.contiguous(), padded)


def by_tile(kernel: KernelInterface, tile: Tile, count: int, *arguments: Any) -> None:
    """Launch a kernel of `step` or `step_backward`."""
    kernel[(count,)](*arguments, tile.pixels, tile.rows, num_warps=tile.warps, num_stages=1)


def geometry_of(steps: Steps, u: Tensor) -> Geometry:
    sizes = sizes_of(steps)
    depth = u.shape[2] if sizes.volume else 1
    height, width = u.shape[-2:]
    margin = max(steps.flow(step).footprint().radius() for step in range(steps.length()))
    tiles = tiles_of(sizes, gpu_info.is_roomy(u.device))
    widest = max(tile.pixels for tile in tiles)
    pitch = pieces(width, widest) * widest + pieces(2 * margin, _ALIGNMENT) * _ALIGNMENT
    return Geometry(sizes, tiles, u.shape[0], depth, height, width, margin, pitch)
