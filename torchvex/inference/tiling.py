"""Images too large for one pass: tiles in memory, and overlapping chunks in Dask."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchvex.inference import blocks
from torchvex.inference.choice import Plan

_UNSEEN = 1e-3  # of σ
_PASS = 3_000_000  # samples in one pass of a model, which takes about half a gigabyte
_SUM = 140_000_000  # samples of a volume whose planes are summed in one float32 array
Box = tuple[slice, ...]


def overlap(plan: Plan, shape: Sequence[int]) -> list[int]:
    """How far a cut can be felt along each axis, measured by cutting a test image.

    An implicit step reaches everywhere, ever more faintly, and a learned one much less far than its filters
    could. So measuring gives a smaller overlap than counting would, and works for any model.
    """
    if any(getattr(part, "per_image", False) for part in plan.model.modules()):
        raise ValueError(
            f"{plan.name} uses statistics of the whole image, so tiles would show seams; "
            "set `tile` to the image's size, or use another model"
        )
    generator, found = torch.Generator().manual_seed(0), []
    for axis in range(2, len(shape) + 1):
        size = [3, shape[0], *[48 if len(shape) == 3 else 12] * (len(shape) - 1)]
        size[axis] = length = 512 if len(shape) == 3 else 192
        along = torch.arange(length).view(-1, *[1] * (len(shape) - axis))
        x = torch.randn(size, generator=generator) * 0.1
        # Flat noise; a clean ramp, where diffusion is strongest; and stripes that run across the cut.
        x[1] = (along * 0.002).expand(size[1:])
        x[2] += (torch.randn([1 if i == axis else n for i, n in enumerate(size)], generator=generator) * 0.2)[
            2
        ]
        x, sigma = x.to(plan.device), torch.full([1] * x.ndim, 0.1, device=plan.device)
        half = length // 2
        error = blocks.call(plan, x, sigma).narrow(axis, 0, half) - blocks.call(
            plan, x.narrow(axis, 0, half), sigma
        )
        felt = (error.abs().transpose(0, axis).flatten(1).amax(1) > _UNSEEN * 0.1).nonzero()
        reach = half - int(felt[0]) if len(felt) else 0
        found.append(
            2 * math.ceil(reach * (0.75 if len(shape) == 3 else 0.6))
        )  # even, for VexNet's coarse grid
    return found


def _fits(plan: Plan, shape: Sequence[int], cores: Sequence[int], margins: Sequence[int]) -> bool:
    sides = [min(c + 2 * m, n) for c, m, n in zip(cores, margins, shape[1:], strict=True)]
    samples = shape[0] * math.prod(sides)
    if blocks.by_planes(plan, len(cores)):
        return shape[0] * math.prod(cores) <= _SUM and samples / min(sides) <= _PASS / 2
    return samples <= _PASS


def _cores(plan: Plan, shape: Sequence[int], margins: Sequence[int], tile: int | None) -> list[int]:
    cores = [min(n, tile or n) for n in shape[1:]]
    while tile is None and not _fits(plan, shape, cores, margins):
        # Shorten the axis on which that wastes least.
        axis = max(range(len(cores)), key=lambda i: cores[i] / (margins[i] + 1))
        if cores[axis] <= max(margins[axis], 2):
            break
        cores[axis] = min(cores[axis] - 1, -(-shape[1 + axis] // (-(-shape[1 + axis] // cores[axis]) + 1)))
    return [c + c % 2 for c in cores]


def _window(sigma: np.ndarray, box: Box) -> np.ndarray:
    return sigma[tuple(s if n > 1 else slice(None) for s, n in zip(box, sigma.shape, strict=True))]


def _grown(box: Box, margins: Sequence[int]) -> Box:
    return box[0], *(slice(max(s.start - m, 0), s.stop + m) for s, m in zip(box[1:], margins, strict=True))


def _within(inner: Box, outer: Box) -> Box:
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))


def _slabs(box: Box, axis: int) -> Iterator[Box]:
    start, stop = box[axis].start, box[axis].stop
    size = max(1, blocks.SLAB * (stop - start) // math.prod(s.stop - s.start for s in box))
    for at in range(start, stop, size):
        yield *box[:axis], slice(at, min(at + size, stop)), *box[axis + 1 :]


def _by_planes(plan: Plan, image: np.ndarray, out: np.ndarray, core: Box, margins: Sequence[int]) -> None:
    """A few planes at a time: parallel ones need no overlap, and only their sum is kept."""
    total = np.zeros(out[core].shape, np.float32)
    for axis in (1, 2, 3):
        for slab in _slabs(core, axis):
            box = _grown(slab, [0 if i == axis else m for i, m in enumerate(margins, 1)])
            read = box if np.isfinite(image[box]).all() else _grown(box, (3, 3, 3))  # NaN needs neighbours
            x = blocks.to_tensor(plan, image[read])[0][_within(box, read)][None]
            sigma = torch.tensor(_window(plan.sigma, box)[None], device=x.device)
            result = blocks.share(plan, x, sigma, axis + 1)[0][_within(slab, box)]
            total[_within(slab, core)] += result.cpu().numpy()
    for slab in _slabs(core, 1):
        out[slab] = blocks.to_array(plan, total[_within(slab, core)], image[slab], _window(plan.sigma, slab))


def _tiled(plan: Plan, image: np.ndarray, out: np.ndarray, tile: int | None, margins: Sequence[int]) -> None:
    sizes = len(image), *_cores(plan, image.shape, margins, tile)
    cuts = [
        [slice(a, min(a + c, n)) for a in range(0, n, c)] for n, c in zip(image.shape, sizes, strict=True)
    ]
    for core in itertools.product(*cuts):
        if blocks.by_planes(plan, image.ndim - 1):
            _by_planes(plan, image, out, core, margins)
        else:
            box = _grown(core, margins)
            out[core] = blocks.run([plan], [image[box]], [_window(plan.sigma, box)])[0][_within(core, box)]


def in_memory(
    plans: Sequence[Plan], images: Sequence[np.ndarray], outs: Sequence[np.ndarray], tile: int | None
) -> None:
    """Fill `outs`. Small images that can share a pass do; large ones are tiled."""
    alike = defaultdict(list)
    for i, (plan, image) in enumerate(zip(plans, images, strict=True)):
        if image.size <= _PASS if tile is None else tile >= max(image.shape[1:]):
            alike[id(plan.model), plan.spacing, image.shape].append(i)
        else:
            margins = [0] * (image.ndim - 1)
            # Measuring the overlap takes seconds, and a volume that is only read by planes has no cuts.
            if tile is not None or not _fits(plan, image.shape, image.shape[1:], margins):
                margins = overlap(plan, image.shape)
            _tiled(plan, image, outs[i], tile, margins)
    for members in alike.values():
        first = members[0]
        size = max(1, _PASS // images[first].size)
        for batch in (members[i : i + size] for i in range(0, len(members), size)):
            results = blocks.run(
                [plans[i] for i in batch], [images[i] for i in batch], [plans[i].sigma for i in batch]
            )
            for i, result in zip(batch, results, strict=True):
                outs[i][...] = result


def _chunk(
    block: np.ndarray, sigma: np.ndarray | None = None, *, plan: Plan, margins: list[int]
) -> np.ndarray:
    out = np.empty_like(block)
    _tiled(plan if sigma is None else replace(plan, sigma=sigma), block, out, None, margins)
    return out


def lazy(plan: Plan, image: Any, tile: int | None) -> Any:
    """A Dask array of the result; nothing is computed yet."""
    import dask.array

    if tile is not None and tile >= max(image.shape[1:]):
        return image.rechunk(-1).map_blocks(_whole, plan=plan, meta=image._meta)
    margins, chunks = overlap(plan, image.shape), [image.shape[:1]]
    for n, own, margin in zip(image.shape[1:], image.chunksize[1:], margins, strict=True):
        size = max(tile or max(own, 4 * margin), margin, 1)
        size += size % 2
        count = max(
            (n - margin) // size if n % size else n // size - 1, 0
        )  # the last must hold an overlap too
        chunks.append((*[size] * count, n - size * count))
    inputs = [image.rechunk(tuple(chunks))]
    if plan.sigma[0].size > 1:
        inputs.append(
            dask.array.broadcast_to(dask.array.from_array(plan.sigma), image.shape).rechunk(tuple(chunks))
        )
        plan = replace(plan, sigma=plan.sigma.ravel()[:0])
    depth = {axis + 1: margin if len(chunks[axis + 1]) > 1 else 0 for axis, margin in enumerate(margins)}
    return dask.array.map_overlap(
        _chunk, *inputs, depth=depth, boundary="none", meta=image._meta, plan=plan, margins=margins
    )


def _whole(block: np.ndarray, *, plan: Plan) -> np.ndarray:
    return blocks.run([plan], [block], [plan.sigma])[0]
