"""The flux by which `NonLocal` makes the change that its groups propose."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchvex.core.part import Part
from torchvex.ops import filter_bank
from torchvex.ops.filter_bank import reference
from torchvex.ops.filter_bank.layout import FlowOptions, Weights
from torchvex.ops.grid import mirror
from torchvex.parts.filterbank import random_matrix, starting_filters

_FLOW = FlowOptions(dimensions=2, color=True, ring=3, dilation=2)  # its three channels are the three images
_FILTERS = 20, 6, 6  # that start on each
_HIDDEN = 16
_CONTEXT = 16
# These bring typical values near 1, or near 0, so that one learning rate suits all.
_CHANGE_GAIN = 4.0
_FLUX_GAIN = 0.1
_USUAL_CONFIDENCE = 1.5, -0.2


def _with_zero_mean(filters: Tensor) -> Tensor:
    return filters - filters.mean(1, keepdim=True)


class Gate(Part):
    """One of VexNet's flows, which reads a proposed change, the image and its residual, and moves the image.

    The flux is spread by filters of zero mean, so the image keeps its sum. They are 0 when new.
    """

    def __init__(self) -> None:
        super().__init__()
        footprint = _FLOW.footprint()
        blocks = [starting_filters(footprint, channel, count) for channel, count in enumerate(_FILTERS)]
        count = sum(_FILTERS)
        self.analysis = nn.Parameter(torch.block_diag(*blocks))
        self.synthesis = nn.Parameter(torch.zeros(count, footprint.sizes()[0]))
        self.entry = random_matrix((_HIDDEN, len(_USUAL_CONFIDENCE)))
        self.mix = random_matrix((_HIDDEN, count + _HIDDEN))
        self.smooth = nn.Parameter(1 / 9 + 0.1 * torch.randn(_HIDDEN, 9))
        self.context = random_matrix((_CONTEXT, _HIDDEN), 0.5)
        self.local = random_matrix((_CONTEXT, count), 0.5)
        self.readout = random_matrix((2 * count, _CONTEXT), 0.3)
        self.bias = nn.Parameter(torch.zeros(_HIDDEN + _CONTEXT + 2 * count))

    def decaying(self) -> list[Tensor]:
        matrices: list[Tensor] = [self.mix, self.context, self.local, self.readout]
        return [matrix for matrix in matrices if matrix.requires_grad]

    def _weights(self, dtype: torch.dtype) -> Weights:
        sizes = _FLOW.footprint().sizes()
        mix_bias, context_bias, readout_bias = self.bias.split([_HIDDEN, _CONTEXT, len(self.readout)])
        weights = Weights(
            analysis=torch.cat([_with_zero_mean(taps) for taps in self.analysis.split(sizes, 1)], 1),
            synthesis=F.pad(_with_zero_mean(self.synthesis) * _FLUX_GAIN, (0, sum(sizes[1:]))),
            mix=self.mix,
            mix_bias=mix_bias,
            smooth=self.smooth,
            context=self.context,
            context_bias=context_bias,
            local=self.local,
            readout=self.readout,
            readout_bias=readout_bias,
        )
        return Weights(*[matrix.to(dtype) for matrix in weights])

    def _inputs(
        self, change: Tensor, u: Tensor, residual: Tensor, confidence: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The flow's image, and its hidden state."""
        centred = [one - usual for one, usual in zip(confidence.unbind(1), _USUAL_CONFIDENCE, strict=True)]
        coarse = F.avg_pool2d(mirror(mirror(torch.stack(centred, 1), -2, 0, 1), -1, 0, 1), 2)
        hidden = self.entry.to(u.dtype) @ coarse.transpose(1, 2)
        return torch.cat([_CHANGE_GAIN * change, u, residual], 1), hidden

    def forward(
        self, change: Tensor, u: Tensor, residual: Tensor, confidence: Tensor, sigma: Tensor
    ) -> Tensor:
        """What to add to `u`. `confidence` has two channels, and the others one."""
        images, hidden = self._inputs(change, u, residual, confidence)
        flow, _ = filter_bank.FLOW(_FLOW, images, hidden, sigma, *self._weights(u.dtype))
        return flow[:, :1]

    def exponents(
        self, change: Tensor, u: Tensor, residual: Tensor, confidence: Tensor, sigma: Tensor
    ) -> Tensor:
        """``(B, filters, H, W)``."""
        images, hidden = self._inputs(change, u, residual, confidence)
        found = reference.analyse(_FLOW, images, hidden, sigma, self._weights(u.dtype))
        return 2 - 2 * found.exponent_logits.sigmoid()
