"""Fitting a model in the dock: settings, strokes, alternatives and live updates."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox, PushButton
from napari.layers import Layer

from ..._api import pipeline
from ..._api.pipeline import ResultData
from ..._base.limits import MAX_REGIONS
from ..._base.progress import Progress
from ..._core.options import Options
from ..palette import Palette
from ..plan import Plan
from ..regions import Regions
from ..selection import Selection
from ..setups import STROKES, Setup
from ..strokes import strokes_layer
from ..teaching import Teaching
from ..thumbnails import thumbnails
from .choices import Choices
from .dock import Request
from .fields import side_by_side
from .folder import FolderDock
from .layout import delayed
from .settings import Settings

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

LIVE_DELAY_MS = 120
"""A slider being dragged starts one run, not one at every stop, and still feels immediate."""

QUICK_PIXELS, QUICK_SECONDS = 2**22, 2.0
"""An update is quick on an image up to this size, or if the last run took no longer than this."""


class FittingDock(FolderDock):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self._settings, self._teaching = Settings(), Teaching(self._viewer)
        self._last: tuple[Request, ResultData] | None = None
        self._previewing, self._seconds = False, float("inf")
        self._asked: tuple[Hashable, Hashable] | None = None
        self._strokes: Hashable = frozenset()
        self._choices = Choices()
        self._results.add(self._choices)
        self._choice: tuple[Hashable, int] = None, 0
        self._pictures: tuple[object, list[Any]] = None, []
        self._live = CheckBox(text="Update live", tooltip="Run again whenever a setting changes.")
        self._after_strokes = CheckBox(
            value=True,
            text="after strokes",
            tooltip="Run again after each stroke, on images where that is quick.",
        )
        self._confidence = CheckBox(
            text="Show confidence",
            tooltip="Add a layer that is bright where the labels are sure and dark where not.\n"
            "The next stroke helps most where it is dark.",
        )
        paint = PushButton(text="Paint hints", tooltip="Take up the brush, to paint strokes.")
        self._timer = delayed(self.native, LIVE_DELAY_MS, self._update)
        tuning = self._settings.tuning
        tuning.append(side_by_side(self._inputs.strokes, paint, label="Hints"))
        switches = side_by_side(self._live, self._after_strokes, self._confidence)
        tuning.native.layout().addWidget(switches.native)  # across, with no label

        self._choices.chosen.connect(self._on_choice)
        self._settings.changed.connect(self._on_setting)
        self._live.changed.connect(lambda _: self._schedule(again=True))
        self._confidence.changed.connect(self._on_confidence)
        paint.clicked.connect(lambda: self._paint())
        self._results.strokes_asked.connect(self._paint)
        self._results.add_asked.connect(self._add_region)
        self._results.about_to_edit.connect(self._bind)

    def cancel(self) -> None:
        """Stop the run, as the Cancel button does."""
        self._timer.stop()
        super().cancel()

    def _options(self) -> Options:
        return self._settings.options()

    def _teaches(self) -> bool:
        return True

    def _palette(self, setup: Setup | None) -> Palette:
        return self._teaching.palette(setup)

    def _question(self, setup: Setup | None) -> Hashable:
        strokes = self._teaching.question(self._palette(setup))
        return self._options(), self._inputs.glass.value, strokes

    # Running

    def _start(self) -> None:
        self._teaching.forget()  # pixels can be changed in place, with no event
        self._previewing = False
        self._segment()

    def _update(self) -> None:
        if self._long_job or self._inputs.setup is None:
            return
        if self._previewing:
            self._preview()
            return
        with self._reported():
            self._segment()

    def _plan(self, setup: Setup, selection: Selection) -> Plan:
        regions = self._outputs.regions(setup)
        edited = regions is not None and regions.edits is not None
        return self._teaching.plan(
            setup, selection, self._options(), self._inputs.glass.value, edited
        )

    def _request(self, setup: Setup, selection: Selection, **more: Any) -> Request:
        request = super()._request(setup, selection, **more)
        request.options, request.palette = self._options(), self._palette(setup)
        request.legend = request.palette.legend
        self._timer.stop()
        self._asked = request.question
        return request

    def _segment(self, then: Callable[[], None] | None = None) -> None:
        setup = self._inputs.chosen()
        selection = setup.selection(self._options())
        plan, with_confidence = self._plan(setup, selection), self._confidence.value
        plan.choice = self._choice[1] if self._choice[0] == self._choice_key(setup) else 0

        def work(progress: Progress) -> ResultData:
            share, started = 0.8 if with_confidence else 1.0, time.monotonic()
            result = plan.run(progress.span(0, share))
            self._seconds = time.monotonic() - started
            if self._pictures[0] is not (shown := result.alternatives[0].fit.components):
                self._pictures = shown, thumbnails(result, progress.span(share, share))
            step = progress.span(share, 1)
            return pipeline.with_confidence(result, step) if with_confidence else result

        self._submit(self._request(setup, selection, plan=plan, then=then), work)

    def _preview(self) -> None:
        self._previewing = True
        super()._preview()

    def _land(self, request: Request, result: ResultData) -> None:
        """Regions may have been named, added or merged while it ran."""
        assert request.palette is not None
        now = request.palette.legend
        if now == request.legend or request.store is not None:
            super()._land(request, result)
        elif request.setup is self._inputs.setup:
            with self._reported():
                self._preview() if request.kind == "preview" else self._segment(request.then)

    def _adopt(self, request: Request, regions: Regions) -> None:
        palette = request.palette
        assert palette is not None and request.options is not None
        if palette.legend != request.legend and palette.knows(regions.model):
            regions.follow(palette.legend)
        with self._arranged():
            palette.take(regions, request.options.n_regions)
        palette.question = request.question[0]
        palette.taught = request.plan.taught if request.plan else ""

    def _landed(self, request: Request, result: ResultData) -> None:
        super()._landed(request, result)
        self._settings.show_choices(result.model)
        models, here = result.alternatives, request.setup is self._inputs.setup
        if here and len(models) > 1 and self._pictures[0] is models[0].fit.components:
            taken = [model.same_fit(result.model) for model in models]
            self._choices.offer(models, self._pictures[1], taken.index(True))
        else:
            self._choices.hide()
        self._last = None if result.levels else (request, result)
        if self._last is None or not self._confidence.value:
            self._outputs.remove(request.setup, "confidence")
        else:
            self._on_confidence()

    def _choice_key(self, setup: Setup) -> Hashable:
        """Another smoothness cuts the chosen alternative again; any other change starts afresh."""
        options = replace(self._options(), smoothness="auto")
        return options, self._inputs.glass.value, setup.question()

    def _on_choice(self, index: int) -> None:
        with self._reported():
            self._choice = self._choice_key(self._inputs.chosen()), index
            self._segment()

    def _on_confidence(self) -> None:
        if not self._confidence.value:
            for setup in Setup.every(self._viewer):
                self._outputs.remove(setup, "confidence")
        if self._last is None or self._runner.busy or not self._confidence.value:
            return
        request, result = self._last

        def show(result: ResultData) -> None:
            self._last = request, result
            if self._confidence.value:
                with self._arranged():
                    self._outputs.show_confidence(
                        request.setup, request.selection, request.info, result.confidence
                    )

        if result.confidence is not None:
            show(result)
        else:
            self._begin(partial(pipeline.with_confidence, result), show, request.selection)

    # The palette and the brush

    def _bind(self) -> None:
        if self._inputs.setup is not None and self._followed is self._palette(self._inputs.setup):
            self._teaching.bind(self._inputs.setup)

    def _add_region(self) -> None:
        self._bind()
        palette = self._palette(self._inputs.setup)
        self._settings.n_regions.value = min(
            len(palette.legend) + palette.n_merged + 1, MAX_REGIONS
        )
        self._on_setting()

    def _paint(self, label: int | None = None) -> None:
        with self._reported():
            setup = self._inputs.chosen()
            if (layer := setup.layer(STROKES)) is None:
                layer = self._viewer.add_layer(strokes_layer(setup.selection(tiled=True).whole()))
                setup.link(STROKES, layer)
                setup.changed.emit()
            self._teaching.bind(setup)
            self._viewer.layers.selection.active = layer
            layer.visible, layer.mode = True, "paint"
            layer.selected_label = label or layer.selected_label

    # Following changes

    def _on_image(self) -> None:
        """Choosing an image starts nothing, since removing one chooses the next."""
        self._watch.catch_up()
        self._choices.hide()
        self._last, self._previewing, self._seconds = None, False, float("inf")
        self._timer.stop()
        setup = self._inputs.setup
        self._teaching.forget()
        if (palette := self._palette(setup)).is_in_use:
            self._settings.show(replace(self._options(), n_regions=palette.asked))
        else:
            palette.ask_for(self._settings.n_regions.value)
        super()._on_image()
        self._strokes = self._teaching.question(palette)
        self._asked = None if setup is None else (self._question(setup), setup.question())

    def _on_setting(self) -> None:
        self._palette(self._inputs.setup).ask_for(self._settings.n_regions.value)
        self._show_offer()
        self._refresh()
        self._schedule()

    def _on_inputs(self) -> None:
        setup = self._inputs.setup
        if setup is not None and setup.layer(STROKES) is not None:
            self._teaching.bind(setup)
        super()._on_inputs()
        self._strokes = self._teaching.question(self._palette(setup))
        self._schedule()

    def _on_removed(self, event: Any) -> None:
        setup = self._inputs.setup
        super()._on_removed(event)
        if setup is self._inputs.setup and not self._arranging:
            self._schedule()

    def _on_drawn(self, layers: list[Layer]) -> None:
        super()._on_drawn(layers)
        setup = self._inputs.setup
        before, self._strokes = self._strokes, self._teaching.question(self._palette(setup))
        painted = setup is not None and setup.layer(STROKES) in layers and before != self._strokes
        self._schedule(painted=painted and self._after_strokes.value)

    def _schedule(self, *, painted: bool = False, again: bool = False) -> None:
        """Run shortly, if that is wanted and something else is asked for than last time."""
        setup = self._inputs.setup
        if self._closed or setup is None:
            return
        changed = self._asked != (self._question(setup), setup.question())
        if changed:
            self._choices.hide()  # they answer the settings as they were
        if (changed or again) and (self._live.value or (painted and self._is_quick(setup))):
            self._timer.start()

    def _is_quick(self, setup: Setup) -> bool:
        if self._previewing or self._seconds <= QUICK_SECONDS:
            return True
        with self._reported():
            return setup.selection(self._options()).source().n_pixels <= QUICK_PIXELS
        return False

    def _on_undocked(self) -> None:
        self._timer.stop()
        super()._on_undocked()

    def _release(self) -> None:
        self._teaching.forget()
        self._last = None
        super()._release()
