"""`Unrolled.minimize` as a module, which can be fitted and can be a layer of another network."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchvex.core.arguments import Sigma
from torchvex.core.deepinverse import DeepInverseDenoiser
from torchvex.core.operators import as_operator
from torchvex.core.unrolled import Unrolled


class Minimizer(DeepInverseDenoiser):
    """Calling it gives ``model.minimize(y, sigma, operator)``, so that `Denoiser` can fit through that.

    A fit moves the model's last step and its exponent, and an operator that is a module with parameters. Give
    the model a `fidelity`, and the weight is learned too. Afterwards `torchvex.save` takes `model`.

    Args:
        model: One with a convex energy.
        operator: T, as in `torchvex.restore`. None denoises.
        **options: Keywords of `Unrolled.minimize`.

    Example:
        >>> blur = vx.Blur.gaussian(1.0)
        >>> layer = vx.Minimizer(vx.MTTV(steps=1, fidelity=0.5), blur)
        >>> layer(blur(torch.rand(2, 1, 16, 16)), 0.05).square().mean().backward()
    """

    def __init__(self, model: Unrolled, operator: object = None, **options: Any) -> None:
        super().__init__()
        if not isinstance(model, Unrolled):
            raise TypeError(f"Minimizer needs a model such as torchvex.MTTV(), not {type(model).__name__}")
        self.model = model
        self.operator = as_operator(operator)
        self.options = options
        self.spec = replace(model.spec, tiles=False, export_obstacle="the loop of a minimisation")

    def forward(self, y: Tensor, sigma: Sigma = None, **keywords: Any) -> Tensor:
        """The arguments are as in `Unrolled.minimize`."""
        return self.model.minimize(y, sigma, **{"operator": self.operator} | self.options | keywords)
