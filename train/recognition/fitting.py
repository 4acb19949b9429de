"""Fitting the weights, and what they make of the ladders that were held back."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchvex.noise.select.classifier import Classifier
from train.recognition.ladders import Ladder

_MARGIN = 0.1  # dB, by which the stronger candidate has to be better
_MOST_COST = 6.0  # dB
_HARM = 3.0  # a loss counts this many times as much as a missed gain,
_WORSE_THAN_INPUT = 12.0  # and this many dB more if the result is worse than no denoising
_ASTRAY = 0.25  # the weight of a pair that is reached only after a wrong choice
_EPOCHS = 120
_BATCH = 512
_JITTER = 0.04  # of each feature's range; other scenes will give other values


class Pairs(NamedTuple):
    features: Tensor
    is_better: Tensor
    weights: Tensor  # the cost of the wrong choice


def _decibels(before: float, after: float) -> float:
    return 20 * math.log10(before / after)


def _cost(errors: list[float], weaker: int, stronger: int) -> tuple[bool, float]:
    gain = _decibels(errors[weaker], errors[stronger]) - _MARGIN
    reach = 1.0 if errors[weaker] <= 1.03 * min(errors[:stronger]) else _ASTRAY
    if gain > 0:
        return True, reach * min(gain, _MOST_COST)
    is_harm = errors[stronger] > 1.02 * errors[0] and gain < -2 * _MARGIN
    return False, reach * (_HARM * min(-gain, _MOST_COST) + _WORSE_THAN_INPUT * is_harm)


def _pairs(ladders: list[Ladder], names: list[str]) -> Pairs:
    rows = [[found[name] for name in names] for one in ladders for found in one.features.values()]
    is_better, weights = zip(
        *(_cost(one.errors, *pair) for one in ladders for pair in one.features), strict=True
    )
    return Pairs(torch.tensor(rows).nan_to_num(0), torch.tensor(is_better).float(), torch.tensor(weights))


def fit(ladders: list[Ladder]) -> Classifier:
    torch.manual_seed(0)
    names = list(next(found for one in ladders for found in one.features.values()))
    pairs = _pairs(ladders, names)
    ensemble = Classifier(names)
    low, high = np.quantile(pairs.features.numpy(), [0.003, 0.997], axis=0)
    ensemble.low.copy_(torch.tensor(low))
    ensemble.high.copy_(torch.tensor(np.where(high > low, high, low + 1)))
    steps = _EPOCHS * math.ceil(len(pairs.features) / _BATCH)
    optimizer = torch.optim.AdamW(ensemble.parameters(), weight_decay=0.03, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=steps)
    for _ in range(_EPOCHS):
        for batch in torch.randperm(len(pairs.features)).split(_BATCH):
            features = pairs.features[batch]
            odds = ensemble(features + _JITTER * (ensemble.high - ensemble.low) * torch.randn_like(features))
            losses = F.binary_cross_entropy_with_logits(
                odds, pairs.is_better[batch].expand_as(odds), reduction="none"
            )
            optimizer.zero_grad()
            (losses * pairs.weights[batch]).mean().backward()
            optimizer.step()
            schedule.step()
    return ensemble.requires_grad_(False)
