"""The table of regions as a working tool, with its buttons and plots."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QCheckBox, QColorDialog, QComboBox, QLabel, QWidget

from ..._base.errors import InputError
from ..._model import legend
from ..._model.legend import Legend
from ..._study.interactive import InteractiveStudy
from ..._study.model.regions import edited
from ..controller import Controller
from ..layers.open_image import PREVIEW
from ..layers.result_layer import Remarks, ResultLayer
from ..widgets import charts
from ..widgets.layout import Folds, button, column, fill, row
from ..widgets.plots import Chart, Plots
from ..widgets.status import banner, show_text, wrapped_label
from ..widgets.table import RegionTable, Row
from .details import DetailsPanel
from .exports import Exports
from .inputs import InputsPanel

if TYPE_CHECKING:
    from .tuning import TuningPanel

MORE = "More"


class RegionsPanel(QWidget):
    """Of the chosen image and its study, or of any other layer of regions that is selected."""

    def __init__(
        self, controller: Controller, inputs: InputsPanel, tuning: TuningPanel | None = None
    ) -> None:
        super().__init__()
        self._controller, self._workspace, self._tuning = controller, controller.workspace, tuning
        self._result: ResultLayer | None = None
        self._regions: Legend = ()
        self._plotted: object = None
        self._with_table = self._with_details = True

        self.title, self.banner = wrapped_label(), banner("outdated")
        self.table, self.plots = RegionTable(), Plots(controller.viewer.theme)
        self.details = DetailsPanel(controller, inputs.rois)
        self.exports = exports = Exports(self, self.details)
        tip = "Add a row to name and to paint with."
        self._add = button("Add region", tip, tuning.add_region if tuning else lambda: None)
        tip = "Make one region of those selected: in the labels, the strokes and the model."
        self._merge_button = button("Merge", tip, self._merge)
        self._undo = button("Undo", "Undo the last merge.", self._undo_merge)
        self.brush = QComboBox()
        self.brush.addItems(["strokes", "corrections"])
        self.brush.setToolTip(
            "What the brush paints after a click on a region. Strokes teach the model.\n"
            "Corrections change only the pixels under them, and are kept through later runs."
        )
        self._alone, self._mean_colors = QCheckBox("show alone"), QCheckBox("mean colours")
        self._alone.setToolTip("Show only the region whose row is selected.")
        self._mean_colors.setToolTip("Show each region in its own average colour.")
        self._brush_row = row(QLabel("The brush paints"), self.brush)
        switches = [self._alone, self._mean_colors]
        below: list[QWidget] = [self.details]
        if tuning is not None:
            switches.append(tuning.confidence.native)
            below.append(tuning.choices)
        self._folded = column(self._brush_row, row(*switches), self.details.fields)
        self._below = column(*below, self.plots)
        buttons = Folds(
            {MORE: column(self._folded)},
            beside=[
                self._add,
                self._merge_button,
                self._undo,
                exports.copy_button,
                exports.save_button,
            ],
        )
        more = buttons.buttons[MORE]
        more.setToolTip("Corrections by hand, ways to show the labels, ROIs and intensities.")
        self._of_result = (self.title, exports.copy_button, exports.save_button, more, self._folded)
        fill(self, self.title, self.table, self.banner, buttons, exports.status, self._below)

        self.table.itemSelectionChanged.connect(self._on_selection)
        self.table.picked.connect(self._on_pick)
        self.table.renamed.connect(lambda label, name: self._set(label, name=name.strip()))
        self.table.ticked.connect(lambda label, ignored: self._set(label, ignored=ignored))
        self.table.color_asked.connect(self._ask_for_color)
        self.table.copy_asked.connect(exports.copy)
        self.brush.activated.connect(lambda _: self._on_pick(*self.table.selected_labels()[:1]))
        self._alone.toggled.connect(lambda _: self._on_selection())
        self._mean_colors.clicked.connect(self._show_mean_colors)
        controller.refreshed.connect(self._refresh)
        controller.released.connect(self._release)
        controller.viewer.events.theme.connect(self._on_theme)

    def show_parts(self, *, table: bool, details: bool) -> None:
        self._with_table, self._with_details = table, details
        self.setVisible(table)
        self._below.setVisible(details and self._result is not None)
        self.details.fields.setVisible(details)

    @property
    def _teaches(self) -> bool:
        return self._tuning is not None and self._workspace.other is None

    def _release(self) -> None:
        self._result = self._plotted = None
        self.exports.follow(None)
        self._controller.viewer.events.theme.disconnect(self._on_theme)

    def _on_theme(self, _: object) -> None:
        self.plots.set_theme(self._controller.viewer.theme)

    def _refresh(self) -> None:
        workspace, why = self._workspace, self._controller.why_outdated()
        result, study = workspace.result, workspace.study
        shown = workspace.other.model.legend if workspace.other else study.contents.regions
        if result is not self._result:
            self.exports.status.say("")
        if result is not self._result or not legend.starts_with(shown, self._regions):
            self._alone.setChecked(False)
        if not legend.starts_with(shown, self._regions):
            self.table.clearSelection()
        self._result, self._regions, pooled = result, shown, None
        if result is not None:
            pooled = result.remarks.table(result.measurement(pooled=True), saved=False)
            if not self._is_estimate_of_image(result):
                pooled = pooled.drop(columns="estimated_proportion")
            self._describe(result, pooled)
        self.table.fill(_rows(shown, result, pooled), not why)
        show_text(self.banner, self._explained(why))
        self.exports.follow(result)
        for part in self._of_result:
            part.setVisible(result is not None)
        self.show_parts(table=self._with_table, details=self._with_details)
        self._add.setVisible(self._teaches and workspace.chosen is not None and result is None)
        self._brush_row.setVisible(self._teaches)
        self._undo.setVisible(workspace.other is None and bool(study.contents.before_merges))
        self._offer_merge()

    def _offer_merge(self) -> None:
        can_merge = len(self.table.selected_labels()) > 1
        self._merge_button.setEnabled(can_merge)
        self._merge_button.setVisible(can_merge)

    def _is_estimate_of_image(self, result: ResultLayer) -> bool:
        """Whether the model's estimated shares are of the pixels that the table measures.

        They are not if it was fitted on other images too, or if the table is of a preview's part
        of the image, or of a layer that belongs to no open image.
        """
        image = self._workspace.chosen
        if image is None or image.shown is None or result is not image.result:
            return False
        return bool(result.remarks.is_own) and image.shown.role != PREVIEW

    def _explained(self, why: str) -> str:
        """The line under a table that is out of date. It names any setting that has changed."""
        if not why:
            return ""
        if self._tuning is not None and self._result is not None:
            why = self._tuning.changed_settings(self._result.model.n_regions) or why
        if self._controller.runner.busy:
            return f"Out of date: {why}"
        return f"Out of date: {why} Press Run."

    def _describe(self, result: ResultLayer, pooled: pd.DataFrame) -> None:
        table, model, colors = (
            Remarks().table(result.measurement(), saved=False),
            result.model,
            result.colors,
        )
        parts = [result.layer.name, *(["all frames added up"] if "frame" in table else [])]
        if "left_out_proportion" in pooled:
            parts.append(f"{100 * pooled['left_out_proportion'].iloc[0]:.1f} % left out")
        self.title.setText(", ".join(parts))
        self._mean_colors.setChecked(result.mean_colors)
        shown = pooled.to_json(), table["pixels"].tolist(), colors.tolist(), id(model.fit)
        if shown == self._plotted:  # drawing takes long enough to be felt
            return
        self._plotted = shown

        shares = {"Shares": partial(charts.shares, table=pooled, colors=colors)}
        offered: dict[str, Chart] = dict(shares) if "low" in pooled else {}
        if "frame" in table:
            offered["Over time"] = partial(charts.over_time, table=table, colors=colors)
        evidence = {}
        if support := model.fit.evidence:
            evidence["How many?"] = partial(
                charts.evidence, support=support, chosen=model.n_regions
            )
        offered |= evidence if model.options.n_regions == "auto" else {}
        offered |= shares | {"Colours": partial(charts.histograms, model=model, colors=colors)}
        count, names = model.fit.encoder.n_channels, model.origin.channels
        if count not in (1, 3) or (count > 1 and names):
            names = names or tuple(map(str, range(1, count + 1)))
            offered["Channels"] = partial(charts.channels, model=model, names=names)
        self.plots.offer(offered | evidence)

    def _has_these_regions(self) -> bool:
        """Whether the layer's labels are those of the table's rows."""
        return bool(self._result and legend.starts_with(self._regions, self._result.model.legend))

    def _on_selection(self) -> None:
        labels = self.table.selected_labels()
        self._offer_merge()
        if self._result is not None and self._result.is_alive:
            alone = self._alone.isChecked() and len(labels) == 1 and self._has_these_regions()
            self._result.show_alone(labels[0] if alone else None)

    def _on_pick(self, label: int | None = None) -> None:
        result, status = self._result, self.exports.status
        if label is None:
            return
        if self._tuning and self._teaches and (result is None or self.brush.currentIndex() == 0):
            self._tuning.paint(label)
        elif result is None:
            return
        elif not self._has_these_regions():
            status.say("", ["Labels of earlier regions cannot be painted on. Run first."])
        elif not result.layer.editable:
            status.say("A preview and labels on disk cannot be painted on. Paint strokes.")
        else:
            self._controller.viewer.layers.selection.active = layer = result.layer
            layer.visible, layer.selected_label, layer.mode = True, label, "paint"

    def _ask_for_color(self, label: int) -> None:
        if label <= len(self._regions):
            region = self._regions[label - 1]
            color = QColorDialog.getColor(QColor(*region.color), self, region.name)
            if color.isValid():
                self._show_mean_colors(False)
                self._set(label, color=tuple(color.getRgb()[:3]))

    def _show_mean_colors(self, wanted: bool) -> None:
        if self._result is not None:
            self._result.show_mean_colors(wanted)

    def _set(self, label: int, **fields: Any) -> None:
        with self._editing() as layer:
            if not 0 < label <= len(self._regions):
                raise InputError("That row is no region of the model. Raise Regions to add one.")
            edits = [(self._regions[label - 1], fields)]
            if layer is not None:
                layer.follow(edited(self._regions, edits))
            else:
                self._joined_study().edit_regions(edits)

    def _merge(self) -> None:
        labels = self.table.selected_labels()
        with self._editing() as layer:
            merged = legend.merged(self._regions, labels)  # refuses a row that is no region
            if layer is not None:
                layer.follow(merged)
            else:
                chosen = [self._regions[label - 1] for label in labels]
                self._joined_study().merge(chosen)

    def _undo_merge(self) -> None:
        with self._editing():
            self._joined_study().undo_merge()

    @contextmanager
    def _editing(self) -> Iterator[ResultLayer | None]:
        """Gives the selected layer if that belongs to no study, and shows what goes wrong."""
        self.exports.status.say("")
        try:
            self._workspace.save_layers()
            yield self._workspace.other
        except InputError as error:
            self.exports.status.fail(error)
            self._refresh()

    def _joined_study(self) -> InteractiveStudy:
        return self._workspace.join()[1] if self._workspace.chosen else self._workspace.study


def _rows(shown: Legend, result: ResultLayer | None, table: pd.DataFrame | None) -> list[Row]:
    """The study's regions, and then any that only the layer has."""
    rows = [
        Row(k, r.name, r.color, r.ignored, {}, legend.is_named(r)) for k, r in enumerate(shown, 1)
    ]
    if result is None or table is None:
        return rows
    heirs = legend.lookup(result.model.legend, shown)
    same = legend.starts_with(shown, result.model.legend)
    colors = result.colors.tolist()
    for numbers in table.to_dict("records"):
        own = numbers["label"]
        label, color = (
            own if same else int(heirs[min(own, len(heirs) - 1)]),
            colors[(own - 1) % len(colors)],
        )
        if 0 < label <= len(shown):
            seen = color if own <= result.model.n_regions else rows[label - 1].color
            rows[label - 1] = rows[label - 1]._replace(color=seen, numbers=numbers)
        else:
            rows.append(Row(own if same else None, numbers["name"], color, False, numbers))
    return rows
