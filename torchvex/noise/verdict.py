"""Weighs the evidence for a bolder treatment. `python -m train.recognition` fits the weights.

The pieces of evidence depend on each other: skew is a sign of spots only if nothing else explains it, as
photons do. So a small network weighs them, and not a sum. It was fitted with harm counting for more than a
missed gain.
"""

from functools import cache
from pathlib import Path

import safetensors
import torch
from torch import Tensor, nn

from torchvex.noise.evidence import Evidence

WEIGHTS = Path(__file__).with_name("verdict.safetensors")
_MEMBERS = 5  # networks that were fitted apart; where they disagree, their mean is unsure
_HIDDEN = 96


class Scales(nn.Module):
    """From evidence ``(N, names)`` to each member's log-odds ``(members, N)`` for the bolder treatment."""

    low: Tensor
    high: Tensor

    def __init__(self, names: list[str]) -> None:
        super().__init__()
        self.names = names
        # Evidence counts no further than the fit has seen it go.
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

    def forward(self, evidence: Tensor) -> Tensor:
        shares = ((evidence - self.low) / (self.high - self.low)).clamp(0, 1)
        return torch.stack([member(4 * shares - 2)[:, 0] for member in self.members])

    def odds(self, evidence: Evidence) -> float:
        """The members' mean, for one comparison."""
        values = self.low.new_tensor([[evidence[name] for name in self.names]])
        return float(self(values.nan_to_num(0)).mean())


@cache
def fitted() -> Scales:
    with safetensors.safe_open(WEIGHTS, "pt") as file, torch.device("cpu"):
        names = file.metadata()["names"].split("\n")
        weights = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    with torch.device("meta"):  # new layers draw random numbers, which are the caller's
        scales = Scales(names)
    scales.load_state_dict(weights, assign=True)
    return scales.requires_grad_(False)
