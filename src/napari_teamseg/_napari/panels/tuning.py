"""Steering a fit: the settings, the brush, the alternatives, and runs that follow by themselves."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

from magicgui.widgets import CheckBox, PushButton

from ..._api.pipeline import ResultData
from ..._base.errors import InputError
from ..._base.limits import MAX_REGIONS
from ..._study import regions
from ..._study.records import key_of
from .. import outputs
from ..frame import Frame
from ..open_image import PREVIEW, STROKES
from ..strokes import strokes_layer
from ..widgets.choices import Choices
from ..widgets.fields import side_by_side
from ..widgets.layout import delayed
from .inputs import InputsPanel
from .settings import SettingsPanel

LIVE_DELAY_MS = 120
"""A slider being dragged starts one run, not one at every stop, and still feels immediate."""

QUICK_PIXELS, QUICK_SECONDS = 2**22, 2.0
"""An update is quick on an image up to this size, or if the last run took no longer than this."""


class TuningPanel:
    def __init__(self, frame: Frame, settings: SettingsPanel, inputs: InputsPanel) -> None:
        self._frame, self._settings, self.choices = frame, settings, Choices()
        self._asked: tuple[Hashable, Hashable] | None = None
        self._fit: object = None
        self._started_with: object = None
        self._timer = delayed(frame.widget, LIVE_DELAY_MS, self._update)

        self._live = CheckBox(text="Update live", tooltip="Run again whenever a setting changes.")
        self._after_strokes = CheckBox(
            value=True,
            text="after strokes",
            tooltip="Run again after each stroke, on images where that is quick.",
        )
        confidence = CheckBox(
            text="Show confidence",
            tooltip="Add a layer that is bright where the labels are sure and dark where not.\n"
            "The next stroke helps most where it is dark.",
        )
        paint = PushButton(text="Paint", tooltip="Take up the brush, to paint strokes.")
        settings.tuning.append(side_by_side(inputs.strokes, paint, label="Strokes"))
        switches = side_by_side(self._live, self._after_strokes, confidence)
        settings.tuning.native.layout().addWidget(switches.native)  # across, with no label

        self._live.changed.connect(lambda wanted: self._timer.start() if wanted else None)
        confidence.changed.connect(self._on_confidence)
        paint.clicked.connect(lambda: self.paint())
        self.choices.chosen.connect(frame.segmenter.take_alternative)
        settings.changed.connect(self._on_setting)
        frame.chosen_changed.connect(self._on_chosen)
        frame.refreshed.connect(self._schedule)
        frame.segmenter.started.connect(self._on_start)
        frame.segmenter.landed.connect(self._on_result)

    def stop(self) -> None:
        self._timer.stop()

    def add_region(self) -> None:
        contents = self._frame.workspace.study.contents
        count = len(contents.regions) + contents.fit.n_merged + 1
        self._settings.n_regions.value = min(count, MAX_REGIONS)
        self._on_setting()

    def paint(self, label: int | None = None) -> None:
        """Take up the brush for strokes, with this region if one is given."""
        workspace, viewer = self._frame.workspace, self._frame.viewer
        with self._frame.segmenter.reported():
            image, _ = workspace.join()
            workspace.restore(image)
            with workspace.arranging():
                if image.layer(STROKES) is None:
                    outputs.add(image, viewer, STROKES, strokes_layer(image.full()))
            workspace.save_layers()
            viewer.layers.selection.active = layer = image.layer(STROKES)
            layer.visible, layer.mode = True, "paint"
            layer.selected_label = label or layer.selected_label

    def _now(self) -> tuple[Hashable, Hashable] | None:
        """What a run on the chosen image depends on: its strokes, and all else."""
        workspace = self._frame.workspace
        if (image := workspace.chosen) is None:
            return None
        strokes = repr(key_of(image.record.strokes if image.record else None))
        glass = workspace.study.contents.settings.exclude_glass
        return strokes, (self._settings.options(), glass, image.cache_key())

    def _schedule(self) -> None:
        """Run shortly, if that is wanted and something else is asked for than last time."""
        contents = self._frame.workspace.study.contents
        is_ours = contents.fit.options == self._started_with
        if contents.fit.id and self._fit != contents.fit.id and not is_ours:
            self._show_settings()  # a script has fitted the study, or a merge was undone
        self._fit = contents.fit.id
        before, now = self._asked, self._now()
        if before is None or now is None or before == now:
            return
        self._asked = now
        self.choices.hide()  # they answer the settings as they were
        painted = before[0] != now[0] and self._after_strokes.value
        if self._live.value or (painted and self._is_quick()):
            self._timer.start()

    def _is_quick(self) -> bool:
        image, segmenter = self._frame.workspace.needed(), self._frame.segmenter
        if segmenter.seconds <= QUICK_SECONDS or (image.shown and image.shown.role == PREVIEW):
            return True
        with suppress(InputError):
            return image.selection(self._settings.options()).source().n_pixels <= QUICK_PIXELS
        return False

    def _update(self) -> None:
        frame = self._frame
        image = frame.workspace.chosen
        if image is not None and not frame.is_closed and not frame.segmenter.is_long:
            is_preview = image.shown is not None and image.shown.role == PREVIEW
            frame.segmenter.preview() if is_preview else frame.segmenter.run()

    def _show_settings(self) -> None:
        contents = self._frame.workspace.study.contents
        fit, options, self._fit = contents.fit, self._settings.options(), contents.fit.id
        options = fit.options if fit.id else options
        if len(contents.regions) > (contents.model.n_regions if contents.model else 0):
            options = replace(options, n_regions=len(contents.regions) + fit.n_merged)
        self._settings.show(options)
        self._asked = self._now()

    def _on_chosen(self) -> None:
        """Choosing an image starts nothing, since removing one chooses the next."""
        workspace = self._frame.workspace
        self._timer.stop()
        self.choices.hide()
        self._asked, self._fit = None, workspace.study.contents.fit.id
        if workspace.is_in_use(workspace.study):
            self._show_settings()
        else:
            regions.ask_for(workspace.study, self._settings.n_regions.value)
        self._asked = self._now()

    def _on_setting(self) -> None:
        regions.ask_for(self._frame.workspace.study, self._settings.n_regions.value)
        self._frame.refresh()

    def _on_start(self) -> None:
        self._timer.stop()
        self._asked, self._started_with = self._now(), self._settings.options()

    def _on_result(self, result: ResultData) -> None:
        image, (shown, pictures) = self._frame.workspace.chosen, self._frame.segmenter.pictures
        models, is_here = result.alternatives, image and image.shown and image.shown.raw is result
        self._settings.show_choices(result.model)
        if is_here and len(models) > 1 and shown is models[0].fit.components:
            taken = [model.same_fit(result.model) for model in models]
            self.choices.offer(models, pictures, taken.index(True))
        else:
            self.choices.hide()

    def _on_confidence(self, wanted: bool) -> None:
        self._frame.segmenter.with_confidence = wanted
        self._frame.segmenter.show_confidence()
