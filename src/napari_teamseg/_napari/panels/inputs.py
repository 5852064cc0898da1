"""The fields that say which pixels to segment. They show and change the chosen `OpenImage`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from magicgui.widgets import CheckBox, ComboBox, Container, LineEdit, Select
from napari.layers import Labels, Layer, Shapes

from ..._base.errors import InputError
from ..._study.store.records import Role
from ..controller import Controller
from ..layers import to_study
from ..layers.images.file_origin import levels_of
from ..layers.images.selection import Selection
from ..layers.labels.result_layer import MODEL
from ..layers.open_image import MASK, ROIS, STROKES, OpenImage, is_image
from ..summary import TIMES
from ..widgets.fields import narrow, relist
from .pixel_size import SizeForAll, study_size

CHANNEL_LIST_HEIGHT = 72
"""Pixels; room for four channels, the usual most."""

KEPT = "kept in the study"
"""The menu entry for strokes, a mask or ROIs that the study has, but whose layer was closed."""


class InputsPanel:
    """The fields for the chosen image, which the docks lay out.

    ``image``, ``axes`` and ``level`` belong in plain view, and ``folded`` in a fold.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._workspace = controller.workspace
        self._viewer = controller.viewer
        self._quiet = False
        self._uses_layers = True
        self._folder_pixel_size = ""

        self.image = narrow(
            ComboBox(
                choices=self._image_choices,
                name="image",
                label="Image",
                tooltip="The image to find regions in.",
            )
        )
        self.axes = LineEdit(
            label="Axes",
            tooltip="What each axis of the image is, in order: T is time, Z depth, C channels,\n"
            "Y and X the plane. Correct it if it is wrong.",
        )
        self.level = narrow(
            ComboBox(
                choices=self._level_choices,
                label="Resolution",
                tooltip="Which level of the pyramid to segment. Detail is counted in its pixels.",
            )
        )
        self.channels = Select(
            choices=self._channel_choices,
            label="More channels",
            tooltip="Other layers that are channels of this image. Ctrl-click to add or drop one.",
        )
        self.channels.max_height = CHANNEL_LIST_HEIGHT
        self.mask = self._layer_menu(
            MASK,
            lambda layer: isinstance(layer, Shapes | Labels),
            none="the whole image",
            label="Only inside",
            tooltip="Find the regions anew from what is inside these shapes or under this paint.\n"
            'To measure the same regions in each shape, use "By ROI" under the table.',
        )
        self.rois = self._layer_menu(
            ROIS,
            lambda layer: isinstance(layer, Shapes | Labels),
            none="none",
            label="By ROI",
            tooltip="A row for each ROI: measure the labels in each shape, or under each\n"
            "value of a Labels layer. The regions stay what they are.",
        )
        self.strokes = self._layer_menu(
            STROKES,
            lambda layer: isinstance(layer, Labels) and MODEL not in layer.metadata,
            none="none",
            tooltip="Strokes (scribbles) to learn from: paint 1 on region 1, 2 on region 2...\n"
            "Regions that you leave unpainted are still found.",
        )
        self.every_plane = CheckBox(
            text="Use the shapes on every slice",
            tooltip="Otherwise a shape counts only on the slice or frame that it was drawn on.",
        )
        self.glass = CheckBox(
            text="Leave out empty glass",
            tooltip="Proportions are then shares of the tissue, without the background.",
        )
        self.one_slice = CheckBox(
            text="Only the slice in view",
            tooltip="Quicker, for trying settings. Otherwise a stack is segmented in 3D, and all\n"
            "frames of a time series share one model.",
        )
        self.pixel_size = LineEdit(
            label="Pixel size (µm)",
            tooltip="One number, or for a stack Z, Y and X with spaces between them.\n"
            "Leave empty to use the study's, or else the layer's or the file's own.",
        )
        rest = [self.mask, self.every_plane, self.glass, self.one_slice, self.channels]
        self.folded = Container(widgets=[*rest, self.pixel_size])
        if controller.fits_models:
            self._size_for_all = SizeForAll(controller, self.pixel_size)
            self.folded.append(self._size_for_all.button)
        self._menus: dict[str, ComboBox] = {MASK: self.mask, ROIS: self.rois, STROKES: self.strokes}
        names = ("axes", "level", "channels", "every_plane", "one_slice", "pixel_size")
        self._fields = {name: getattr(self, name) for name in names}  # as `OpenImage` names them

        self.image.changed.connect(self._on_image)
        self.glass.changed.connect(self._on_glass)
        for name, field in (self._fields | self._menus).items():
            # magicgui announces no choice whose value is None.
            is_menu = isinstance(field, ComboBox)
            signal = field.native.currentIndexChanged if is_menu else field.changed
            signal.connect(lambda _, name=name, field=field: self._store(name, field.value))
        self._viewer.dims.events.point.connect(self._on_slide)
        self._viewer.dims.events.order.connect(self._on_slide)
        controller.layers_changed.connect(self._on_layers)
        controller.released.connect(self._release)

    def use_layers(self, wanted: bool) -> None:
        """Ask about a layer, or else about a folder, which needs only glass and a pixel size."""
        self._uses_layers = wanted
        self._load()

    def show_fields(self) -> None:
        """Show the fields that apply to the chosen image, and hide the others."""
        uses_layers = self._uses_layers and not self._controller.is_blind
        image = self._chosen.image if self._chosen and uses_layers else None
        is_stack = image is not None and image.ndim > 2
        has_shapes = any(isinstance(menu.value, Shapes) for menu in (self.mask, self.rois))
        for field, applies in (
            (self.image, uses_layers),
            (self.mask, uses_layers),
            (self.axes, is_stack),
            (self.one_slice, is_stack),
            (self.every_plane, is_stack and has_shapes),
            (self.level, image is not None and image.multiscale),
            (self.channels, image is not None and bool(self.channels.choices)),
        ):
            field.visible = applies

    @property
    def _chosen(self) -> OpenImage | None:
        return self._workspace.chosen

    def _release(self) -> None:
        self._viewer.dims.events.point.disconnect(self._on_slide)
        self._viewer.dims.events.order.disconnect(self._on_slide)

    def _image_choices(self, _: object) -> list[tuple[str, Layer | None]]:
        """List the image layers, after "none" if a study is open without any of its images."""
        choices: list[tuple[str, Layer | None]] = [
            (layer.name, layer) for layer in self._viewer.layers if is_image(layer)
        ]
        if self._chosen is None and self._workspace.shows_only_study:
            choices.insert(0, ("none", None))
        return choices

    def _channel_choices(self, _: object) -> list[tuple[str, Layer]]:
        if self._chosen is None:
            return []
        return [(layer.name, layer) for layer in self._chosen.candidates]

    def _layer_menu(
        self, role: str, accept: Callable[[Layer], bool], none: str, **options: Any
    ) -> ComboBox:
        """Make a menu of the layers that can have this role. ``none`` is the entry for no layer."""

        def choices(_: object) -> list[tuple[str, object]]:
            kept = [(KEPT, KEPT)] if self._menu_value(role) == KEPT else []
            layers = [(layer.name, layer) for layer in self._viewer.layers if accept(layer)]
            return [(none, None), *kept, *layers]

        return narrow(ComboBox(choices=choices, **options))

    def _menu_value(self, role: str) -> object:
        """Return what a role's menu should show: a layer, `KEPT` or None."""
        image = self._chosen
        if image is None:
            return None
        layer = image.layer(role)
        if layer is not None:
            return layer
        return KEPT if image.record and getattr(image.record, role) else None

    def _level_choices(self, _: object) -> list[tuple[str, int | None]]:
        if self._chosen is None or not self._chosen.image.multiscale:
            return [("automatic", None)]
        image = self._chosen.image
        try:
            selection = Selection.of(image, self._chosen.axes.strip() or None)
            automatic = f"level {selection.finest_that_fits().level}"
        except InputError:
            automatic = "the finest that fits"
        choices: list[tuple[str, int | None]] = [(f"automatic ({automatic})", None)]
        for level, data in enumerate(levels_of(image)):
            size = TIMES.join(f"{n:,}" for n in data.shape[: image.ndim])
            choices.append((f"level {level}: {size}", level))
        return choices

    def _on_layers(self) -> None:
        """Update the fields after layers have come, gone, been renamed or been given other data."""
        image = self._chosen
        with self._quietly():
            relist(self.image)
            if image is not None and image.image in self.image.choices:
                self.image.value = image.image
            elif None in self.image.choices:
                self.image.value = None
        if image is None and self.image.value is not None:
            self._on_image()
        elif (
            image
            and len(image.axes.strip()) != image.image.data.ndim
            and not self.axes.native.hasFocus()
        ):
            image.reset_axes()
        self._load()

    def _on_image(self) -> None:
        if not self._quiet and self.image.value is not None:
            self._workspace.choose(self._workspace.image_of(self.image.value))

    def _load(self) -> None:
        """Make all fields show the chosen image and its study."""
        image = self._chosen
        with self._quietly():
            for menu in (self.level, self.channels, *self._menus.values()):
                relist(menu)
            if image is not None:
                self._load_fields(image)
            for role, menu in self._menus.items():
                value = self._menu_value(role)
                menu.value = value if value in menu.choices else None
            if not self._uses_layers and self.pixel_size.value != self._folder_pixel_size:
                self.pixel_size.value = self._folder_pixel_size
            if self._uses_layers and image is None:
                self.pixel_size.value = study_size(self._workspace.study.contents)
            self.glass.value = self._workspace.study.contents.settings.exclude_glass
        self.show_fields()

    def _load_fields(self, image: OpenImage) -> None:
        for name, field in self._fields.items():
            if self._is_for_folder(name):
                continue
            value = getattr(image, name)
            if field.value != value:
                field.value = value

    def _is_for_folder(self, name: str) -> bool:
        """Whether this field now belongs to a folder of files, and not to the chosen image."""
        return name == "pixel_size" and not self._uses_layers

    def _store(self, name: str, value: object) -> None:
        """Pass a field's new value on to the chosen image."""
        if self._quiet:
            return
        image = self._chosen
        if self._is_for_folder(name):
            self._folder_pixel_size = self.pixel_size.value
        elif image is not None:
            if name not in self._menus:
                setattr(image, name, value)
            elif value != KEPT:
                layer = value if isinstance(value, Layer) else None
                to_study.use_layer(image, cast(Role, name), layer)
            self._workspace.save_layers()

    def _on_glass(self, wanted: bool) -> None:
        if not self._quiet:
            self._workspace.study.set_settings(exclude_glass=wanted)

    def _on_slide(self, _: object) -> None:
        if self.one_slice.value:
            self._controller.refresh()

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Let code set the fields, without that being taken for the user's change."""
        was_quiet = self._quiet
        self._quiet = True
        try:
            yield
        finally:
            self._quiet = was_quiet
