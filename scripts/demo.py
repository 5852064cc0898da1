"""Show the plugin on its sample image. scripts/run starts this."""

import argparse
from pathlib import Path

from napari_teamseg._api.classes import unwrap_model

OVERLAY = Path("teamseg_overlay.png")


def open_viewer():
    import napari
    from qtpy.QtCore import QTimer

    viewer = napari.Viewer()
    viewer.open_sample("napari-teamseg", "stained_tissue")
    viewer.window.add_plugin_dock_widget("napari-teamseg", "Segment regions")
    QTimer.singleShot(0, viewer.reset_view)  # once the dock has taken its share of the window
    napari.run()


def segment_sample():
    import napari_teamseg as teamseg
    from napari_teamseg._io.exports.overlay import write_overlay
    from napari_teamseg._napari.contributions.samples import stained_tissue

    [(image, _, _)] = stained_tissue()
    result = teamseg.segment(image)
    print(result.table.to_string(index=False, float_format="{:.3f}".format))
    write_overlay(
        image,
        "YXC",
        result.labels,
        unwrap_model(result.model).colors,
        OVERLAY,
        names=result.model.names,
    )
    print(f"Wrote {OVERLAY.resolve()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/run", description=__doc__)
    parser.add_argument(
        "--no-viewer", action="store_true", help=f"print the sample's table and write {OVERLAY}"
    )
    if parser.parse_args().no_viewer:
        segment_sample()
    else:
        open_viewer()
