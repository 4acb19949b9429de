"""Fits the weights of the evidence by which `denoise` recognises noise: ``python -m train.recognition``."""
