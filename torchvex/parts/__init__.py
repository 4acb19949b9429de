"""The parts from which to compose a model of your own with `torchvex.Unrolled`."""

from torchvex.core.parameters import Bounded, Positive
from torchvex.core.part import Diffusivity, Exponent, Step, Term
from torchvex.parts.coherence import Coherence
from torchvex.parts.diffusivities import Hybrid, Nonstandard, PowerLaw
from torchvex.parts.exponents import Constant, Decaying, EdgeStop, Lowering
from torchvex.parts.non_local import NonLocal
from torchvex.parts.steps import AOS, Explicit, FixedPoint
from torchvex.parts.terms import AxiswiseLaplacian, PQLaplacian, PrintedNonstandard

__all__ = [
    "AOS",
    "AxiswiseLaplacian",
    "Bounded",
    "Coherence",
    "Constant",
    "Decaying",
    "Diffusivity",
    "EdgeStop",
    "Explicit",
    "Exponent",
    "FixedPoint",
    "Hybrid",
    "Lowering",
    "NonLocal",
    "Nonstandard",
    "PQLaplacian",
    "Positive",
    "PowerLaw",
    "PrintedNonstandard",
    "Step",
    "Term",
]
