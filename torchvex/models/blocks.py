"""A model as a layer of another network: on its features, or behind it."""

from typing import Any, Self

from torch import Tensor, nn

from torchvex.core.arguments import Sigma, check_image, noise_level
from torchvex.core.call import full_precision
from torchvex.core.complex_images import by_parts
from torchvex.core.deepinverse import DeepInverseDenoiser
from torchvex.core.networks import asks_for_sigma
from torchvex.core.parameters import Positive, at_least_float32
from torchvex.models.inner import gate, inner_model
from torchvex.ops.grid import is_map, space_axes

_FEATURE_NOISE = 0.4  # of a channel's standard deviation, at the start
_NOISE_LEFT = 0.4  # of σ, at the start
_LEAST_VARIANCE = 1e-20
_LEAST_SIGMA = 1e-12


def change_by(model: nn.Module, x: Tensor, sigma: Tensor, guide: Tensor | None = None) -> Tensor:
    """``model(x, σ) − x``. A σ that is no map divides `x` instead, so the kernels give its gradient."""
    if is_map(sigma):
        return (model(x, sigma) if guide is None else model(x, sigma, guide=guide)) - x
    unit = sigma.clamp(min=_LEAST_SIGMA)
    scaled = (x - x.mean(space_axes(x), keepdim=True)) / unit
    denoised = model(scaled, 1.0) if guide is None else model(scaled, 1.0, guide=guide / unit)
    return (denoised - scaled) * sigma


class DiffusionBlock(nn.Module):
    """Diffuses feature maps in 2-D or 3-D, and needs no σ. It is the identity when new.

    In our fits it gains nothing for its time; prefer `Prefiltered` or `SteeredDiffusion`.

    The result is x + gate·(model(x, σ) − x). σ is `strength` times the standard deviation of that channel in
    that image, so the features' scale does not matter. Each channel learns its own `gate` and `strength`.

    Args:
        channels: C.
        model: A name or a module. A name starts from fitted values, or warns that `options` rule them out.
        **options: Keywords of `create_model`, such as ``checkpoint=True``.

    Example:
        >>> network = torch.nn.Sequential(torch.nn.Conv2d(1, 8, 3), vx.DiffusionBlock(8))
        >>> network(torch.rand(2, 1, 18, 18)).shape
        torch.Size([2, 8, 16, 16])
    """

    per_image = True  # so that `denoise` does not cut it into tiles

    def __init__(self, channels: int, model: str | nn.Module = "dmttv", **options: Any) -> None:
        super().__init__()
        if not isinstance(channels, int) or channels < 1:
            raise ValueError(f"channels must be a whole number of at least 1, not {channels!r}")
        self.channels = channels
        self.model = inner_model(model, options)
        self.gate = gate()
        self.strength = Positive(_FEATURE_NOISE, "strength")
        self.gate.widen(channels)
        self.strength.widen(channels)

    def forward(self, features: Tensor) -> Tensor:
        if isinstance(features, Tensor) and features.is_complex():
            return by_parts(lambda parts, _: self.forward(parts), features, 0.0)
        check_image(features)
        if features.shape[1] != self.channels:
            raise ValueError(
                f"this block has {self.channels} channels, but the features have {features.shape[1]}"
            )
        with full_precision(features):
            x = at_least_float32(features)
            spread = (x.var(space_axes(x), correction=0, keepdim=True) + _LEAST_VARIANCE).sqrt()
            change = change_by(self.model, x, self.strength.like(x) * spread)
            return (x + self.gate.like(x) * change).to(features.dtype)


class Refine(DeepInverseDenoiser):
    """A network, and then a model on the noise that it leaves. It is that network when new.

    With y the network's result, the result is y + gate·(model(y, left·σ) − y). `gate` and `left` are learned.
    To fit only these and the model, freeze the network with ``requires_grad_(False)``; `train()` then leaves
    it in evaluation mode, so that its batch statistics stay.

    Args:
        network: Called as ``network(x)``; or as ``network(x, sigma)``, if it needs a second argument or has
            one named ``sigma``.
        model: A name or a module. A name starts from fitted values, or warns that `options` rule them out.
        **options: Keywords of `create_model`, such as ``checkpoint=True``.

    Example:
        >>> network, x = torch.nn.Conv2d(1, 1, 3, padding=1), torch.rand(2, 1, 16, 16)
        >>> torch.equal(vx.Refine(network)(x, 0.1), network(x))
        True
    """

    def __init__(self, network: nn.Module, model: str | nn.Module = "dmttv", **options: Any) -> None:
        super().__init__()
        self.network = network
        self.model = inner_model(model, options)
        self.gate = gate()
        self.left = Positive(_NOISE_LEFT, "left")
        self._passes_sigma = asks_for_sigma(network)

    def train(self, mode: bool = True) -> Self:
        parameters = list(self.network.parameters())
        is_frozen = parameters and not any(parameter.requires_grad for parameter in parameters)
        super().train(mode)
        if is_frozen:
            self.network.eval()
        return self

    def forward(self, x: Tensor, sigma: Sigma = None) -> Tensor:
        """`x` and `sigma` are as for any model."""
        if isinstance(x, Tensor) and x.is_complex():
            return by_parts(self.forward, x, sigma)
        if sigma is None or isinstance(sigma, str):  # of the input, which still has all its noise
            sigma = noise_level(sigma, at_least_float32(x))
        first = self.network(x, sigma) if self._passes_sigma else self.network(x)
        check_image(first)
        with full_precision(first):
            y = at_least_float32(first)
            change = change_by(self.model, y, self.left.like(y) * noise_level(sigma, y))
            return (y + self.gate.like(y) * change).to(first.dtype)
