"""Alike patches are found, and mixed by ridge regression (Herbreteau and Kervrann's NL-Ridge).

Images have one channel. Groups are ``(B, h, w, …)``, with a row and a column for each of the leaders'.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.ops.grid import scaled
from torchvex.ops.patches.groups import FADE, FAR, MISSING, NEAR, NOISE_FLOOR, STIFFNESS, Groups


def _leading(groups: Groups, image: Tensor, axis: int) -> Tensor:
    """The leaders' positions along an axis."""
    length = image.shape[axis]
    cells = torch.arange(groups.leaders(length), device=image.device)
    last = torch.full((), length - 1, device=image.device)
    return (cells * groups.stride + groups.stride // 2).minimum(last)


def at_leaders(groups: Groups, image: Tensor) -> Tensor:
    return image.index_select(-2, _leading(groups, image, -2)).index_select(-1, _leading(groups, image, -1))


def search(groups: Groups, keys: Tensor) -> list[Tensor]:
    """The places whose `keys` ``(B, K, H, W)`` are nearest to the leader's, in order, and one more."""
    side = groups.side()
    across = torch.arange(side, device=keys.device)
    rows = _leading(groups, keys, -2)
    columns = _leading(groups, keys, -1)[:, None] + across
    padded = F.pad(keys, [groups.radius] * 4, value=FAR)
    own = at_leaders(groups, keys)[..., None]

    nearest = keys.new_full((keys.shape[0], *own.shape[2:4], groups.members + 1), FAR)
    places = torch.full_like(nearest, MISSING)
    for down in range(side):  # a row at a time, so that memory does not grow with the window's area
        candidates = padded.index_select(-2, rows + down)[..., columns]
        distances = (candidates - own).square().sum(1)
        distances = distances.where(distances < FAR, 2 * FAR)  # NaN too
        of_row = (down * side + across).to(keys.dtype).expand_as(distances)
        nearest, chosen = torch.cat([nearest, distances], -1).topk(groups.members + 1, largest=False)
        places = torch.cat([places, of_row], -1).gather(-1, chosen)
    return [places]


def _positions(groups: Groups, places: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """The members' rows and columns. A missing one is given the leader's."""
    side = groups.side()
    known = places.long().where(places != MISSING, side * side // 2)
    rows = _leading(groups, keys, -2)[:, None, None] + known // side - groups.radius
    columns = _leading(groups, keys, -1)[:, None] + known % side - groups.radius
    return rows, columns


def _taken(image: Tensor, pixels: Tensor) -> Tensor:
    """``(B, C, *pixels.shape[1:])``."""
    index = pixels.flatten(1)[:, None].expand(-1, image.shape[1], -1)
    return image.flatten(2).gather(2, index).unflatten(2, pixels.shape[1:])


def _added(like: Tensor, pixels: Tensor, values: Tensor) -> Tensor:
    """The adjoint of `_taken`, for one channel."""
    sums = torch.zeros_like(like[:, 0]).flatten(1).scatter_add(1, pixels.flatten(1), values.flatten(1))
    return sums.view_as(like[:, :1])


def _presence(groups: Groups, keys: Tensor, pixels: Tensor, places: Tensor) -> Tensor:
    """From 1 down to 0, which a member reaches as it drops out. So the result has no jumps."""
    distances = (_taken(keys, pixels) - at_leaders(groups, keys)[..., None]).square().sum(1)
    distances = distances.where(places != MISSING, FAR)
    left_out = distances[..., -1:]
    lead = ((left_out - distances[..., :-1]) / (left_out + NEAR)).relu()
    return lead * (1 + FADE) / (lead + FADE)


def _patches(image: Tensor, pixels: Tensor, gains: Tensor) -> Tensor:
    """``(B, h, w, pixels, members)``, each with a mean of 0."""
    values = _taken(image, pixels)[:, 0]
    patches = scaled(values - values[..., :1, :].detach(), gains)
    return patches - patches.mean(-2, keepdim=True)


def _inverse(matrices: Tensor) -> Tensor:
    """Of positive definite ones, by sweeps. The libraries' batched inverses may wait for the host."""
    for unit in torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device).unbind():
        column = (matrices * unit).sum(-1)
        pivot = (column * unit).sum(-1, keepdim=True)
        swept = column * (1 - unit) - unit
        untouched = (1 - unit)[:, None] * (1 - unit)
        matrices = matrices * untouched - swept[..., None] * (swept / pivot)[..., None, :]
    return -matrices


def exchange(
    groups: Groups, noisy: Tensor, pilot: Tensor, keys: Tensor, gains: Tensor, places: Tensor
) -> list[Tensor]:
    """Estimate every member of every group from the noisy patches of all its members.

    Args:
        groups: Their sizes.
        noisy: ``(B, 1, H + size − 1, W + size − 1)``: with a border of half a patch.
        pilot: The same of a first estimate, from which the regression's weights come.
        keys: As `search` got them.
        gains: ``(B, 1, h, w)``: the ridge is the inverse square of these.
        places: What `search` gave.

    Returns:
        The weighted sum of all estimates less the pilot, shaped like `noisy`; and ``(B, 2, H, W)``: at the
        centres of the patches, the sum of their weights and that of their squared presences.
    """
    rows, columns = _positions(groups, places, keys)
    centres = rows * keys.shape[-1] + columns
    presence = _presence(groups, keys, centres, places)

    along = torch.arange(groups.size, device=noisy.device)
    offsets = (along[:, None] * noisy.shape[-1] + along).view(-1, 1)
    pixels = (rows * noisy.shape[-1] + columns)[..., None, :-1] + offsets
    gains = gains[:, 0, :, :, None, None]
    y = _patches(noisy, pixels, gains) * presence[..., None, :]
    p = _patches(pilot, pixels, gains) * presence[..., None, :]

    gram = p.mT @ p / (1 + STIFFNESS * p.square().sum((-2, -1), keepdim=True))
    identity = torch.eye(groups.members, dtype=p.dtype, device=p.device)
    inverse = _inverse(gram + identity)
    changes = y - p - y @ inverse
    precision = 1 / (1 + NOISE_FLOOR - (inverse * identity).sum(-1))

    summed = _added(noisy, pixels, changes * (precision * presence)[..., None, :] / gains)
    counts = presence.square()
    tallies = [_added(keys, centres[..., :-1], tally) for tally in (counts * precision, counts)]
    return [summed, torch.cat(tallies, 1)]
