"""The napari plugin. It uses only torchvex's public names, and nothing else in the package imports it."""
