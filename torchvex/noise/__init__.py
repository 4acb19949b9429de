"""Kinds of noise. ``noise=`` takes one of these, or one of your own, wherever it takes a name."""

from torchvex.noise.base import Noise
from torchvex.noise.kinds import Auto, Camera, Correlated, Gamma, Poisson, Rician, Speckle, White

__all__ = ["Auto", "Camera", "Correlated", "Gamma", "Noise", "Poisson", "Rician", "Speckle", "White"]
