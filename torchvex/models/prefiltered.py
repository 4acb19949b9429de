"""A model in front of a network."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchvex.calculus import gaussian
from torchvex.core.arguments import Sigma, check_image, noise_level
from torchvex.core.call import full_precision
from torchvex.core.complex_images import by_parts
from torchvex.core.deepinverse import DeepInverseDenoiser
from torchvex.core.networks import can_take_sigma
from torchvex.core.parameters import at_least_float32
from torchvex.core.spec import ModelSpec
from torchvex.models.inner import gate, inner_model
from torchvex.models.module_spec import spec_of

_CENTRING = 6.0  # pixels; a local mean, unlike the whole image's, lets `denoise` cut tiles
_MOST = 1000.0  # σ; half precision holds this, and the sums of a first layer
_LEAST_SIGMA = 1e-30
_PROBE_SIDE = 32


@torch.no_grad()
def _gives_zero(network: nn.Module) -> bool:
    """Whether it starts with a last layer of zeros. Behind a closed gate too, it would never learn."""
    weights = [parameter for parameter in network.parameters() if parameter.ndim > 1]
    if all(weight.is_meta or weight.any() for weight in weights):
        return False
    first = weights[0]
    with suppress(RuntimeError):  # its first layer is no convolution
        probe = first.new_ones(1, first.shape[1], *[_PROBE_SIDE] * (first.ndim - 2)).cumsum(-1).sin()
        return not deepcopy(network).eval()(probe).any()
    return False


class Prefiltered(DeepInverseDenoiser):
    """A model, and then a network that sees its result and residual, and corrects them.

    With y the model's result, the result is y + gate·σ·network([y − mean, x − y]/σ), where the mean is a
    local one. So it works in any units. The gate is learned, and when new the whole is just the model.

    Args:
        network: Maps ``(B, 2·C, *space)`` to ``(B, C, *space)``.
        model: A name, whose fitted values are frozen until you call ``.model.requires_grad_()``; or a module,
            which is left as it is. None takes y = x, and so only centres and scales.
        **options: Keywords of `create_model`, such as ``checkpoint=True``.

    Example:
        >>> layer, x = vx.Prefiltered(torch.nn.Conv2d(2, 1, 3, padding=1), "dmttv"), torch.rand(2, 1, 16, 16)
        >>> torch.equal(layer(x, 0.1), layer.model(x, 0.1))
        True
    """

    def __init__(self, network: nn.Module, model: str | nn.Module | None = "vexnet2", **options: Any) -> None:
        super().__init__()
        if model is None and options:
            raise TypeError(f"the options {', '.join(options)} go with a model's name, not with None")
        self.network = network
        self.model = None if model is None else inner_model(model, options)
        if isinstance(model, str) and self.model is not None:
            self.model.requires_grad_(False)
        self.gate = gate(1.0 if _gives_zero(network) else 0.0)
        self.spec = ModelSpec() if self.model is None else replace(spec_of(self.model), spacing=False)
        self._passes_sigma = self.model is not None and can_take_sigma(self.model)

    def _first(self, x: Tensor, sigma: Tensor) -> Tensor:
        if self.model is None:
            return x
        return self.model(x, sigma) if self._passes_sigma else self.model(x)

    def forward(self, x: Tensor, sigma: Sigma = None) -> Tensor:
        """`x` and `sigma` are as for any model."""
        if isinstance(x, Tensor) and x.is_complex():
            return by_parts(self.forward, x, sigma)
        check_image(x)
        with full_precision(x):
            f = at_least_float32(x)
            level = noise_level(sigma, f, self.spec.noise)
            first = self._first(f, level)
            unit = level.clamp(min=_LEAST_SIGMA)
            seen = torch.cat([(first - gaussian(first, _CENTRING)) / unit, (f - first) / unit], 1)
        correction = self.network(seen.clamp(-_MOST, _MOST).to(x.dtype))
        if correction.shape != x.shape:
            raise ValueError(
                f"the network must map {tuple(seen.shape)} to {tuple(x.shape)}, "
                f"but gave {tuple(correction.shape)}"
            )
        return (first + self.gate.like(f) * level * correction).to(x.dtype)
