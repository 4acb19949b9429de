"""The picture of the napari plugin. It needs a screen: ``xvfb-run python -m benchmarks.screenshot``."""

import time

import napari
from qtpy.QtWidgets import QApplication

from benchmarks.tables import ROOT


def _wait_until(is_done):
    while not is_done():
        QApplication.processEvents()
        time.sleep(0.01)


if __name__ == "__main__":
    viewer = napari.Viewer()
    viewer.window.resize(1400, 760)
    viewer.open_sample("torchvex", "cells")
    _, widget = viewer.window.add_plugin_dock_widget("torchvex", "Denoise")
    widget["p(x)"].value = widget["residual"].value = True
    widget["denoise"].native.click()
    _wait_until(lambda: widget["denoise"].enabled)
    for layer in viewer.layers:
        layer.visible = True
    viewer.canvas.grid.enabled = True
    settled = time.time() + 1
    _wait_until(lambda: time.time() > settled)
    viewer.reset_view()
    viewer.screenshot(str(ROOT / "docs/pictures/napari.png"), canvas_only=False, flash=False)
