"""A network's last layer, which can only average its input's pixels."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchvex.core.arguments import check_image, grid_spacing
from torchvex.core.call import full_precision
from torchvex.core.parameters import at_least_float32
from torchvex.core.state import State
from torchvex.parts import AOS, Diffusivity

_LIMIT = 12.0  # of a conductance's logarithm; at the top, one step reaches some 500 pixels
_SLOPE = 4.0  # from the features to that logarithm, so that usual learning rates soon span it
_START = -1.0  # of that logarithm, for a mild blur
_APART = 1e12  # a grid step over which nothing flows


class _Chosen(Diffusivity):
    def forward(self, state: State) -> Tensor:
        return state.maps["g"]


class SteeredDiffusion(nn.Module):
    """Diffuses an image by implicit steps, at conductances g(x) that a network's features choose.

    Whatever the weights and the features, each pixel of the result is a weighted mean of the image's pixels,
    and each channel keeps its sum. So the result stays within the input's range. A network can still move
    brightness so as to draw a structure.

    A step goes along one axis after the other, with a g for each. So it can smooth along an edge.

    Args:
        channels: Of the features. Each log g is a linear function of them.
        steps: How many there are.
        image_channels: With more than 1, each of the image's channels gets its own g. Else they share it.

    Example:
        >>> network, last = torch.nn.Conv2d(1, 8, 3, padding=1), vx.SteeredDiffusion(8)
        >>> noisy = torch.rand(2, 1, 15, 17)
        >>> result = last(noisy, network(noisy))
        >>> torch.allclose(result.sum((2, 3)), noisy.sum((2, 3)))
        True
    """

    def __init__(self, channels: int, steps: int = 3, *, image_channels: int = 1) -> None:
        super().__init__()
        for name, count in {"channels": channels, "steps": steps, "image_channels": image_channels}.items():
            if not isinstance(count, int) or count < 1:
                raise ValueError(f"{name} must be a whole number of at least 1, not {count!r}")
        self.channels = channels
        self.image_channels = image_channels
        self.readout = nn.Linear(channels, 3 * steps * image_channels)  # an image leaves out the first axis
        self.layers = nn.ModuleList(AOS(_Chosen(), tau=1.0) for _ in range(steps))
        with torch.no_grad():
            self.readout.weight /= _SLOPE
            self.readout.bias.zero_()

    def conductances(self, features: Tensor) -> Tensor:
        """``(steps, axes, B, image_channels, *space)``. Where the features overflow, g is next to 0."""
        check_image(features)
        if features.shape[1] != self.channels:
            raise ValueError(f"this layer takes {self.channels} features, but was given {features.shape[1]}")
        with full_precision(features):
            linear = self.readout(features.to(self.readout.weight.dtype).movedim(1, -1)).movedim(-1, 0)
            by_axis = linear.unflatten(0, (len(self.layers), 3, self.image_channels))[:, 2 - features.ndim :]
            logarithm = _START + _SLOPE * at_least_float32(by_axis).transpose(2, 3).contiguous()
            bounded = _LIMIT * (logarithm.nan_to_num(-torch.inf) / _LIMIT).tanh()
            return bounded.exp()

    def forward(self, image: Tensor, features: Tensor, *, spacing: Sequence[float] | None = None) -> Tensor:
        """The result has the shape, dtype and units of `image`.

        Args:
            image: ``(B, C, H, W)`` or ``(B, C, D, H, W)``.
            features: ``(B, channels, …)``, of the same spatial size.
            spacing: The grid step along each spatial axis.
        """
        if isinstance(image, Tensor) and image.is_complex():  # the steps are linear in the image
            return torch.complex(
                *(self.forward(part, features, spacing=spacing) for part in (image.real, image.imag))
            )
        check_image(image)
        conductances = self.conductances(features)
        self._check(image, features)
        with full_precision(image):
            u = at_least_float32(image).contiguous()
            h = grid_spacing(spacing, u.ndim - 2)
            state = State(u, u, u.new_ones([1] * u.ndim), h)
            for layer, by_axis in zip(self.layers, conductances.unbind(), strict=True):
                for axis, g in enumerate(by_axis.unbind()):
                    along_it = tuple(step if other == axis else _APART for other, step in enumerate(h))
                    state = layer(replace(state, maps={"g": g}, spacing=along_it))
        return state.u.to(image.dtype)

    def _check(self, image: Tensor, features: Tensor) -> None:
        if image.shape[0] != features.shape[0] or image.shape[2:] != features.shape[2:]:
            raise ValueError(
                f"the image is {tuple(image.shape)} and the features are {tuple(features.shape)}, but they "
                "may differ only in their channels; resize one, as with torch.nn.functional.interpolate"
            )
        if self.image_channels not in (1, image.shape[1]):
            raise ValueError(f"image_channels is {self.image_channels}, but the image has {image.shape[1]}")
