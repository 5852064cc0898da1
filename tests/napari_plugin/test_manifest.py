from importlib.resources import files
from pathlib import Path

import numpy as np
from napari._app_model.constants import MenuId
from napari.components import ViewerModel
from npe2 import PluginManifest
from skimage.data import immunohistochemistry

import napari_teamseg as teamseg
from napari_teamseg._napari.contributions.samples import mosaic_regions


def test_the_copy_at_the_root_is_the_package_s_manifest():
    root = Path(__file__).parents[2] / "napari.yaml"
    assert root.read_bytes() == (files("napari_teamseg") / "napari.yaml").read_bytes()


def test_both_docks_are_in_the_layers_segment_menu():
    manifest = PluginManifest.from_distribution("napari-teamseg")
    manifest.validate_imports()
    docks = {widget.command: widget.display_name for widget in manifest.contributions.widgets}
    entries = manifest.contributions.menus[MenuId.LAYERS_SEGMENT]
    assert [docks[entry.command] for entry in entries] == ["Segment regions", "Apply saved model"]


def test_the_stained_sample_is_scikit_image_s():
    (layer,) = ViewerModel().open_sample("napari-teamseg", "stained_tissue")
    assert layer.rgb
    np.testing.assert_array_equal(layer.data, immunohistochemistry())


def test_the_mosaic_gives_its_four_regions():
    (layer,) = ViewerModel().open_sample("napari-teamseg", "mosaic")
    labels = teamseg.segment_layer(layer, n_regions=4)
    assert (labels.data == mosaic_regions()).mean() > 0.97
