"""Steering a fit: the settings, the brush, the alternatives, and runs that follow by themselves."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

from magicgui.widgets import CheckBox, PushButton

from ..._base.errors import InputError
from ..._base.limits import MAX_REGIONS
from ..._base.words import plural
from ..._core.options import Auto
from ..controller import Controller
from ..layers import outputs
from ..layers.open_image import PREVIEW, STROKES, Shown
from ..layers.strokes import strokes_layer
from ..segmenter import Alternatives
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
    """Runs again after a change, if "Update live" is ticked and the user has begun on the image.

    To begin is to press Run, to preview or to paint. Until the user sets the box, it is ticked
    wherever an update is quick.
    """

    def __init__(
        self, controller: Controller, settings: SettingsPanel, inputs: InputsPanel
    ) -> None:
        self._controller, self._settings, self.choices = controller, settings, Choices()
        self._asked: tuple[Hashable, Hashable] | None = None
        self._fit: object = None
        self._started_with: object = None
        self._timer = delayed(controller.widget, LIVE_DELAY_MS, self._update)

        self._has_begun = False
        self._is_live_set = False

        self._live = CheckBox(
            value=True,
            text="Update live",
            tooltip="Once you have pressed Run or painted, run again after each stroke or change.\n"
            "Until you set it yourself, it is on for images where that is quick.",
        )
        self.confidence = CheckBox(
            text="Show confidence",
            tooltip="Add a layer that is bright where the labels are sure and dark where not.\n"
            "The next stroke helps most where it is dark.",
        )
        paint = PushButton(text="Paint", tooltip="Take up the brush, to paint strokes.")
        settings.tuning.append(side_by_side(inputs.strokes, paint, label="Strokes"))
        settings.tuning.append(self._live)

        self._live.changed.connect(self.set_live)
        self.confidence.changed.connect(self._on_confidence)
        paint.clicked.connect(lambda: self.paint())
        self.choices.chosen.connect(controller.segmenter.take_alternative)
        settings.changed.connect(self._on_setting)
        controller.chosen_changed.connect(self._on_chosen)
        controller.refreshed.connect(self._schedule)
        controller.segmenter.started.connect(self._on_start)
        controller.segmenter.landed.connect(self._on_result)

    def begin(self) -> None:
        """The user has pressed Run, so live updates of the chosen image may follow."""
        self._has_begun = True

    def stop(self) -> None:
        self._timer.stop()

    def set_live(self, wanted: bool) -> None:
        """Switch live updates on or off, however long they take."""
        self._is_live_set = True
        self._show_live(wanted)
        if wanted and self._has_begun and self._controller.why_outdated():
            self._timer.start()
        else:
            self._timer.stop()

    def changed_settings(self, n_in_table: int) -> str:
        """How the settings differ from those of the study's model, in words; empty if in no way."""
        fit = self._controller.study.contents.fit
        if not fit.id:
            return ""
        asked = self._settings.n_regions.value
        if asked != fit.options.n_regions:
            return _other_count(n_in_table, fit.n_merged, asked)
        if captions := self._settings.changed_since(fit.options):
            return f"You changed {', '.join(captions)}."
        return ""

    def add_region(self) -> None:
        contents = self._controller.study.contents
        count = len(contents.regions) + contents.fit.n_merged + 1
        self._settings.n_regions.value = min(count, MAX_REGIONS)
        self._on_setting()

    def paint(self, label: int | None = None) -> None:
        """Take up the brush for strokes, with this region if one is given."""
        workspace, viewer = self._controller.workspace, self._controller.viewer
        with self._controller.segmenter.reported():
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
        workspace = self._controller.workspace
        if (image := workspace.chosen) is None:
            return None
        record = image.record
        strokes = record.strokes.key if record and record.strokes else None
        glass = workspace.study.contents.settings.exclude_glass
        return strokes, (self._settings.options(), glass, image.analysed_key())

    def _schedule(self) -> None:
        """Run shortly, if that is wanted and something else is asked for than last time."""
        contents = self._controller.study.contents
        is_ours = contents.fit.options == self._started_with and not contents.fit.is_restored
        if contents.fit.id and self._fit != contents.fit.id and not is_ours:
            self._show_settings()  # a script has fitted the study, or a merge was undone
        self._fit = contents.fit.id
        self._settings.n_regions.step_from(len(contents.regions) + contents.fit.n_merged)
        if not self._is_live_set and not self._controller.runner.busy:
            self._show_live(self._is_quick())
        before, now = self._asked, self._now()
        if before is None or now is None or before == now:
            return
        self._asked = now
        self.choices.hide()  # they answer the settings as they were
        has_painted = before[0] != now[0]
        if has_painted or self._shows_preview():
            self._has_begun = True
        if self._has_begun and self._live.value:
            self._timer.start()

    def _show_live(self, is_on: bool) -> None:
        with self._live.changed.blocked():
            self._live.value = is_on

    def _shows_preview(self) -> bool:
        image = self._controller.workspace.chosen
        return image is not None and image.shown is not None and image.shown.role == PREVIEW

    def _is_quick(self) -> bool:
        image = self._controller.workspace.chosen
        if (
            image is None
            or self._controller.segmenter.seconds <= QUICK_SECONDS
            or self._shows_preview()
        ):
            return True
        with suppress(InputError):
            return image.selection(self._settings.options()).source().n_pixels <= QUICK_PIXELS
        return False

    def _update(self) -> None:
        controller = self._controller
        image = controller.workspace.chosen
        if image is None or controller.is_closed or controller.segmenter.is_long:
            return
        try:
            image.full().source()
        except InputError:  # the axes or the pixel size may be half typed; Run would explain
            return
        if self._shows_preview():
            controller.segmenter.preview(is_live=True)
        else:
            controller.segmenter.run(is_live=True)

    def _show_settings(self) -> None:
        contents = self._controller.study.contents
        fit, options, self._fit = contents.fit, self._settings.options(), contents.fit.id
        options = fit.options if fit.id else options
        n_in_model = contents.model.n_regions if contents.model else 0
        if len(contents.regions) > n_in_model and not fit.is_restored:
            options = replace(options, n_regions=len(contents.regions) + fit.n_merged)
        self._settings.show(options)
        self._asked = self._now()

    def _on_chosen(self) -> None:
        """Choosing an image starts nothing, since removing one chooses the next."""
        workspace = self._controller.workspace
        self._timer.stop()
        self._has_begun = False
        self.choices.hide()
        self._asked, self._fit = None, workspace.study.contents.fit.id
        if workspace.is_in_use(workspace.study):
            self._show_settings()
        else:
            workspace.study.set_region_count(self._settings.n_regions.value)
        self._asked = self._now()

    def _on_setting(self) -> None:
        self._controller.study.set_region_count(self._settings.n_regions.value)
        self._controller.refresh()

    def _on_start(self) -> None:
        self._timer.stop()
        self._asked, self._started_with = self._now(), self._settings.options()

    def _on_result(self, shown: Shown, alternatives: Alternatives | None) -> None:
        image = self._controller.workspace.chosen
        model = shown.result.model
        self._settings.show_choices(model)
        is_here = image is not None and image.shown is shown
        taken = [one.same_fit(model) for one in alternatives.models] if alternatives else []
        if is_here and alternatives is not None and any(taken):
            self.choices.offer(alternatives.models, alternatives.pictures, taken.index(True))
        else:
            self.choices.hide()

    def _on_confidence(self, wanted: bool) -> None:
        self._controller.segmenter.with_confidence = wanted
        self._controller.segmenter.show_confidence()


def _other_count(n_in_table: int, n_merged: int, asked: int | Auto) -> str:
    """Why a table is out of date once another number of regions is asked for."""
    n_found = n_in_table + n_merged
    table = f"The table is of {plural(n_found, 'region')}"
    if n_merged:
        table += f" merged into {n_in_table}"
    if asked == "auto":
        return f"{table}, and you now ask for an automatic number."
    if asked == n_found:
        return f"You now ask for exactly {plural(n_found, 'region')}, which can move the borders."
    return f"{table}, and you now ask for {asked}."
