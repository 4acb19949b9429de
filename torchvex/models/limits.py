"""Quick checks on a saved model, before anything is built from it. No fitted model comes near the limits."""

import math

from torch import Tensor

from torchvex.core.recipe import Options

_MOST_TIED_STEPS = 10_000_000  # untied steps are limited by the weights that the file holds
_MOST_OTHER_STEPS = 10_000  # of a registered model, which may tie them without saying so
_MOST_SCALES = 10_000
_WIDEST = 100_000  # pixels, of a Gaussian
_WIDTHS = ("scale", "scale_min", "scale_max", "presmooth")
_SIZES = ("filters", "hidden", "context")


def _number(options: Options, name: str) -> float:
    """1 for an option that is absent or no number. The constructor names a wrong type."""
    value = options.get(name)
    return value if isinstance(value, int | float) else 1


def fault(options: Options, tensors: dict[str, Tensor], is_ours: bool) -> str | None:
    """Why a model with these options and weights would hang or give no image, if it would."""
    if is_ours:
        return _fault_of_weights(tensors) or _fault_of_options(options, tensors)
    steps = _number(options, "steps")
    too_long = f"it claims {steps:,} steps" if steps > max(_MOST_OTHER_STEPS, len(tensors)) else None
    return _fault_of_weights(tensors) or too_long  # what its other options mean is not known


def _fault_of_weights(tensors: dict[str, Tensor]) -> str | None:
    for key, tensor in tensors.items():
        is_constrained = key.endswith(".raw")  # its infinities are the ends of its range
        if tensor.isnan().any() or (tensor.isinf().any() and not is_constrained):
            return f"its weight {key} is not finite, as after training that diverged"
        if key.endswith("._extra_state") and not (tensor.numel() == 1 and 0 < float(tensor) <= 2 * _WIDEST):
            return f"its bound {key} is out of range"
    return None


def _fault_of_options(options: Options, tensors: dict[str, Tensor]) -> str | None:
    for name, value in options.items():
        if isinstance(value, float) and math.isnan(value):
            return f"its option {name} is NaN"
    steps = max(_number(options, "steps"), _number(options, "outer") * _number(options, "inner"))
    if steps > (_MOST_TIED_STEPS if options.get("tied") else max(len(tensors), 1)):
        return f"it claims {steps:,} steps, but holds {len(tensors)} tensors"
    longest = max((length for tensor in tensors.values() for length in tensor.shape), default=1)
    limits = {"scales": _MOST_SCALES, "channels": longest}
    limits |= dict.fromkeys(_WIDTHS, _WIDEST) | dict.fromkeys(_SIZES, longest)
    for name, limit in limits.items():
        if _number(options, name) > limit:
            return f"its option {name} = {options[name]} is over {limit:,}"
    return None
