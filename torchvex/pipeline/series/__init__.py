"""Denoising the frames or the channels of a series together, by `models.subspace`."""
