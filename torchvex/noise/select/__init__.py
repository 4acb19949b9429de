"""Model selection for noise of an unknown kind: candidates, pilot denoising, features and a classifier."""
