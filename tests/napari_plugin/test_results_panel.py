"""The table as a tool, and the plots."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from matplotlib.colors import to_rgb
from napari.layers import Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_teamseg as teamseg
from napari_teamseg._napari.layers.labels.result_layer import ResultLayer
from napari_teamseg._napari.panels.regions import RegionsPanel
from napari_teamseg._napari.widgets.table import NO_NUMBER, readable


def drawn(dock, title):
    plots = dock.find(RegionsPanel).plots
    plots.tabs.setCurrentIndex(
        [plots.tabs.tabText(i) for i in range(plots.tabs.count())].index(title)
    )
    plots.draw()
    plots.figure.canvas.draw()
    return plots.figure.axes[0]


def test_a_region_is_shown_alone_only_while_its_row_is_selected(segmented, dock):
    def opacities():
        return segmented.colormap.map(np.uint8([1, 2, 3]))[:, 3].tolist()

    dock.button("show alone").click()
    dock.click(2)
    dock.button("mean colours").click()
    assert opacities() == [0, 1, 0]
    dock.table.clearSelection()
    assert opacities() == [1, 1, 1]
    dock.click(3)
    dock.merge(1, 2)
    assert not segmented.show_selected_label
    assert not dock.button("show alone").isChecked()


def test_mean_colours_are_the_image_s(viewer, segmented, dock, truth):
    distinct = segmented.get_color(2).copy()
    dock.button("mean colours").click()
    mean = viewer.layers["section"].data[truth == 2].mean(axis=0)
    np.testing.assert_allclose(255 * segmented.get_color(2)[:3], mean, atol=3)
    dock.button("mean colours").click()
    np.testing.assert_array_equal(segmented.get_color(2), distinct)


def test_the_swatches_are_the_model_s_colours_until_they_are_shuffled(segmented, dock):
    def swatches():
        icons = [dock.table.item(row, 0).icon() for row in range(3)]
        return [icon.pixmap(4).toImage().pixelColor(1, 1).getRgb()[:3] for icon in icons]

    np.testing.assert_array_equal(swatches(), ResultLayer.of(segmented).model.colors)
    segmented.new_colormap(seed=1)
    shown = [255 * segmented.get_color(label)[:3] for label in (1, 2, 3)]
    np.testing.assert_allclose(swatches(), shown, atol=1)


def test_rename_merge_and_copy(viewer, segmented, dock):
    table = dock.table
    table.item(2, 0).setText("+glass")
    table.item(2, 0).setText("  ")
    assert table.item(2, 0).text() == "+glass"
    assert not dock.button("Merge").isEnabled()
    dock.merge(1, 2)
    assert [table.item(row, 3).text() for row in range(table.rowCount())] == ["768", "768"]
    pasted = dock.copied()
    assert pasted[["name", "pixels"]].to_numpy().tolist() == [["Region 1", 3072], ["'+glass", 3072]]


def test_the_dock_follows_edits_and_the_selected_layer(viewer, segmented, dock, plain):
    segmented.fill((0, 0), 3)
    assert dock.table.item(2, 2).text() == "66.7 %"
    other = teamseg.segment_layer(viewer.layers["section"], viewer, **plain)
    assert dock.table.item(2, 2).text() == "50.0 %"
    viewer.layers.selection.active = segmented
    assert dock.table.item(2, 2).text() == "66.7 %"
    viewer.layers.remove(other)
    viewer.layers.remove(segmented)
    assert dock.column(2) == [NO_NUMBER] * 3


def test_every_entry_of_the_save_menu(segmented, dock, finish, tmp_path, monkeypatch, truth):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "out"), ""))
    dock.table.item(0, 0).setText("nuclei")
    for action in dock.button("Save").menu().actions():
        action.trigger()
        finish(dock)
    assert pd.read_csv(tmp_path / "out.csv")["area"].tolist() == [256, 512, 768]
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.ome.tif"), truth)
    assert '"nuclei"' in (tmp_path / "out.geojson").read_text()
    assert teamseg.Model.load(tmp_path / "out.json").names[0] == "nuclei"
    dock.find(RegionsPanel).exports.save(tmp_path / "out.csv" / "under a file.csv")
    finish(dock)
    assert "out.csv" in dock.notice


def test_the_plots_show_the_numbers(viewer, dock, finish, picture, truth):
    series = np.stack([truth, np.maximum(truth, 2)])
    viewer.add_image(picture(series), axis_labels=("t", "y", "x"))
    dock.run()
    finish(dock)
    dock.table.item(0, 0).setText(r"$\nonsense$")
    model = ResultLayer.of(viewer.layers[-1]).model
    bars = [bar.get_width() for bar in drawn(dock, "Shares").patches]
    assert bars == pytest.approx([*model.fit.proportions, 1 / 12, 5 / 12, 1 / 2])
    lines = [line.get_ydata() for line in drawn(dock, "Over time").lines[1::2]]
    np.testing.assert_allclose(lines, [[1 / 6, 0], [1 / 3, 1 / 2], [1 / 2, 1 / 2]])
    peaks = [np.argmin(steps.get_data().values) for steps in drawn(dock, "Colours").patches]
    assert peaks == sorted(set(peaks))  # from dark to bright, like the regions


def test_an_automatic_number_comes_with_its_evidence(segmented, dock, finish):
    dock.n_regions.value = "auto"
    dock.run()
    finish(dock)
    tabs, model = dock.find(RegionsPanel).plots.tabs, ResultLayer.of(segmented).model
    assert tabs.tabText(tabs.currentIndex()) == "How many?"
    assert f"automatically: {model.n_regions} regions" in dock.summary
    passed = [bar.get_height() > 1 for bar in drawn(dock, "How many?").patches]
    assert passed == [support > 1 for support in model.fit.evidence]


def test_plots_are_legible_in_both_themes_and_the_dock_fits_a_laptop(viewer, segmented, dock):
    for theme, sign in (("dark", 1), ("light", -1)):
        viewer.theme = theme
        axes = drawn(dock, "Shares")
        ink, paper = to_rgb(axes.get_yticklabels()[0].get_color()), axes.get_facecolor()[:3]
        assert sign * (np.mean(ink) - np.mean(paper)) > 0.5
    for title in ("Adjust", "Advanced", "What to analyse", "More", "Study"):
        dock.turn_to("Images" if title == "Study" else "Regions")
        dock.button(title).click()
        QApplication.processEvents()
        least = dock.native.minimumSizeHint()
        assert least.width() <= 420
        assert least.height() <= 400


def test_controls_show_only_where_they_apply(segmented, dock):
    for caption in ("Merge", "Add region", "show alone", "Draw", "Use for all images"):
        assert not dock.shows(dock.button(caption))
    dock.click(1)
    dock.click(2, Qt.KeyboardModifier.ControlModifier)
    assert dock.shows(dock.button("Merge"))
    dock.button("More").click()
    for caption in ("show alone", "mean colours", "Show confidence", "Draw", "intensities"):
        assert dock.shows(dock.button(caption))


def test_an_estimate_shows_only_for_the_image_that_it_is_of(
    viewer, segmented, dock, finish, picture, truth
):
    def shows_estimate():
        in_plot = [text.get_text() for text in drawn(dock, "Shares").get_legend().get_texts()]
        assert ("estimated" in in_plot) != dock.table.isColumnHidden(1)
        return "estimated" in in_plot

    assert shows_estimate()
    dock.rename(1, "nuclei")
    duplicate = Layer.create(*segmented.as_layer_data_tuple())
    viewer.add_image(picture(truth[:, 8:], seed=1), name="next", units="um")
    dock.run()
    finish(dock)
    assert not shows_estimate()
    viewer.add_layer(duplicate)
    assert dock.image.value.name == "next"
    assert not shows_estimate()
    dock.image.value = viewer.layers["section"]
    assert shows_estimate()


def test_sizes_are_readable():
    sizes = [0, 25.0, 0.001234567, 12.3456, 1234567.8]
    assert list(map(readable, sizes)) == ["0", "25", "0.001235", "12.35", "1,234,568"]
