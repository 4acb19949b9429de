"""The public names are enough to build the five papers' models."""

from dataclasses import replace

import pytest
import torch
from helpers import close, noisy

import torchvex as vx
from torchvex import parts


def edge_weight(k):
    return parts.EdgeStop(k, scale=1.0, order=1, flat=1, steep=0, name="alpha")


def in_grey_levels(level=1 / 255):
    return parts.PowerLaw(eps=level, contrast=level)


def stack(*arguments, **options):
    return vx.Unrolled(*arguments, tied_exponent=True, **options)


def for_gamma_noise():
    step = parts.AOS(in_grey_levels(1 / 128), tau=3.0, fidelity=120 / 128**2, noise=vx.noise.Gamma())
    model = stack(step, parts.Coherence())
    model.spec = replace(model.spec, noise=vx.noise.Gamma())
    return model


def nonstandard(term):
    step = parts.Explicit(term, tau=0.05, fidelity=0.05)
    return vx.Unrolled(step, parts.EdgeStop(scale=0.5 * 2**0.5), steps=4, update_every=0)


PAIRS = {
    "mttv": lambda: (
        vx.MTTV(),
        stack(parts.AOS(in_grey_levels()), parts.Coherence(), update_every=0),
    ),
    "mmttv": lambda: (
        vx.create_model("mmttv"),
        stack(parts.AOS(in_grey_levels()), parts.Coherence(multichannel=True)),
    ),
    "mttv-gamma": lambda: (vx.create_model("mttv-gamma"), for_gamma_noise()),
    "nonstandard": lambda: (vx.NonstandardDiffusion(steps=4), nonstandard(parts.Nonstandard())),
    "printed": lambda: (
        vx.NonstandardDiffusion(steps=4, form="printed"),
        nonstandard(parts.PrintedNonstandard()),
    ),
    "hybrid": lambda: (
        vx.HybridDiffusion(steps=4),
        vx.Unrolled(parts.Explicit(parts.Hybrid(), fidelity=1.0), edge_weight(1.0), steps=4, update_every=0),
    ),
    "pq-laplace": lambda: (
        vx.PQLaplace(steps=4, tau=0.004),
        stack(parts.Explicit(parts.PQLaplacian(), tau=0.004), parts.Decaying(), steps=4),
    ),
    "constant p and q": lambda: (
        vx.PQLaplace(steps=4, tau=0.004, p=1.2, q=0.3),
        stack(parts.Explicit(parts.PQLaplacian(q=0.3), tau=0.004), parts.Constant(1.2), steps=4),
    ),
    "axiswise": lambda: (
        vx.PQLaplace(steps=4, tau=0.004, axis_exponents=(1.8, 1.2)),
        vx.Unrolled(parts.Explicit(parts.AxiswiseLaplacian(1.8, 1.2), tau=0.004), steps=4),
    ),
    "kirchhoff": lambda: (
        vx.Kirchhoff(outer=3, inner=2),
        stack(
            parts.FixedPoint(0.8, contrast=1 / 255), parts.Lowering(), steps=6, update_every=2, first_update=2
        ),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_papers_model_from_public_names(name):
    ours, rebuilt = PAIRS[name]()
    x = noisy("vexnet2-color")
    wanted = ours(x, 0.1)
    close(rebuilt(x, 0.1), wanted, 2e-6)
    assert (wanted - x).abs().max() > 1e-3
    assert rebuilt.state_dict().keys() == ours.state_dict().keys()


def test_the_shipped_values_fit_a_rebuilt_model():
    shipped, x = vx.create_model("dmttv", pretrained=True), noisy("dmttv")
    rebuilt = stack(parts.AOS(in_grey_levels()), parts.Coherence())
    rebuilt.load_state_dict(shipped.state_dict())
    close(rebuilt(x, 0.1), shipped(x, 0.1), 2e-6)


class Heat(parts.Term):
    def forward(self, state):
        return vx.calculus.divergence(vx.calculus.gradient(state.u, state.spacing), state.spacing)

    def peak(self):
        return 1.0


class Even(parts.Diffusivity):
    def forward(self, state):
        return torch.ones_like(state.u)

    def peak(self):
        return 1.0


@pytest.mark.parametrize("term", [Heat, Even])
@pytest.mark.parametrize(
    ("spacing", "tau"),
    [((1, 1), 0.25), ((2, 2), 0.25), ((0.5, 0.5), 1 / 16), ((1, 0.25), 1 / 34), ((1, 1, 1), 1 / 6)],
)
def test_an_explicit_step_is_as_long_as_the_grid_allows(term, spacing, tau):
    """The bound is 1/(2 Σ 1/h²), and never more than at unit spacing in 2-D."""
    x = torch.randn(1, 1, *[7] * len(spacing))
    laplacian = vx.calculus.divergence(vx.calculus.gradient(x, spacing), spacing)
    model = vx.Unrolled(parts.Explicit(term(), tau=0.25), steps=1)
    close(model(x, spacing=spacing), x + tau * laplacian, 1e-4)


@pytest.mark.parametrize("name", ["nonstandard", "hybrid", "mean-curvature"])
def test_an_explicit_model_is_stable_on_a_fine_grid(name):
    x = 0.5 + 0.002 * torch.randn(1, 1, 16, 16)
    y = vx.create_model(name, steps=30)(x, 0.1, spacing=(0.2, 0.2))
    assert y.std() < x.std()


def test_a_term_says_what_it_lacks():
    class Unbounded(parts.Diffusivity):
        pass

    with pytest.raises(NotImplementedError, match="give it a `peak` method"):
        parts.Explicit(Unbounded())
    with pytest.raises(TypeError, match=r"derive Identity from torchvex\.parts\.Term"):
        parts.Explicit(torch.nn.Identity())
    with pytest.raises(ValueError, match="no map α"):
        vx.Unrolled(parts.Explicit(parts.Hybrid()))(torch.rand(1, 1, 8, 8))
