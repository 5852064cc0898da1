"""The main job, by script and by command, on an installed copy. Results go to the folder given."""

import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import npe2
import numpy as np
import pandas as pd
import tifffile

import napari_teamseg as teamseg

out = Path(sys.argv[1])
assert Path(teamseg.__file__).resolve().is_relative_to(Path(sys.prefix).resolve())
assert (files(teamseg) / "py.typed").is_file()
manifest = npe2.PluginManifest.from_distribution("napari-teamseg")
assert "Segment regions" in [widget.display_name for widget in manifest.contributions.widgets]

truth = np.repeat([1, 2, 3], [40, 60, 100]) * np.ones((200, 1), int)
colors = np.array([[60, 40, 120], [200, 90, 150], [235, 225, 230]])
image = np.random.default_rng(0).normal(colors[truth - 1], 15).clip(0, 255).astype(np.uint8)

for method in ("refined", "paper"):
    result = teamseg.segment(image, 3, method=method)
    assert np.mean(result.labels == truth) > 0.99, method
    np.testing.assert_allclose(result.table["measured_proportion"], [0.2, 0.3, 0.5], atol=0.01)
assert not {"napari", "qtpy"} & set(sys.modules)

tifffile.imwrite("stripes.tif", image, photometric="rgb", compression="lzw")
command = Path(sys.executable).with_name("teamseg")
subprocess.run([command, "segment", "stripes.tif", "-k", "3", "-o", out], check=True)
assert np.mean(tifffile.imread(out / "stripes_labels.ome.tif") == truth) > 0.99
table = pd.read_csv(out / "proportions.csv")
np.testing.assert_allclose(table["measured_proportion"], [0.2, 0.3, 0.5], atol=0.01)
assert (out / "stripes_overlay.png").is_file()
assert teamseg.Model.load(out / "model.json").n_regions == 3
print(f"The main job works from the {out} install.")
