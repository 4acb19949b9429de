"""Statistics of what a denoiser removed, to say what signal is missing and to put it back."""
