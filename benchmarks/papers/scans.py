"""Tuning a method on each image, as the papers do. Every scan goes on until its best lies inside it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchvex as vx
from benchmarks.common import SIGMA, images, tv
from torchvex.evaluation.added_noise import corrupt

Score = Callable[[Tensor, Tensor], Tensor]

_MOST_WEIGHTS = 30
_MOST_STEPS = 20_000
_PATIENCE = 5  # steps, and a fifth of all so far, in which no image's score has risen
_LEVEL = 1e-4  # a smaller rise of a score counts as none


def clipped_psnr(u: Tensor, clean: Tensor) -> Tensor:
    return vx.metrics.psnr(u.clamp(0, 1), clean)


def small_images() -> Tensor:
    """Return Set12's seven images of 256²."""
    return torch.stack([x for x in images("Set12") if x.shape[1] == 256])


class Trial(NamedTuple):
    """A batch of images with their noise, and the score by which results are chosen."""

    clean: Tensor
    noisy: Tensor
    sigma: float
    score: Score

    @classmethod
    def of(cls, clean: Tensor, grey_levels: float, score: Score = clipped_psnr) -> "Trial":
        return cls(clean, corrupt([clean], grey_levels / 255)[0], grey_levels / 255, score)

    def psnr(self, u: Tensor) -> float:
        return clipped_psnr(u, self.clean).mean().item()

    def _better(self, best: Tensor, u: Tensor) -> tuple[Tensor, bool]:
        """Return the better of two results for each image, and whether `u` gains on any."""
        gains = self.score(u, self.clean) - self.score(best, self.clean)
        return u.where(gains.view(-1, 1, 1, 1) > 0, best), bool((gains > _LEVEL).any())

    @torch.no_grad()
    def best_weight(self, denoised: Callable[[float], Tensor], start: float, ratio: float = 1.2) -> Tensor:
        """Return each image at its best weight, which is sought from `start` upwards and downwards."""
        best = denoised(start)
        for direction in (1, -1):
            for power in range(1, _MOST_WEIGHTS):
                best, has_gained = self._better(best, denoised(start * ratio ** (direction * power)))
                if not has_gained:
                    break
            else:
                raise RuntimeError(
                    f"no best weight lies within a factor {ratio**_MOST_WEIGHTS:.0f} of {start}"
                )
        return best

    @torch.no_grad()
    def best_stop(self, name: str, **options: Any) -> Tensor:
        """Return each image at its best step of a flow, with constants that do not follow σ."""
        model = vx.create_model(name, steps=_MOST_STEPS, tied=True, **options)
        best = self.noisy
        last_gain = 0
        for step, state in enumerate(model.states(self.noisy, SIGMA)):
            best, has_gained = self._better(best, state.u)
            last_gain = step if has_gained else last_gain
            if step - last_gain > _PATIENCE + step // 5:
                return best
        raise RuntimeError(f"{name} still gains after {_MOST_STEPS} steps")

    def best_tv(self) -> Tensor:
        return self.best_weight(lambda weight: tv(weight)(self.noisy), 0.75 * self.sigma, 1.12)

    @torch.no_grad()
    def fitted(self, name: str) -> Tensor:
        return vx.create_model(name, pretrained=True)(self.noisy, self.sigma)
