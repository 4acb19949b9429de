"""Energies against their closed forms."""

import math

import pytest
import torch
from helpers import close

import torchvex as vx
from torchvex.core.state import SIGMA_REF


@pytest.mark.parametrize("name", ["laade", "chambolle-lions", "tv", "hybrid"])
def test_a_constant_image_has_no_energy(name):
    close(vx.create_model(name).energy(torch.ones(1, 1, 6, 6).double()), torch.zeros(1).double(), 1e-12)


def test_a_gentle_ramp_has_the_energy_of_laades_law():
    """K is half of the regularised slope s, so the potential is s less a constant."""
    ramp, eps = 0.001 * torch.arange(2000.0).double().expand(1, 1, 2, 2000), 0.01
    wanted = (0.001**2 + eps**2) ** 0.5 - eps
    assert vx.create_model("laade", eps=eps).energy(ramp, SIGMA_REF).item() == pytest.approx(wanted, rel=0.01)


def test_the_fidelity_of_gamma_noise_in_the_dark():
    """Dark pixels have the same share as bright ones in ½ (f/u − 1 − log(f/u))."""
    f = torch.tensor([0.2, 1.8]).double().repeat(4).expand(1, 1, 4, 8)
    model, u = vx.create_model("mttv-gamma", fidelity=1.0), 1.25 * f
    without = vx.create_model("mttv-gamma", fidelity=1e-6)
    with_fidelity = model.energy(u, 1 / 3, noisy=f) - without.energy(u, 1 / 3, noisy=f)
    assert with_fidelity.item() == pytest.approx((0.8 - 1 - math.log(0.8)) / 2, rel=1e-3)


def test_an_operator_acts_in_the_fidelity_term_and_needs_its_target():
    model, u = vx.create_model("hybrid"), torch.rand(1, 1, 12, 12).double()
    blur = vx.Blur(torch.ones(3, 3) / 9)
    close(model.energy(u, SIGMA_REF, noisy=blur(u), operator=blur), model.energy(u, SIGMA_REF), 1e-9)
    with pytest.raises(ValueError, match="give `noisy` too"):
        model.energy(u, operator=blur)


def test_channels_that_share_a_diffusivity_leave_the_images_apart():
    model = vx.Unrolled(vx.parts.AOS(vx.parts.PowerLaw(p=1, vector=True), tau=0.1))
    x = torch.rand(2, 3, 8, 8) * torch.tensor([1.0, 5.0]).view(2, 1, 1, 1)
    close(model.energy(x), torch.cat([model.energy(one[None]) for one in x]))
