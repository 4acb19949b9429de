"""`restore`: inverse problems, with Gaussian noise or photon counts."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchvex._arrays import as_tensor
from torchvex.core.arguments import Sigma, one_of, per_image_noise_level
from torchvex.core.call import full_precision
from torchvex.core.measurements import Measurements, check_measurements
from torchvex.core.operators import Blur, LinearMap, as_operator
from torchvex.inverse import guided, plug_and_play, richardson_lucy
from torchvex.inverse.plug_and_play import Prior
from torchvex.models.catalogue import default_name
from torchvex.models.loading import Model, loaded, with_cpu_as_default
from torchvex.models.module_spec import spec_of
from torchvex.noise.kinds import Gamma

_GUIDE_CONTRAST = 0.3  # of the image's, for a denoiser; a stronger guide leaves wide bands unsmoothed
_MOST_COLOURS = 4


@with_cpu_as_default
def restore(
    y: Any,
    operator: object,
    sigma: Sigma = None,
    model: Model | None = None,
    *,
    noise: str = "gaussian",
    guide: Any = None,
    init: Any = None,
    rounds: int = 20,
) -> Any:
    """Solve y = Tu + noise for u, with a denoiser as the prior. Units do not matter.

    With Gaussian noise, each round fits the data and then denoises at a falling σ. That is differentiable.
    Photon counts are denoised and then deconvolved by Richardson and Lucy's rounds, which stop by themselves.
    The result is then never negative, and has the total light of `y`.

    Args:
        y: The measurements: a batch in a tensor, which may be complex; or a NumPy image or volume.
        operator: T, which may change the size: a `Blur`, `Mask`, `Downsample` or `Operator`, one of
            DeepInverse's linear physics, or a blur kernel. Its adjoint is checked. A kernel goes through
            `Blur.measured` if it is a NumPy array, or if the noise is ``"poisson"``.
        sigma: The noise's standard deviation in the units of `y`: a number, which may be 0, or one per image.
            With photon counts it is measured, and this is ignored.
        model: A name, a saved file, or a module, which can then be fitted through the result. None picks a
            `vexnet2` for the shape of u. With a guide, None minimises MTTV's energy, in no rounds.
        noise: ``"gaussian"``, or ``"poisson"`` for any multiple of photon counts.
        guide: An image of the size of u, in any units and with any number of channels, whose edges u shares.
        init: The u to start from. None starts from the smoothest image that fits the data.
        rounds: The number of times that the model runs, under Gaussian noise.

    Returns:
        u, as ``(B, C, H, W)`` or ``(B, C, D, H, W)``; or as a NumPy array with the axes of `y`.

    Example:
        >>> blur, x = vx.Blur.gaussian(1.5), torch.rand(1, 1, 1, 1).expand(1, 1, 32, 32)
        >>> vx.restore(blur(x) + 0.02 * torch.randn_like(x), blur, 0.02).shape
        torch.Size([1, 1, 32, 32])
    """
    is_counted = one_of(noise, ("gaussian", "poisson"), "noise") == "poisson"
    if operator is None or (sigma is None and not is_counted) or rounds < 1:
        raise ValueError("restore needs an operator, a sigma and at least 1 round; to denoise, call a model")
    transform = (
        Blur.measured(operator) if is_counted and isinstance(operator, Tensor) else as_operator(operator)
    )
    if isinstance(y, np.ndarray):
        _check_array(y, transform)
        rank = 2 + y.ndim if y.ndim in (2, 3) else y.ndim
        with torch.no_grad():
            guide, init = _guide_in_batch(guide, rank), _in_batch(init, rank)
            options = {"noise": noise, "guide": guide, "init": init, "rounds": rounds}
            u = restore(_in_batch(y, rank), transform, sigma, model, **options)
        return (u[0, 0] if rank > y.ndim else u).numpy(force=True)
    check_measurements(y)
    with full_precision(y):
        given = Measurements.checked(y, transform)
        u = given.zeros
        if u.numel():
            start = _checked_init(init, given)
            if is_counted:
                prior = None if guide is None else _prior(model, given, guide)
                u = richardson_lucy.restored(given, start, model, prior)
            elif guide is not None and model is None:
                return guided.restored(
                    y, per_image_noise_level(sigma, u), transform, guided.standardised(guide, u)
                )
            else:
                level = per_image_noise_level(sigma, u)
                u = plug_and_play.restored(given, level, start, _prior(model, given, guide), rounds)
    u = given.from_parts(u)
    return u if u.is_complex() or y.is_complex() else u.to(y.dtype)


def _check_array(y: np.ndarray, transform: LinearMap) -> None:
    is_colour = y.ndim == 3 and y.shape[2] <= _MOST_COLOURS and isinstance(transform, Blur)
    if is_colour:
        raise ValueError(
            f"an array of shape {y.shape} is taken for a volume; give colours as (1, C, H, W), "
            "as with np.moveaxis(y, -1, 0)[None]"
        )


def _in_batch(array: Any, rank: int) -> Any:
    """Return an array as a floating-point tensor with leading axes up to this `rank`."""
    if not isinstance(array, np.ndarray):
        return array
    tensor = as_tensor(array.astype(np.result_type(array.dtype, np.float32)))
    return tensor[(None,) * (rank - tensor.ndim)]


def _guide_in_batch(guide: Any, rank: int) -> Any:
    """Return a guide as `_in_batch` does. An array with one axis more than the image has its colours last."""
    has_colours = isinstance(guide, np.ndarray) and guide.ndim == rank - 1
    return _in_batch(np.moveaxis(guide, -1, 0) if has_colours else guide, rank)


def _checked_init(init: object, given: Measurements) -> Tensor | None:
    if init is None:
        return None
    like = given.from_parts(given.zeros)
    if not isinstance(init, Tensor) or init.shape != like.shape:
        raise ValueError(f"init must be a tensor shaped like the result, {tuple(like.shape)}")
    return given.to_parts(init.to(like))


def _prior(model: Model | None, given: Measurements, guide: object) -> Prior:
    like = given.from_parts(given.zeros)
    if model is None and guide is not None:
        model = "mmttv"
    elif model is None:
        model = default_name(True, like.ndim - 2, like.shape[1] == 3, isotropic=True)
    # A module is not copied, since the copy would not learn.
    found = model if isinstance(model, nn.Module) else loaded(model, like.device).module
    if isinstance(spec_of(found).noise, Gamma):
        raise ValueError("a model for multiplicative noise cannot be the prior; use 'vexnet2' or 'dmttv'")
    return Prior(
        found,
        2 if like.is_complex() else 1,
        None if guide is None else _GUIDE_CONTRAST * guided.standardised(guide, given.zeros),
    )
