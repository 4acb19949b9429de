"""Fitting with Lightning. Nothing else in the package imports it."""
