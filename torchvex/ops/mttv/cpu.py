"""Every launch is prepared before the first runs: Python is far slower once a kernel has filled the cache."""

from torch import Tensor

from torchvex.ops.coherence import cpu as coherence
from torchvex.ops.coherence.reference import Options
from torchvex.ops.cpu.runtime import Launch, empty, run_all
from torchvex.ops.lines import cpu as lines
from torchvex.ops.mttv.reference import by_step
from torchvex.ops.stencil import cpu as stencil
from torchvex.ops.stencil import flows


def forward(options: Options, u: Tensor, gain: Tensor, *numbers: Tensor) -> list[Tensor]:
    # The launches share these buffers, so nothing may be copied while they are prepared.
    u = u.contiguous()
    g = empty(u.shape)
    results = empty(u.shape), empty(u.shape)
    launches: list[Launch] = []
    for index, step in enumerate(by_step(numbers)):
        new = results[index % 2]
        p = new  # it is not needed once g is known
        launches += coherence.launches(options, u, gain, step.exponent, p)
        launches += stencil.launches(flows.power_law.__name__, options.spacing, [u, gain, p, step.eps], [g])
        launches += lines.launches(options.spacing, u, g, step.tau, new)
        u = new
    run_all(launches)
    return [u]
