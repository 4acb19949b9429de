"""Recipes that fit the shipped weights, and experiments that need fitting."""
