"""What a denoiser removed, held against the noise: to say what is missing, and to put it back."""
