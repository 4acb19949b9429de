"""The one way from images to denoised ones: estimate the noise, plan, run the model, finish and check."""
