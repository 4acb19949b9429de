"""Fits on a lab's own data: simulated, where the truth is known, and then real."""
