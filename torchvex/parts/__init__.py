"""The parts from which to compose a model of your own with `torchvex.Unrolled`."""

from torchvex.core.parameters import Bounded, Positive
from torchvex.parts.coherence import Coherence
from torchvex.parts.diffusivities import PowerLaw
from torchvex.parts.steps import AOS

__all__ = ["AOS", "Bounded", "Coherence", "Positive", "PowerLaw"]
