"""Generated scenes that are unlike photographs, under every kind of noise. Run it to score `denoise`."""
