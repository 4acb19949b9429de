"""A step that diffuses between distant, alike patches."""

from dataclasses import replace
from math import lcm

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchvex.core.parameters import Positive
from torchvex.core.part import Step
from torchvex.core.spec import ModelSpec
from torchvex.core.state import SIGMA_REF, State
from torchvex.ops.filter_bank.layout import block
from torchvex.ops.grid import mirror, scaled
from torchvex.ops.patches import EXCHANGE, SEARCH
from torchvex.ops.patches.groups import KEYS, Groups
from torchvex.ops.patches.reference import at_leaders
from torchvex.parts.filterbank import cosines
from torchvex.parts.gate import Gate

_SIZES = (5, 7, 9, 11)
_MOST_MEMBERS = 128
_WIDEST = 127
_GATE_STRIDE = 2
_OBSTACLE = "the search for alike patches, whose graph is too large,"
_LEAST_TALLY = 0.1  # where no group has a say, the proposal fades out


def _check(size: int, members: int, radius: int, stride: int) -> None:
    if size not in _SIZES:
        raise ValueError(f"size must be one of {_SIZES}, not {size!r}")
    if members not in range(2, _MOST_MEMBERS + 1):
        raise ValueError(f"members must be a whole number from 2 to {_MOST_MEMBERS}, not {members!r}")
    if radius not in range(1, _WIDEST + 1):
        raise ValueError(f"radius must be a whole number from 1 to {_WIDEST}, not {radius!r}")
    if stride not in range(1, size + 1):
        raise ValueError(f"stride must be a whole number from 1 to size, which is {size}, not {stride!r}")


def _planes(x: Tensor, like: Tensor) -> Tensor:
    """Each channel as an image of its own."""
    return x.to(like.dtype).expand(*like.shape[:2], *x.shape[2:]).flatten(0, 1)[:, None]


class NonLocal(Step):
    """Diffusion between alike patches, however far apart they lie in a window. It changes nothing when new.

    Learned features of `state.u` gather groups of alike patches. The members of a group exchange their noisy
    values, at symmetric weights that ridge regression gives. That proposes a change. It is made as a flux
    whose exponent and weight are learned functions of the proposal, and of how well the patches agreed. So
    the step keeps the mean, and can hold back where nothing repeats.

    It takes 2-D images, and each channel alone. The regression needs a good estimate in `state.u`, so put it
    late in a model; best before a few local layers. It reaches at most 2·`radius` + `size` + 16 pixels.

    Args:
        size: Of a patch's side: 5, 7, 9 or 11.
        members: Patches in a group.
        radius: How far a member may lie from the patch that it was chosen for, along each axis.
        stride: One pixel in this many, along each axis, gets a group. The time falls with its square.

    Example:
        >>> local, x = vx.create_model("vexnet2", pretrained=True), torch.rand(1, 1, 32, 32)
        >>> model = vx.Unrolled([*local.layers, vx.parts.NonLocal(radius=15)])
        >>> torch.equal(model(x, 0.1), local(x, 0.1))
        True
    """

    _can_repeat = False

    def __init__(self, *, size: int = 7, members: int = 32, radius: int = 47, stride: int = 5) -> None:
        super().__init__()
        _check(size, members, radius, stride)
        self._groups = Groups(int(size), int(members), int(radius), int(stride))
        offsets = torch.tensor(block(self._groups.size // 2, 2), dtype=torch.float32)
        lowest = torch.stack(cosines(self._groups.size, offsets, torch.ones(len(offsets)))[:KEYS])
        self.keys = nn.Parameter(F.normalize(lowest, dim=1))
        self.ridge = Positive(1.0, "ridge", limit=5.0)
        self.share = Positive(1.0, "share", limit=3.0)
        self.gate = Gate()

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._groups._asdict().items())

    def _narrowed(self, spec: ModelSpec) -> ModelSpec:
        stride = lcm(spec.stride, self._groups.stride, _GATE_STRIDE)
        return replace(spec, dimensions=(2,), spacing=False, stride=stride, export_obstacle=_OBSTACLE)

    def _bordered(self, planes: Tensor) -> Tensor:
        half = self._groups.size // 2
        return mirror(mirror(planes, -2, half, half), -1, half, half)

    def _keys_of(self, bordered: Tensor, sigma: Tensor) -> Tensor:
        filters = (self.keys - self.keys.mean(1, keepdim=True)).to(bordered.dtype)
        corner = bordered[..., :1, :1].detach().nan_to_num(0, 0, 0)  # an offset would only add rounding
        responses = F.conv2d(bordered - corner, filters.unflatten(1, (1, self._groups.size, -1)))
        return scaled(responses, 1 / sigma)

    def _over_patches(self, tallies: Tensor) -> Tensor:
        """At each pixel, the sum over the patches that hold it."""
        size = self._groups.size
        ones = tallies.new_ones(2, 1, size, size)
        return F.conv2d(tallies, ones, padding=size // 2, groups=2)

    def _proposal(self, u: Tensor, state: State, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The change that the groups ask for, and two maps of how sure they are."""
        pilot = self._bordered(u)
        given_back = self.share.like(state.u) * (state.f - state.u)
        noisy = self._bordered(_planes(state.u + given_back, state.u))
        keys = self._keys_of(pilot, sigma)
        (places,) = SEARCH(self._groups, keys.detach())
        gains = self.ridge.like(state.u).rsqrt() * state.gain / (SIGMA_REF * self._groups.size)
        gains = at_leaders(self._groups, _planes(gains, state.u).expand_as(u))
        summed, tallies = EXCHANGE(self._groups, noisy, pilot, keys, gains, places)

        half = self._groups.size // 2
        weight, count = (self._over_patches(tallies) + _LEAST_TALLY).chunk(2, 1)
        change = summed[..., half:-half, half:-half] / weight
        usual_count = self._groups.members * (self._groups.size / self._groups.stride) ** 2
        return change, torch.cat([weight / count, count / usual_count], 1).log()

    def forward(self, state: State) -> State:
        if state.spacing != (1, 1):
            raise ValueError("NonLocal takes 2-D images, (B, C, H, W), with no `spacing`; use another step")
        if state.operator is not None:
            raise ValueError("NonLocal takes the input for the scene plus noise; leave `operator` out")
        u = _planes(state.u, state.u)
        sigma = _planes(SIGMA_REF / state.gain, state.u)
        change, confidence = self._proposal(u, state, sigma)
        seen = change, u, _planes(state.f, state.u) - u
        after = replace(state, u=state.u + self.gate(*seen, confidence, sigma).view_as(state.u))
        if not state._watched:
            return after
        exponents = self.gate.exponents(*seen, confidence, sigma).unflatten(0, state.u.shape[:2])
        return replace(after, _shown={"p": exponents.mean(2), "p_per_filter": exponents})
