"""The plugin's one widget."""

from collections.abc import Callable
from functools import partial
from typing import Any

import napari
from magicgui import widgets
from napari.layers import Image
from qtpy.QtCore import Qt, QTimer

import torchvex as vx
from torchvex._napari import layers, work
from torchvex._napari.axis_roles import Axes, Role, guessed
from torchvex._napari.runner import Task, TaskQueue

_AUTOMATIC = "automatic"
_FROM_FILE = "a file of my own…"
_EXTRAS = {
    "residual": "What was removed. It should look like noise.",
    "lost signal": "Where more was removed than chance can explain.",
    "p(x)": "For dmttv: 1 at edges, 2 where it smooths. For VexNet it does not show how much is smoothed.",
}
_SETTLING_MS = 250  # a preview waits until the slider or the view has rested for this long
_POLLING_MS = 100
_MOST_MESSAGES = 6


def _text(name: str) -> widgets.Label:
    label = widgets.Label(name=name, label=" ")
    label.native.setWordWrap(True)
    label.native.setTextFormat(Qt.TextFormat.PlainText)
    return label


class DenoiseWidget(widgets.Container):
    def __init__(self, napari_viewer: "napari.viewer.Viewer") -> None:
        super().__init__()
        self._viewer = napari_viewer
        self._runner = TaskQueue()
        self._preview_layer: Image | None = None
        self._asked_about: Image | None = None
        self._is_denoising = False
        self._said: list[str] = []
        self._build()
        self._connect()
        self._ask_about_axes()
        self._show_state()

    def _build(self) -> None:
        models = [_AUTOMATIC, *vx.list_pretrained(), _FROM_FILE]
        self._layer = widgets.ComboBox(name="layer", choices=self._images)
        self._roles: widgets.Container = widgets.Container(name="axes", label="axes", labels=False)
        self._depth = widgets.FloatSpinBox(
            name="depth", label="slice step / pixel", min=0.01, max=1000, step=0.01
        )
        self._model = widgets.ComboBox(name="model", choices=models)
        self._file = widgets.FileEdit(name="file", filter="*.safetensors")
        self._strength = widgets.FloatSlider(name="strength", value=1.0, min=0.0, max=2.0, step=0.05)
        self._preserve = widgets.CheckBox(name="preserve", value=True, text="preserve faint spots")
        self._preview = widgets.CheckBox(name="preview", text="preview the region in view")
        self._extras = [
            widgets.CheckBox(name=name, text=f"add {name}", tooltip=tip) for name, tip in _EXTRAS.items()
        ]
        self._start = widgets.PushButton(name="denoise", text="Denoise")
        self._progress = widgets.ProgressBar(name="progress", label=" ", max=100)
        self._cancel = widgets.PushButton(name="cancel", text="Cancel")
        self._found = _text("found")
        self._found.label = "found"
        self._messages = _text("messages")
        self._messages.native.setStyleSheet("color: #e3a21a")
        self.extend([self._layer, self._roles, self._depth, self._model, self._file, self._strength])
        self.extend([self._preserve, self._preview, *self._extras, self._start, self._progress, self._cancel])
        self.extend([self._found, self._messages])
        self.native.layout().addStretch()

    def _connect(self) -> None:
        self._settling = QTimer(self.native, singleShot=True, interval=_SETTLING_MS)
        self._settling.timeout.connect(self._start_preview)
        self._polling = QTimer(self.native, interval=_POLLING_MS)
        self._polling.timeout.connect(self._show_state)
        self._layer.changed.connect(self._ask_about_axes)
        self._start.changed.connect(self._start_whole)
        self._cancel.changed.connect(self._runner.cancel)
        self.native.destroyed.connect(self._runner.cancel)
        settings = self._layer, self._roles, self._depth, self._model, self._file, self._strength
        for setting in (*settings, self._preserve, self._preview):
            setting.changed.connect(self._on_change)
        camera = self._viewer.scene.camera
        for event in (camera.events.center, camera.events.zoom, self._viewer.dims.events.point):
            event.connect(self._on_change)
        for event in (self._viewer.layers.events.inserted, self._viewer.layers.events.removed):
            event.connect(self._on_layers)

    def _images(self, _: Any = None) -> list[tuple[str, Image]]:
        images = (one for one in self._viewer.layers if isinstance(one, Image))
        return [(one.name, one) for one in images if not one.metadata.get("is a torchvex preview")]

    def _on_layers(self, _: Any = None) -> None:
        self._layer.reset_choices()

    def _ask_about_axes(self) -> None:
        layer = self._layer.value
        if layer is self._asked_about:
            return
        self._asked_about = layer
        self._roles.clear()
        shape = () if layer is None else layers.data_of(layer).shape[: layer.ndim - 2]
        for axis, length in enumerate(shape):
            choices = [(f"{axis} ({length} long): {role.value}", role) for role in Role]
            role = guessed(str(layer.axis_labels[axis]), length)
            self._roles.append(widgets.ComboBox(name=f"axis {axis}", choices=choices, value=role))
            self._roles[axis].changed.connect(self._read_depth)
        self._read_depth()

    def _chosen_roles(self) -> list[Role]:
        return [box.value for box in self._roles]

    def _read_depth(self) -> None:
        roles = self._chosen_roles()
        if Role.DEPTH in roles:
            scale = self._layer.value.scale
            self._depth.value = min(max(abs(scale[roles.index(Role.DEPTH)] / scale[-1]), 0.01), 1000)

    def _show_state(self) -> None:
        is_busy = self._runner.is_busy()
        self._is_denoising &= is_busy
        self._roles.visible = len(self._roles) > 0
        self._depth.visible = Role.DEPTH in self._chosen_roles()
        self._file.visible = self._model.value == _FROM_FILE
        self._start.enabled = self._layer.value is not None and not self._is_denoising
        self._progress.visible = self._cancel.visible = self._is_denoising
        self._progress.value = round(100 * self._runner.share)
        if not is_busy:
            self._polling.stop()

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.append(message)
        more = [f"… and {len(self._said) - _MOST_MESSAGES} more."] if len(self._said) > _MOST_MESSAGES else []
        self._messages.value = "\n\n".join(self._said[:_MOST_MESSAGES] + more)

    def _request(self, layer: Image) -> work.Inputs:
        spacing = self._depth.value, abs(layer.scale[-2] / layer.scale[-1]), 1.0
        axes = Axes(self._chosen_roles(), layer.rgb, spacing)
        axes.check()
        model = {_AUTOMATIC: None, _FROM_FILE: str(self._file.value)}.get(
            self._model.value, self._model.value
        )
        extras = frozenset(box.name for box in self._extras if box.value)
        view = layers.view_of(layer, self._viewer, axes)
        return work.Inputs(
            layers.data_of(layer),
            axes,
            view,
            model,
            self._strength.value,
            self._preserve.value,
            extras,
            layers.coarser_levels(layer),
        )

    def _submit(self, compute: Callable[..., work.Output]) -> bool:
        layer = self._layer.value
        self._said.clear()
        self._messages.value = ""
        try:
            request = self._request(layer)
        except ValueError as error:
            self._say(str(error))
            return False
        self._runner.submit(Task(partial(compute, request), partial(self._add, layer), self._say))
        self._polling.start()
        return True

    def _on_change(self, _: Any = None) -> None:
        self._show_state()
        if self._preview.value:
            self._settling.start()
        elif not self._is_denoising:
            self._runner.cancel()
            self._remove_preview()

    def _start_preview(self) -> None:
        if self._preview.value and self._layer.value is not None and not self._is_denoising:
            self._submit(work.preview)

    def _start_whole(self) -> None:
        self._preview.value = False
        self._is_denoising = self._submit(work.whole)
        self._show_state()

    def _remove_preview(self) -> None:
        layer, self._preview_layer = self._preview_layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _add(self, source: Image, outcome: work.Output) -> None:
        self._found.value = outcome.summary.replace("; model", "\nmodel")
        for made in outcome.layers:
            settings = layers.settings_for(made, source)
            if made.kind == "preview":
                self._show_preview(made, settings)
            else:
                self._viewer.add_image(made.data, **settings)

    def _show_preview(self, made: work.NewLayer, settings: dict[str, Any]) -> None:
        shown = self._preview_layer
        if shown is not None and shown in self._viewer.layers and shown.name == settings["name"]:
            shown.data = made.data
            shown.translate = settings["translate"]
            return
        self._remove_preview()
        self._preview_layer = self._viewer.add_image(
            made.data, metadata={"is a torchvex preview": True}, **settings
        )
