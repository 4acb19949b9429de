"""Models of how the noise's variance changes over an image, one file for each."""
