"""Kinds of noise: how each is drawn, measured, made white, and brought back."""
