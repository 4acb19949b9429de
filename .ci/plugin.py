"""Denoise the sample in napari, through whichever torchvex is installed."""

import time

import napari
from qtpy.QtWidgets import QApplication

viewer = napari.Viewer()
viewer.open_sample("torchvex", "cells")
_, widget = viewer.window.add_plugin_dock_widget("torchvex", "Denoise")
widget["denoise"].native.click()
while not widget["denoise"].enabled:
    QApplication.processEvents()
    time.sleep(0.01)
assert viewer.layers[-1].name == "cells, denoised", widget["messages"].value
viewer.close()
