"""From an array in any units to a denoised one: noise estimation, the choice of model, and tiling."""
