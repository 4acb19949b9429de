"""Measurements of an image's noise: its level, its whiteness and its spectrum."""
