"""Scoring a denoiser: against the truth, against repeated shots, or by Stein's estimate."""
