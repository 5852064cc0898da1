"""Save a study to a folder, and read it back. The files are described in docs/studies.md."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Shapes

from .._base.errors import InputError
from .._base.files import whole_file
from .._base.progress import Progress
from .._base.version import __version__
from .._batch.inputs import EDITS, LABELS, MODEL, TABLE, each_scene, folded
from .._batch.tables import gathered
from .._image.rois import Rois
from .._image.source import Source
from .._io import label_file, model_file
from .._io.labels import write_image
from .._io.rois import write_rois
from .._io.table import write_table
from .from_file import from_file
from .palette import Palette
from .rasterize import hints_from, mask_from
from .regions import Regions, State
from .rois import drawings, rois_from
from .setups import MASK, ROIS, STROKES, Setup

FORMAT, VERSION, INDEX, SUBFOLDER = "napari-teamseg study", 1, "study.json", "study"

OUT_OF_DATE = "out of date"
"""The flag on rows that were saved although a setting or a stroke had changed since their run."""

REMOVED = "removed"

MOST_COPIED = 2**31
"""Bytes of an image with no file of its own that are copied into a study."""

_FILES = {
    STROKES: "strokes/{}_hints.ome.tif",
    MASK: "masks/{}_mask.ome.tif",
    ROIS: "rois/{}_rois.ome.tif",
}

Writer = Callable[[Path, Progress], object]


def file_stem(layer_name: str) -> str:
    """A layer's name with what no file name may hold replaced."""
    return re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", layer_name).strip(". ")[:100] or "image"


class Saving:
    """A study as it is at one moment. Gather it in the event loop, and `write` it in any thread."""

    def __init__(self, folder: Path, palette: Palette, dock: Mapping[str, Any]) -> None:
        """``dock`` holds the settings, as plain data."""
        self.folder, self.notes = folder, list[str]()
        self._writers: dict[str, Writer] = {}
        self._tables: dict[str, Callable[[Progress], Any]] = {}
        self._images: list[dict[str, Any]] = []
        self._index = {**palette.as_data(), **dock, "images": self._images}
        if (model := palette.model) is not None:
            self._writers[MODEL] = lambda path, _: model_file.write(model, path)

    def add(self, setup: Setup, regions: Regions | None, current: bool, intensities: bool) -> None:
        """An image with what is drawn on it, and its result, which may not be ``current``."""
        selection = setup.selection().whole()
        if regions is not None:  # a slide's strokes must fit the level of its labels
            selection = selection.at_level(selection.level_of(regions.info.factors))
        source, path = selection.source(), selection.path
        stem = each_scene([path])[0].stem if path and path.exists() else file_stem(setup.image.name)
        while any(folded(stem) == folded(entry["stem"]) for entry in self._images):
            stem += "_"
        plain = replace(selection, spacing=None, unit=None).at_level(0)
        entry: dict[str, Any] = {
            "stem": stem,
            "name": setup.image.name,
            "shape": plain.source().label_shape,
            "calibration": plain.calibration(),
            "setup": {name: getattr(setup, name) for name in SETTINGS},
            "level": selection.level,
        }
        if path is not None:
            own = [from_file(layer) for layer in selection.layers]
            entry |= {
                "path": ways_to(path, self.folder),
                "channels": [one.channel for one in own if one],
            }
        else:
            entry |= self._copy(plain.source(), stem, setup.image.rgb)
        self._images.append(entry)

        target, rois = selection.target(), None
        for role, name in _FILES.items():
            if (layer := setup.layer(role)) is None or (role == STROKES and not setup.has_strokes):
                continue
            entry[role] = about = {"name": layer.name}
            if isinstance(layer, Shapes):
                with suppress(InputError):  # shapes in a side view are kept as pixels
                    about["shapes"] = drawings(layer, target, source.label_axes, setup.every_plane)
            if role == ROIS and "shapes" in about:
                if found := [
                    one.outline.scaled(selection.factors[selection.axes.index("X")])
                    for one in about["shapes"]
                ]:
                    self._writers[f"rois/{stem}_rois.geojson"] = partial(_outlines, found)
            elif about.get("shapes", True):
                drawn = (
                    hints_from
                    if role != MASK and not isinstance(layer, Shapes)
                    else partial(mask_from, every_plane=setup.every_plane)
                )
                about["file"] = name.format(stem)
                self._writers[about["file"]] = partial(_pixels, drawn(layer, target), source)
        if regions is None:
            return
        state = regions.state()
        if (layer := setup.layer(ROIS)) is not None:
            rois = rois_from(layer, regions.target, regions.measured_on, setup.every_plane)
        entry["result"] = self._result(regions, state, stem) | {"current": current}
        self._tables[stem] = partial(_table, state, regions.measured_on, rois, intensities, current)

    def write(self, progress: Progress) -> None:
        """The index comes last, so an interrupted save leaves the earlier study readable."""
        earlier = read(self.folder)["files"] if (self.folder / INDEX).exists() else []
        if self._tables:
            self._writers[TABLE] = self._write_table
        for index, (name, writer) in enumerate(self._writers.items()):
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            writer(self.folder / name, progress.part(index, len(self._writers)))
        kept = [entry["copy"] for entry in self._images if "copy" in entry]
        files = sorted({*self._writers, *kept})
        content = {"format": FORMAT, "version": VERSION, "package_version": __version__}
        self.folder.mkdir(parents=True, exist_ok=True)
        with whole_file(self.folder / INDEX) as path:
            path.write_text(json.dumps(content | self._index | {"files": files}, indent=1))
        # The command would read strokes that are no longer in use. They may be someone's only copy.
        for name in set(earlier) - set(files):
            path = (self.folder / name).resolve()
            ours = path.is_relative_to(self.folder.resolve()) and path.is_file()
            if ours and not name.startswith("images/"):
                (self.folder / REMOVED).mkdir(exist_ok=True)
                path.replace(self.folder / REMOVED / path.name)
                self.notes.append(f"{path.name} is no longer in use, and was moved to {REMOVED}/.")

    def _copy(self, source: Source, stem: str, rgb: bool) -> dict[str, Any]:
        if source.n_pixels * source.n_stored * source.dtype.itemsize > MOST_COPIED:
            self.notes.append(
                f"{source.metadata.name!r} has no file of its own and is too large to copy. "
                "Open it again, under that name, before you open the study."
            )
            return {"path": []}
        name = f"images/{stem}.ome.tif"
        self._writers[name] = lambda path, _: write_image(source, rgb, path)
        return {"path": [name], "copy": name}

    def _result(self, regions: Regions, state: State, stem: str) -> dict[str, Any]:
        info, about = state.info, dict[str, Any]()
        if state.check is not None:
            about["check"] = label_file.check_entry(state.check)
        if regions.store is not None:
            return about | {"store": ways_to(regions.store, self.folder)}
        for key, ending, data in (("labels", LABELS, state.data), ("edits", EDITS, state.edits)):
            if data is not None:
                about[key] = f"labels/{stem}{ending}"
                check = state.check if key == "labels" else None
                self._writers[about[key]] = partial(
                    info.save_labels, data, state.model, None, check=check
                )
        about["exclude_glass"] = info.exclude_glass
        return about | {"slice": {info.axes[axis]: info.start[axis] for axis in info.hidden}}

    def _write_table(self, path: Path, progress: Progress) -> None:
        found = [table(progress) for table in self._tables.values()]
        names = [table["image"][0] for table in found]
        names = names if len(set(names)) == len(names) else list(self._tables)
        write_table(gathered(dict(zip(names, found, strict=True)), ())[0], path)


SETTINGS = ("axes", "level", "pixel_size", "every_plane", "one_slice")
"""Of a `Setup`."""


def place_in(chosen: Path) -> Path:
    """A folder that holds other things, such as the images, gets a folder for the study."""
    for folder in (chosen, chosen / SUBFOLDER):
        is_empty = not folder.exists() or all(p.name.startswith(".") for p in folder.iterdir())
        if is_empty or (folder / INDEX).exists():
            return folder
    raise InputError(f"{chosen / SUBFOLDER} holds other files. Choose an empty folder.")


def ways_to(path: Path, folder: Path) -> list[str]:
    """From the study's folder, so that both can be moved together; and in full."""
    paths = [str(path.absolute())]
    with suppress(ValueError):  # on another drive
        paths.insert(0, Path(os.path.relpath(path, folder)).as_posix())
    return paths


def read(folder: Path) -> dict[str, Any]:
    """The index of a study."""
    try:
        content = json.loads((folder / INDEX).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"There is no {INDEX} in {folder}. Choose the folder of a study."
        ) from None
    except ValueError:
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise damaged(folder, "it is not the index of a study")
    if content.get("version") != VERSION:
        raise InputError(
            f"The study in {folder} was saved by napari-teamseg {content.get('package_version')}, "
            "in a format that this version does not know. Upgrade the plugin."
        )
    return content


def damaged(folder: Path, cause: object) -> InputError:
    return InputError(
        f"{folder / INDEX} is damaged: {cause}. Restore it from a copy. The study's model, strokes "
        "and labels can also be opened one by one."
    )


def _outlines(outlines: Sequence[Any], path: Path, _: Progress) -> None:
    write_rois(outlines, path)


def _pixels(values: Any, source: Source, path: Path, progress: Progress) -> None:
    label_file.save(values, source, None, path, progress=progress)


def _table(
    state: State,
    source: Source,
    rois: Rois | None,
    intensities: bool,
    current: bool,
    progress: Progress,
) -> Any:
    table = state.table(source, rois, intensities, progress)[0]
    return table if current else table.assign(flag=OUT_OF_DATE)
