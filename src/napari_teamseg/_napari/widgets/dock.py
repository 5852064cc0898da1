"""What the two docks share: layout, the life of a run, and saying what is current."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from magicgui.widgets import Container, PushButton, Widget
from napari.layers import Layer, Shapes
from qtpy.QtCore import QEvent, QObject

from ..._api.pipeline import ResultData
from ..._base.errors import InputError
from ..._base.progress import Progress
from ..._core.options import Options
from ..._model import legend
from ..._model.legend import Legend
from .. import changes
from ..export_info import ExportInfo
from ..layers import image_of, layer_name, state_of
from ..outputs import Outputs
from ..palette import Palette
from ..plan import Plan
from ..regions import Regions, State
from ..rois import shapes_layer
from ..runner import Runner
from ..selection import Selection, unwrapped
from ..setups import MASK, ROIS, Setup, is_image
from ..sight import out_of_sight
from ..warm_up import warm_up
from .fields import side_by_side
from .inputs import Inputs, about_pixels
from .layout import Folds, Scroll, line_up
from .results import Results
from .settings import describe
from .status import Status
from .watch import Watch

if TYPE_CHECKING:
    from napari.viewer import ViewerModel


class _Undocking(QObject):
    """napari closes a dock by taking its widget's parent away; it sends no close event."""

    def __init__(self, widget: Any, callback: Callable[[], None]) -> None:
        super().__init__(widget)
        self._callback = callback
        widget.installEventFilter(self)

    def eventFilter(self, widget: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and widget.parent() is None:
            self._callback()
        return False


@dataclass(eq=False)
class Request:
    """A result that is on its way."""

    setup: Setup
    selection: Selection
    info: ExportInfo
    question: tuple[Hashable, Hashable]
    """What was asked about the model, and about the pixels."""
    kind: str = "regions"
    notes: list[str] = field(default_factory=list)
    plan: Plan | None = None
    store: Path | None = None
    then: Callable[[], None] | None = None
    options: Options | None = None
    """If a model is to be fitted."""
    palette: Palette | None = None
    legend: Legend = ()
    """The palette's, when it was asked for."""


class _Report(NamedTuple):
    """What the status line says about a result, apart from its model."""

    asked: Options
    about: str
    notes: list[str]


class Dock(Container[Widget]):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        self._closed = True  # until it is built: magicgui calls reset_choices early
        super().__init__()
        self._viewer = viewer = unwrapped(napari_viewer)
        self._inputs, self._outputs = Inputs(viewer), Outputs(viewer, type(self).__name__)
        self._runner = Runner(self.native)
        self._status, self._results = Status(self._runner), Results(viewer, self._inputs.rois)
        self._watch = Watch(viewer, self.native, self._on_drawn)
        self._scroll = Scroll()
        self._run_button = PushButton(text="Run")
        self._running: Selection | None = None
        self._long_job = self._arranging = False
        self._selected: Regions | None = None
        self._followed: Palette | None = None
        self._reports: weakref.WeakKeyDictionary[Regions, _Report]
        self._reports = weakref.WeakKeyDictionary()

        self._run_button.clicked.connect(self.run)
        self._status.cancel_button.clicked.connect(lambda: self.cancel())
        self._runner.busy_changed.connect(self._on_busy)
        self._runner.failed.connect(self._fail)
        self._inputs.image_changed.connect(self._on_image)
        self._inputs.changed.connect(self._on_inputs)
        self._results.rois_asked.connect(self._draw_rois)
        for emitter, slot in self._viewer_events():
            emitter.connect(slot)
        self._undocking = _Undocking(self.native, self._on_undocked)
        self.native.destroyed.connect(lambda: self._release())
        warm_up()

    def run(self) -> None:
        """Start in the background, as the Run button does. A run under way gives way to it."""
        with self._reported():
            self._watch.catch_up()
            self._watch.look_at_all()
            self._start()

    def cancel(self) -> None:
        """Stop the run, as the Cancel button does."""
        if self._runner.busy:
            resume = " Start it again with the same folder to carry on." if self._long_job else ""
            self._runner.cancel()
            self._status.say(f"Cancelled.{resume}")

    def reset_choices(self, *_: Any) -> None:
        """napari calls this when layers come, go or are renamed."""
        if not self._closed:
            self._inputs.refresh()
            self._refresh()

    # What each dock says for itself

    def _start(self) -> None:
        raise NotImplementedError

    def _question(self, setup: Setup) -> Hashable:
        """Is the same for as long as the same model is asked for."""
        raise NotImplementedError

    def _palette(self, setup: Setup | None) -> Palette | None:
        """The regions that a run on this image would keep."""
        regions = self._result_of(setup)
        return Palette.of(regions) if regions else None

    def _teaches(self) -> bool:
        return False

    # Layout

    def _lay_out(self, fields: list[Widget], folds: dict[str, Container[Any]]) -> None:
        """Whatever comes and goes lies below the table, which must not move under the mouse."""
        self.extend([*fields, run_row := side_by_side(self._run_button)])
        run_row.native.layout().addWidget(self._status.running, 3)
        for panel in folds.values():
            panel.margins = (0, 2, 0, 4)
        self._folds = Folds({title: panel.native for title, panel in folds.items()})
        self._scroll.add(self._folds)
        self._scroll.add(self._results)
        self.margins = (6, 4, 6, 4)
        for form in (self, *folds.values()):
            line_up(form.native, {field.label for field in form})
        self.native.layout().addWidget(self._scroll, 1)
        self.native.layout().addWidget(self._status)
        self.native.layout().addStretch()

    def _open(self) -> None:
        """Once all parts are there."""
        self._closed = False
        self._inputs.refresh()
        if (active := self._viewer.layers.selection.active) in self._inputs.image.choices:
            self._inputs.image.value = active
        self._on_active()
        self._refresh()

    # Running

    @contextmanager
    def _reported(self) -> Iterator[None]:
        """Show what goes wrong in starting a run, and leave the dock usable."""
        try:
            yield
        except Exception as error:
            if not self._long_job:
                self._runner.cancel()  # its result would answer an older question
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        self._status.fail(error)
        self._refresh()

    def _request(self, setup: Setup, selection: Selection, **more: Any) -> Request:
        question = self._question(setup), setup.question()
        return Request(setup, selection, ExportInfo.of(selection), question, **more)

    def _submit(self, request: Request, work: Callable[[Progress], ResultData]) -> None:
        request.notes += [*self._inputs.guess_note, *out_of_sight(request.setup, self._viewer)]
        land = partial(self._land, request)
        self._begin(work, land, request.selection, long=request.store is not None)

    def _begin(
        self,
        work: Callable[[Progress], Any],
        on_done: Callable[[Any], None],
        selection: Selection | None = None,
        *,
        long: bool = False,
    ) -> None:
        """A ``long`` job writes to a folder, and gives way to nothing but Cancel."""
        self._check_not_busy()
        self._running, self._long_job = selection, long
        self._runner.submit(work, on_done)

    def _check_not_busy(self) -> None:
        if self._long_job:
            raise InputError("A long job is still running. Wait for it, or cancel it first.")

    def _land(self, request: Request, result: ResultData) -> None:
        if not request.selection.is_current:
            self._status.say("", ["The image's data was replaced during the run. Run again."])
            return
        regions = self._show(request, result, state_of(request.info, result))
        self._adopt(request, regions)
        self._landed(request, result)
        self._refresh(tell=True)
        if request.then is not None:
            request.then()

    def _show(self, request: Request, result: ResultData, state: State) -> Regions:
        setup, selection = request.setup, request.selection
        with self._arranged():
            regions, spared = self._outputs.show_labels(setup, selection, state, request.kind)
        if setup.layer(MASK) is regions.layer:  # which must not ask for another run
            changes.look(regions.layer, same_meaning=True)
        regions.question, regions.store = request.question, request.store
        regions.source = image_of(selection, state.info)
        palette, taught = request.palette, "" if request.plan is None else request.plan.taught
        if request.plan is None and palette is not None and result.model.same_fit(palette.model):
            taught = palette.taught
        parts = [taught, about_pixels(setup, selection, state.info)]
        if state.info.exclude_glass:
            parts.append("Glass left out.")
        if result.source.shading is not None and result.model.fit.encoder.even_illumination:
            parts.append("Uneven illumination was evened out.")
        if result.source.exposure is not None:
            parts.append(f"Normalised to the model: {result.source.exposure}.")
        if spared:
            parts.append(f"Your check or edits are kept in {spared!r}, now hidden.")
        elif regions.edits is not None:
            parts.append("Your corrections by hand are kept.")
        about, notes = " ".join(filter(None, parts)), [*request.notes, *result.warnings]
        self._reports[regions] = _Report(request.options or result.model.options, about, notes)
        if setup is self._inputs.setup:
            self._selected = regions
        return regions

    def _adopt(self, request: Request, regions: Regions) -> None:
        """Make a new result's model the one to go on from."""
        palette = Palette.of(regions)
        palette.take(regions)
        palette.question = request.question[0]

    def _landed(self, request: Request, result: ResultData) -> None:
        """For a dock to show more of a result."""

    def _on_busy(self, busy: bool) -> None:
        if not busy:
            self._running, self._long_job = None, False
        self._run_button.enabled = not self._long_job
        self._refresh()

    # Saying what is current

    def _result_of(self, setup: Setup | None) -> Regions | None:
        if setup is None:
            return None
        found = (self._outputs.regions(setup, kind) for kind in ("regions", "preview"))
        return max(filter(None, found), key=lambda one: one.layer.visible, default=None)

    def _outdated(self, regions: Regions) -> str:
        """Why a result is not what Run would give now; empty if it is, or is no dock's."""
        if regions.question is None:
            return ""
        setup = Setup.owning(regions.layer, self._viewer)
        if setup is None:
            return "This is an earlier result. It does not follow the settings."
        palette, model, why = Palette.of(regions), regions.model, ""
        if regions.question[1] != setup.question():
            why = "other pixels are meant now"
        elif self._outputs.kind_of(regions, setup) is None:
            return ""
        elif regions.question[0] != self._question(setup):
            why = "a setting or a stroke has changed"
        elif palette is not self._palette(setup) or not model.same_fit(palette.model):
            why = "there is a newer model"
        elif legend.ids_of(model.legend) != legend.ids_of(palette.legend):
            why = "the regions have changed"
        return why and f"Out of date: {why}." + " Press Run." * (not self._runner.busy)

    def _refresh(self, *, tell: bool = False) -> None:
        """Show the chosen result. With ``tell``, the status line describes it again."""
        if self._closed or self._arranging:
            return
        setup, setups = self._inputs.setup, Setup.every(self._viewer)
        drawn = [one.layer(role) for one in setups for role in self._inputs.roles]
        images = [layer for one in setups for layer in (one.image, *one.channels)]
        self._watch.follow(filter(None, [*images, *drawn, self._inputs.rois.value]))

        regions, own = self._selected, self._palette(setup)
        if regions is None or not regions.is_alive or regions.layer not in self._viewer.layers:
            regions = self._selected = None
            found = self._result_of(setup)
            regions = found if found and Palette.of(found) is own else None
        palette = Palette.of(regions) if regions else own
        if palette is not self._followed:
            self._follow(palette)
        self._results.follow(
            palette,
            regions,
            outdated=self._outdated(regions) if regions else "",
            teaches=self._teaches() and palette is own,
            every_plane=self._inputs.every_plane.value,
        )
        if tell and not self._long_job:
            self._tell(regions)

    def _tell(self, regions: Regions | None) -> None:
        if regions is None or regions not in self._reports:
            self._status.say("", self._inputs.guess_note)
            return
        report, model, palette = self._reports[regions], regions.model, Palette.of(regions)
        settings = describe(
            replace(model, options=report.asked), palette.n_merged * model.same_fit(palette.model)
        )
        self._status.say(
            " ".join(filter(None, [settings, model.agreement, report.about])), report.notes
        )

    def _follow(self, palette: Palette | None) -> None:
        if self._followed is not None:
            self._followed.changed.disconnect(self._on_palette)
        self._followed = palette
        if palette is not None:
            palette.changed.connect(self._on_palette)

    def _on_palette(self) -> None:
        self._refresh(tell=self._results.regions is not None)

    def _on_image(self) -> None:
        self._selected = None
        self._refresh(tell=True)
        self._results.recount()

    def _on_inputs(self) -> None:
        self._refresh()
        self._results.recount()

    def _on_drawn(self, layers: list[Layer]) -> None:
        if any(map(is_image, layers)):
            self._inputs.refresh()
        self._refresh()
        if self._inputs.rois.value in layers:
            self._results.recount()

    def _draw_rois(self) -> None:
        with self._reported():
            layer, setup = self._inputs.rois.value, self._inputs.chosen()
            if not isinstance(layer, Shapes):
                whole = setup.whole_at(0)
                grid, axes = whole.label_geometry()[0], ExportInfo.of(whole).axes
                layer = self._viewer.add_layer(
                    shapes_layer([], layer_name(whole, "ROIs"), grid, axes)
                )
                setup.link(ROIS, layer)
                setup.changed.emit()
            self._viewer.layers.selection.active = layer
            layer.visible, layer.mode = True, "add_rectangle"

    # The viewer

    @contextmanager
    def _arranged(self) -> Iterator[None]:
        """Layers that come, go and are selected meanwhile are not the user's doing."""
        before, self._arranging = self._arranging, True
        try:
            yield
        finally:
            self._arranging = before

    def _viewer_events(self) -> list[tuple[Any, Callable[..., None]]]:
        layers = self._viewer.layers
        return [
            (layers.events.inserted, self._on_inserted),
            (layers.events.removed, self._on_removed),
            (layers.selection.events.active, self._on_active),
            (self._viewer.events.theme, self._on_theme),
        ]

    def _on_inserted(self, event: Any) -> None:
        """Go on to an image that is opened on top of one that has been worked on."""
        self.reset_choices()
        setup, layer = self._inputs.setup, event.value
        if self._closed or self._arranging or setup is None or not is_image(layer):
            return
        if setup.layers and layer not in setup.channels and out_of_sight(setup, self._viewer):
            self._inputs.image.value = layer

    def _on_removed(self, event: Any) -> None:
        self.reset_choices()
        if self._running is not None and event.value in self._running.layers:
            self._runner.cancel()
            self._status.say(f"Stopped, because {event.value.name!r} was removed.")

    def _on_active(self, _: object = None) -> None:
        layer, setup = self._viewer.layers.selection.active, self._inputs.setup
        if self._closed or self._arranging or layer is None:
            return
        owner = Setup.owning(layer, self._viewer)
        if owner is not None and setup is not None and layer not in setup.layers:
            self._inputs.choose(owner)
        if (regions := Regions.of(layer)) is not None and regions is not self._results.regions:
            self._selected = regions
            self._refresh(tell=True)

    def _on_theme(self, _: object) -> None:
        self._results.plots.set_theme(self._viewer.theme)

    def _on_undocked(self) -> None:
        self._runner.cancel()
        self._release()

    def _release(self) -> None:
        """Let go of the viewer. Qt may already have deleted our widgets, so touch none."""
        if self._closed:
            return
        self._closed = True
        self._runner.abandon()
        for emitter, slot in self._viewer_events():
            emitter.disconnect(slot)
        self._follow(None)
        self._watch.follow(())
        self._inputs.release()
        self._results.release()
