"""The parts from which to compose a model of your own with `torchvex.Unrolled`."""

from torchvex.diffusivities import PowerLaw
from torchvex.exponents import Coherence
from torchvex.parameters import Bounded, Positive
from torchvex.steps import AOS

__all__ = ["AOS", "Bounded", "Coherence", "Positive", "PowerLaw"]
