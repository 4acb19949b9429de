"""The search for alike patches and the exchange among them, against NumPy and SciPy."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchvex as vx
from torchvex.ops.patches import EXCHANGE, SEARCH
from torchvex.ops.patches.groups import FADE, MISSING, NEAR, NOISE_FLOOR, STIFFNESS, Groups

backends = pytest.mark.parametrize("backend", ["reference", "numba"])


def leaders(groups, length):
    return [min(start + groups.stride // 2, length - 1) for start in range(0, length, groups.stride)]


def nearest(groups, keys, y, x):
    """Pixels and their squared distances, in order, with the first that is left out."""
    window = [
        at for at in np.ndindex(keys.shape[1:]) if np.abs(np.subtract(at, (y, x))).max() <= groups.radius
    ]
    distances = cdist([keys[:, y, x]], [keys[:, i, j] for i, j in window], "sqeuclidean")[0]
    order = np.argsort(distances)[: groups.members + 1]
    return [window[index] for index in order], distances[order]


@backends
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (13, 50)])
@pytest.mark.parametrize("groups", [Groups(5, 7, 2, 1), Groups(5, 40, 19, 5)])
def test_the_search_finds_the_nearest_in_the_window(backend, shape, groups):
    keys = torch.randn(5, *shape)
    with vx.backend(backend):
        (places,) = SEARCH(groups, keys[None])
    for i, y in enumerate(leaders(groups, shape[0])):
        for j, x in enumerate(leaders(groups, shape[1])):
            pixels, _ = nearest(groups, keys.numpy(), y, x)
            wanted = [(a - y + groups.radius) * groups.side() + b - x + groups.radius for a, b in pixels]
            assert places[0, i, j].tolist() == wanted + [MISSING] * (groups.members + 1 - len(wanted))


def regressed(groups, noisy, pilot, keys, gain):
    """Herbreteau and Kervrann's second step: Θ = (PᵀP + ridge)⁻¹ PᵀP, and the estimates are Y Θ."""
    summed = np.zeros_like(noisy)
    for y in leaders(groups, keys.shape[1]):
        for x in leaders(groups, keys.shape[2]):
            pixels, distances = nearest(groups, keys, y, x)
            lead = (distances[-1] - distances[:-1]) / (distances[-1] + NEAR)
            presence = lead * (1 + FADE) / (lead + FADE)
            boxes = [np.s_[i : i + groups.size, j : j + groups.size] for i, j in pixels[:-1]]
            ys, ps = (np.transpose([image[box].ravel() for box in boxes]) for image in (noisy, pilot))
            ys, ps = ((patches - patches.mean(0)) * presence for patches in (ys, ps))
            ridge = gain**-2 + STIFFNESS * np.sum(ps**2)
            theta = np.linalg.solve(ps.T @ ps + ridge * np.eye(groups.members), ps.T @ ps)
            weights = presence / (np.diag(theta) + NOISE_FLOOR)
            for box, change in zip(boxes, ((ys @ theta - ps) * weights).T, strict=True):
                summed[box] += change.reshape(groups.size, -1)
    return summed


@backends
@pytest.mark.parametrize("groups", [Groups(5, 6, 3, 3), Groups(7, 35, 9, 4)])
def test_the_exchange_is_ridge_regression(backend, groups):
    noisy, pilot = torch.randn(2, 1, 1, 14 + groups.size - 1, 17 + groups.size - 1)
    keys = torch.randn(1, 4, 14, 17)
    gains = torch.full((1, 1, len(leaders(groups, 14)), len(leaders(groups, 17))), 0.3)
    with vx.backend(backend):
        summed, _ = EXCHANGE(groups, noisy, pilot, keys, gains, *SEARCH(groups, keys))
    wanted = regressed(groups, *(x.double().numpy() for x in (noisy[0, 0], pilot[0, 0], keys[0])), 0.3)
    np.testing.assert_allclose(summed[0, 0], wanted, atol=1e-4 * np.abs(wanted).max())


def test_threads_do_not_change_the_result():
    groups = Groups(5, 8, 4, 4)
    noisy, pilot = torch.randn(2, 1, 1, 404, 304)
    keys = torch.randn(1, 4, 400, 300)
    gains = torch.ones(1, 1, len(leaders(groups, 400)), len(leaders(groups, 300)))
    found, before = [], torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            found.append(EXCHANGE(groups, noisy, pilot, keys, gains, *SEARCH(groups, keys)))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*found, atol=0, rtol=0)
