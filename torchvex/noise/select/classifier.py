"""The classifier that accepts or rejects a stronger candidate. `python -m train.recognition` fits it.

The features depend on each other: skew is a sign of spots only if nothing else explains it, as photons do. So
it is a small network, and not a linear model. In its fit, harm counted for more than a missed gain.
"""

from functools import cache
from pathlib import Path

import safetensors
import torch
from torch import Tensor, nn

from torchvex.noise.select.features import Features

WEIGHTS = Path(__file__).with_name("classifier.safetensors")
_MEMBERS = 5  # networks that were fitted apart; where they disagree, their mean is unsure
_HIDDEN = 96


class Classifier(nn.Module):
    """An ensemble that maps features ``(N, names)`` to log-odds ``(members, N)`` for the stronger."""

    low: Tensor
    high: Tensor

    def __init__(self, names: list[str]) -> None:
        super().__init__()
        self.names = names
        # Features are clamped to the range that they had in the fit.
        self.register_buffer("low", torch.zeros(len(names)))
        self.register_buffer("high", torch.ones(len(names)))
        self.members = nn.ModuleList(
            nn.Sequential(
                *(nn.Linear(len(names), _HIDDEN), nn.SiLU()),
                *(nn.Linear(_HIDDEN, _HIDDEN // 2), nn.SiLU()),
                nn.Linear(_HIDDEN // 2, 1),
            )
            for _ in range(_MEMBERS)
        )

    def forward(self, features: Tensor) -> Tensor:
        shares = ((features - self.low) / (self.high - self.low)).clamp(0, 1)
        return torch.stack([member(4 * shares - 2)[:, 0] for member in self.members])

    def log_odds(self, features: Features) -> float:
        """Return the members' mean log-odds for one pair of candidates."""
        values = self.low.new_tensor([[features[name] for name in self.names]])
        return float(self(values.nan_to_num(0)).mean())


@cache
def load() -> Classifier:
    with safetensors.safe_open(WEIGHTS, "pt") as file, torch.device("cpu"):
        names = file.metadata()["names"].split("\n")
        weights = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    with torch.device("meta"):  # new layers draw random numbers, which are the caller's
        classifier = Classifier(names)
    classifier.load_state_dict(weights, assign=True)
    return classifier.requires_grad_(False)
