"""Zhang, Zuo, Chen, Meng and Zhang's own DnCNN, for σ = 25/255 and values from 0 to 1.

Its weights are ``dncnn_25.pth``, in the folder ``peers`` beside the data.
"""

import itertools

import torch
from torch import nn

from benchmarks.common import DATA


class DnCNN(nn.Module):
    def __init__(self):
        super().__init__()
        widths = [1, *[64] * 16, 1]
        pairs = [(nn.Conv2d(a, b, 3, padding=1), nn.ReLU(True)) for a, b in itertools.pairwise(widths)]
        self.model = nn.Sequential(*list(itertools.chain(*pairs))[:-1])
        self.load_state_dict(torch.load(DATA.parent / "peers/dncnn_25.pth", weights_only=True))
        self.to(memory_format=torch.channels_last)

    def forward(self, x):
        return x - self.model(x.contiguous(memory_format=torch.channels_last))
