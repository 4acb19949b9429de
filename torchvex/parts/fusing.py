"""D-MTTV's usual layers as one operation, which spares the Python between its kernels."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchvex.core import parameter_cache
from torchvex.core.naming import Layer
from torchvex.core.state import State
from torchvex.ops import mttv
from torchvex.ops.mttv.reference import StepValues
from torchvex.ops.torch_private import has_hooks
from torchvex.parts.coherence import Coherence
from torchvex.parts.diffusivities import PowerLaw
from torchvex.parts.steps import AOS


def _values(exponent: nn.Module | None, step: nn.Module, u: Tensor) -> StepValues | None:
    """None unless the layer is exactly what the operation computes, and nobody is watching it."""
    if type(exponent) is not Coherence or type(step) is not AOS or step.fidelity is not None:
        return None
    law = step.diffusivity
    if type(law) is not PowerLaw or law.p is not None or law.vector or law.eps is None:
        return None
    if not exponent._is_one_kernel() or exponent.presmooth is not None:
        return None
    if has_hooks(exponent) or has_hooks(step) or has_hooks(law):
        return None
    eps = law.eps.like(u)
    contrast = torch.ones_like(eps) if law.contrast is None else law.contrast.like(u)
    return StepValues(exponent._values(u), eps, contrast, step.tau.like(u))


def run_together(layers: Sequence[Layer], state: State) -> Tensor | None:
    """The image after these layers, each after its exponent; or None, if they are not the usual."""
    with parameter_cache.Active(state._values):
        found = [_values(exponent, step, state.u) for exponent, step in layers]
    usual = [values for values in found if values is not None]
    options = {exponent._options(state.spacing) for exponent, _ in layers if isinstance(exponent, Coherence)}
    if len(usual) < len(found) or len(options) > 1 or state.guide is not None:
        return None
    return mttv.run(options.pop(), state.u, state.gain, usual)
