"""The plugin in a real viewer. `make napari` runs these under Xvfb."""

import os
import subprocess
import sys
import threading

import dask.array as da
import numpy as np
import pytest
from files import noisy
from helpers import ROOT, rmse

import torchvex as vx

napari = pytest.importorskip("napari")
pytestmark = [
    pytest.mark.napari,
    pytest.mark.skipif(
        sys.platform == "linux" and not os.environ.get("DISPLAY"), reason="there is no screen"
    ),
]
PATIENCE = 180_000  # ms; the first call compiles


@pytest.fixture
def viewer(qtbot):
    viewer = napari.Viewer()
    yield viewer
    viewer.close()


@pytest.fixture
def widget(viewer, qtbot):
    _, widget = viewer.window.add_plugin_dock_widget("torchvex", "Denoise")
    widget["model"].value = "dmttv"
    yield widget
    widget._runner.cancel()
    qtbot.waitUntil(lambda: not widget._runner.is_busy(), timeout=PATIENCE)


@pytest.fixture
def press(widget, qtbot):
    def denoise():
        widget["denoise"].native.click()
        qtbot.waitUntil(lambda: widget["denoise"].enabled, timeout=PATIENCE)

    return denoise


def choose(widget, *words):
    for box, word in zip(widget["axes"], words, strict=True):
        box.value = next(role for role in box.choices if word in role.value)


def test_the_manifest_is_valid():
    said = subprocess.check_output(
        [sys.executable, "-m", "npe2", "validate", ROOT / "torchvex/napari.yaml"], text=True
    )
    assert "valid!" in said


@pytest.mark.parametrize("sample", ["cells", "stack"])
def test_a_sample_in_two_clicks(viewer, widget, press, sample):
    (source,) = viewer.open_sample("torchvex", sample)
    widget["model"].value = "automatic"
    for name in ("residual", "lost signal", "p(x)"):
        widget[name].value = True
    press()
    made = {layer.name.removeprefix(f"{source.name}, "): layer for layer in viewer.layers[1:]}
    assert set(made) == {"denoised", "residual", "lost signal", "p(x)"}, widget["messages"].value
    spacing = tuple(source.scale) if source.ndim == 3 else None
    np.testing.assert_allclose(
        made["denoised"].data, vx.denoise(source.data, spacing=spacing, dtype="f4"), atol=1e-2
    )
    np.testing.assert_allclose(made["residual"].data + made["denoised"].data, source.data, atol=1e-3)
    for name in ("scale", "axis_labels", "contrast_limits"):
        np.testing.assert_array_equal(getattr(made["denoised"], name), getattr(source, name))
    assert 0 < made["p(x)"].data.min() < made["p(x)"].data.max() <= 2
    assert "poisson noise" in widget["found"].value


def test_it_asks_about_axes_that_the_layer_does_not_name(viewer, widget, press):
    viewer.add_image(x := noisy(3, 2, 40, 44), scale=(2, 1, 0.5, 0.5))
    press()
    assert ("does not say what its axis 0 is" in widget["messages"].value, len(viewer.layers)) == (True, 1)
    choose(widget, "slices", "separate")
    assert (widget["depth"].visible, widget["depth"].value) == (True, 4)
    press()
    wanted = vx.denoise(x[None], model="dmttv", channel_axis=0, batch_axis=2, spacing=(4, 1, 1), dtype="f4")
    np.testing.assert_allclose(viewer.layers[-1].data, wanted[0], atol=1e-3)


def test_colours(viewer, widget, press):
    viewer.add_image(x := np.moveaxis(noisy(3, 40, 44), 0, -1), rgb=True)
    for name in ("residual", "lost signal", "p(x)"):
        widget[name].value = True
    press()
    np.testing.assert_array_equal(viewer.layers[1].data, vx.denoise(x, model="dmttv", channel_axis=-1))
    assert [layer.rgb for layer in viewer.layers] == [True, True, False, False, False]


def test_the_preview_follows_the_slider_and_lies_on_its_source(viewer, widget, qtbot):
    source = viewer.add_image(noisy(600, 700), scale=(0.5, 0.5), translate=(10, -20), rotate=20)
    widget["preview"].value = True
    qtbot.waitUntil(lambda: len(viewer.layers) == 2, timeout=PATIENCE)
    preview = viewer.layers[1]
    top, left = np.rint(source.world_to_data(preview.data_to_world((0, 0)))).astype(int)
    beneath = source.data[top : top + 384, left : left + 384]
    assert (top > 0, 4 < rmse(preview.data, beneath) < 10) == (True, True)
    widget["strength"].value = 0
    qtbot.waitUntil(lambda: np.array_equal(preview.data, beneath), timeout=PATIENCE)
    assert widget["layer"].choices == (source,)
    widget["preview"].value = False
    assert list(viewer.layers) == [source]


def test_warnings_and_errors_appear_in_the_window(viewer, widget, press):
    viewer.add_image(noisy(64, 72))
    widget["model"].value = "heat"
    widget["strength"].value = 2
    press()
    assert "missing" in widget["messages"].value
    widget["model"].value = "a file of my own…"
    widget["file"].value = "absent.safetensors"
    press()
    assert ("absent.safetensors" in widget["messages"].value, len(viewer.layers)) == (True, 2)


def test_the_work_is_on_a_thread_and_can_be_cancelled(viewer, widget, qtbot, monkeypatch):
    viewer.add_image(noisy(500, 40, 44), axis_labels=("t", "y", "x"))
    threads, real = [], vx.denoise
    monkeypatch.setattr(
        vx, "denoise", lambda *a, **k: threads.append(threading.current_thread()) or real(*a, **k)
    )
    widget["denoise"].native.click()
    qtbot.waitUntil(lambda: widget["progress"].value > 0, timeout=PATIENCE)
    widget["cancel"].native.click()
    qtbot.waitUntil(lambda: widget["denoise"].enabled, timeout=PATIENCE)
    assert (len(viewer.layers), len(threads) < 500, widget["messages"].value) == (1, True, "")
    assert threading.main_thread() not in threads


@pytest.mark.parametrize("is_a_series", [True, False])
def test_a_lazy_layer_stays_lazy(viewer, widget, press, is_a_series):
    x, read = noisy(50, 40, 44), set()

    def block(block_id):
        read.add(block_id[0])
        return x[block_id[0]][None]

    lazy = da.map_blocks(block, chunks=((1,) * 50, (40,), (44,)), meta=x[:0])
    viewer.add_image(
        lazy if is_a_series else lazy[7], axis_labels="pyx"[-2 - is_a_series :], contrast_limits=(0, 255)
    )
    press()
    result = viewer.layers[-1].data
    assert (isinstance(result, da.Array), len(viewer.layers), len(read) < 5) == (True, 2, True)
    wanted = vx.denoise(x[7], model="dmttv", dtype="f4")
    np.testing.assert_allclose(result[7] if is_a_series else result, wanted, atol=0.1)


def test_frames_go_together(viewer, widget, press):
    viewer.add_image(x := noisy(12, 40, 44), axis_labels="tyx")
    press()
    wanted = vx.denoise(x, model="dmttv", time_axis=0, dtype="f4", full_output=True)
    assert wanted.rank
    np.testing.assert_allclose(viewer.layers[-1].data, wanted.image, atol=0.1)


def test_a_multiscale_layer_gives_a_multiscale_result(viewer, widget, press):
    x = noisy(96, 128)
    viewer.add_image([da.from_array(x), da.from_array(x[::2, ::2])], multiscale=True)
    press()
    result = viewer.layers[-1]
    assert result.multiscale and [level.shape for level in result.data] == [(96, 128), (48, 64)]
    np.testing.assert_allclose(result.data[1], vx.denoise(x[::2, ::2], model="dmttv", dtype="f4"), atol=0.1)
