"""A study's images as layers, and back.

The study holds the work, and a layer only shows it: closing a layer takes nothing away. Each part
has a mark on either side, and whichever side's mark has changed is carried over to the other.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Labels, Layer, Shapes

from .._base.errors import InputError
from .._image.axes import reorder
from .._measure.table import OUT_OF_DATE
from .._model import legend
from .._study import answers, drawings, images, regions, results, table
from .._study.data import Opened, StudyData
from .._study.inputs import Input, file_stem
from .._study.painting import Painting, shape_of
from .._study.records import Drawn, Shape4, StudyImage, key_of
from . import changes, compat, outputs, rois
from .as_file import as_file, content_of, set_reading
from .colormaps import colormap
from .export_info import ExportInfo
from .from_file import levels_of
from .geometry import Geometry
from .layers import state_of
from .open_image import DRAWN, MASK, REGIONS, STROKES, OpenImage, Shown
from .rasterize import Target, hints_from, mask_from
from .result_layer import Remarks
from .selection import Selection
from .strokes import HINTS, strokes_grid, strokes_layer

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

_PIXELS, _CONTENT, _CORRECTIONS = "pixels", "content", "corrections"


def attach(image: OpenImage, study: StudyData, name: str) -> None:
    """Make layers those of one of a study's images. `to_layers` then shows what it has."""
    image.study, image.name, image.shown = study, name, None
    image.in_layers, image.in_study = {}, {}
    study.closed.discard(name)


def join(image: OpenImage, study: StudyData, selection: Selection) -> None:
    """Add an image to a study, or take the place of one whose file the study lacks."""
    path, name = as_file(selection)[0], image.image.name
    if path is not None:
        images.add(study, [path])
        record = next(
            one for one in study.contents.images.values() if one.path.resolve() == path.resolve()
        )
        attach(image, study, record.name)
    elif name in [one.name for one in images.missing(study) if one.is_array]:
        attach(image, study, name)
    else:
        new = Input(study.folder / name, name, file_stem(name))
        attach(image, study, images.append(study, [new], is_array=True)[0])
    image.in_study[_PIXELS] = study.contents.reading(study.image(image.name))


# From the layers to the study


def to_study(image: OpenImage, selection: Selection, *, closely: bool = False) -> None:
    """Carry over what has changed in an image's layers. ``selection`` is all of it, at its level.

    To look ``closely`` is to notice also another automatic level, and pixels changed in place.
    """
    study = image.study
    assert study is not None
    is_other = image.in_layers.get(_PIXELS) != image.pixels_key()
    if is_other or (closely and image.in_layers.get(_CONTENT) != _content(selection)):
        if not _describe(image, study, selection):  # its layers no longer show its file
            join(image, study, selection)
            _describe(image, study, selection)
        _agree(image, _PIXELS, image.pixels_key())
        image.in_layers[_CONTENT] = _content(selection)
    full = selection.at_level(0)
    for role in DRAWN:
        layer = image.layer(role)
        if layer is not None and image.in_layers.get(role) != _layer_mark(image, role):
            if role == STROKES:
                strokes = _painting(layer, full)
                drawings.set_strokes(study, image.name, strokes, _shape(full), name=layer.name)
            else:
                drawn = _area(image, study, role, layer, full)
                study.touched.add(image.name)
                study.set_image(image.name, **{role: drawn})
            _agree(image, role, _layer_mark(image, role))
    _edits_to_study(image, study)


def use(image: OpenImage, role: str, layer: Layer | None) -> None:
    """Take another layer, or none, for an image's strokes, mask or ROIs.

    The study keeps a copy of what it had.
    """
    image.link(role, layer)
    image.in_layers.pop(role, None)
    image.in_study.pop(role, None)
    if image.study and (record := image.record) and (old := getattr(record, role)):
        image.study.touched.add(image.name)
        replaced = tuple(dict.fromkeys((*record.replaced, old)))
        image.study.set_image(image.name, **{role: None}, replaced=replaced)


def _describe(image: OpenImage, study: StudyData, selection: Selection) -> bool:
    """Tell the study how the image is read."""
    (path, how), record = as_file(selection), study.image(image.name)
    is_its_file = path is not None and bool(record.file) and path.resolve() == record.path.resolve()
    if not record.is_array:
        if is_its_file:
            study.set_image(image.name, reading=how)
            images.look(study, [image.name])
        return is_its_file
    if is_its_file and _PIXELS not in image.in_layers:
        return True
    source, full_shape = selection.source(), _shape(selection.at_level(0))
    study.arrays[image.name] = Opened(source, full_shape, selection.placement())
    fingerprint = record.fingerprint if is_its_file else content_of(selection)
    if (fingerprint, how) != (record.fingerprint, record.reading):
        study.set_image(image.name, fingerprint=fingerprint, reading=how, file="")
    return True


def _area(
    image: OpenImage, study: StudyData, role: str, layer: Layer, full: Selection
) -> Drawn | None:
    """A mask or ROIs. None while nothing is drawn."""
    shape, target = _shape(full), full.target()
    if not isinstance(layer, Shapes):
        painting = _painting(layer, full)
        painting = painting.with_values(painting.values != 0) if role == MASK else painting
        return drawings.as_pixels(study, painting, shape, name=layer.name)
    try:
        found = rois.drawings(layer, target, full.source().label_axes, image.every_plane)
    except InputError:
        if role != MASK:
            raise
        inside = mask_from(layer, target, every_plane=image.every_plane)  # drawn in a side view
        painting = Painting.of(inside, full.source().label_axes)
        return drawings.as_pixels(study, painting, shape, name=layer.name)
    return drawings.as_shapes(study, found, shape, shape, name=layer.name) if found else None


def _painting(layer: Labels, full: Selection) -> Painting:
    """What is painted in a layer, wherever that lies, on the pixels that strokes have."""
    info, (grid, shape) = ExportInfo.of(full), strokes_grid(full)
    if _is_on_grid(layer, full):
        return Painting.of(info.to_core_axes(layer.data), info.seen_axes)
    channel = info.axes.index("C") if "C" in info.axes else None
    whole = (grid, shape) if shape == full.label_shape() else (grid, (0,) * len(shape))
    return Painting.of(
        hints_from(layer, Target(grid, shape, info.hidden, channel, whole)), info.seen_axes
    )


def _edits_to_study(image: OpenImage, study: StudyData) -> None:
    shown, result = image.shown, image.result
    if shown is None or result is None:
        return
    if (own := result.model.legend) != shown.regions:  # a script has renamed the layer's model
        shown.regions = own
        regions.edit(study, legend.following(study.contents.regions, own))
    mark = _layer_mark(image, _CORRECTIONS)
    if image.in_layers.get(_CORRECTIONS) == mark or (edits := result.edits()) is None:
        return
    whole, start = _place(shown)
    made = Painting.of(edits, shown.info.axes).placed(start, whole)
    if shown.corrections is not None:
        made = made.combined(shown.corrections.resized(whole), lambda a, b: np.where(a, a, b))
    # A label beyond the layer's regions that one of the study's has was painted for that region.
    known = study.contents.regions
    known = known if legend.starts_with(known, shown.regions) else shown.regions
    drawings.set_corrections(
        study, image.name, made, known, _shape(shown.selection.whole().at_level(0))
    )
    _agree(image, _CORRECTIONS, mark)
    edited = int(np.count_nonzero(np.asarray(_cropped(made, shown))))
    result.remarks = result.remarks._replace(edited=edited)
    is_masked = study.image(image.name).mask is not None
    if is_masked and shown.info.to_core_axes(edits)[shown.raw.labels == 0].any():
        image.in_study.pop(_CORRECTIONS)  # those outside do not count, so the layer is redrawn


# From the study to the layers


def to_layers(image: OpenImage, viewer: ViewerModel, *, restore: bool = False) -> None:
    """Carry over what has changed in the study. ``restore`` also brings back closed layers."""
    study, record = image.study, image.record
    if study is None or record is None:
        return
    if image.in_study.get(_PIXELS) != _study_mark(image, _PIXELS):
        if not record.is_array or image.name not in study.arrays:
            set_reading(image, study.contents.reading(record))
        for layer in (image.image, *image.channels):
            changes.look(layer)
        _agree(image, _PIXELS, image.pixels_key())
        image.in_layers[_CONTENT] = _content(image.selection().whole())
    for role in DRAWN:
        layer, drawn = image.layer(role), getattr(record, role)
        if layer is not None and role in image.in_study:
            is_due = image.in_study[role] != _study_mark(image, role)
        else:
            is_due = layer is None and drawn is not None and restore
        if is_due:
            _show_drawn(image, viewer, role, drawn)
            _agree(image, role, _layer_mark(image, role))
    colors = [region.color for region in study.contents.regions]
    if (layer := image.layer(STROKES)) is not None and image.in_study.get("colors") != (
        id(layer),
        *colors,
    ):
        layer.colormap = colormap(np.array(colors, np.uint8))
        image.in_study["colors"] = id(layer), *colors
    if (shown := image.shown) is not None and (result := image.result) is not None:
        if image.in_study.get(_CORRECTIONS) != _study_mark(image, _CORRECTIONS):
            show_result(image, viewer, shown)
        elif (own := legend.following(shown.regions, study.contents.regions)) != shown.regions:
            shown.regions = own
            result.follow(own)


def show_result(image: OpenImage, viewer: ViewerModel, shown: Shown) -> None:
    """Put a result into the image's layer, with the study's merges and corrections."""
    study, record = image.study, image.record
    assert study is not None and record is not None
    result = results.following(shown.raw, study.contents.regions)
    full_shape = _shape(shown.selection.whole().at_level(0))
    shown.corrections, is_all = drawings.corrections_of(
        study, record, result.model.legend, full_shape
    )
    remarks = Remarks(
        result.flags if is_all else (*result.flags, results.NOT_APPLIED), shown.is_own
    )
    if shown.corrections is not None and result.levels is None:
        made = np.asarray(_cropped(shown.corrections, shown))
        labels, made = drawings.corrected(result.labels, made, record.mask is not None)
        counts = shown.info.count(shown.info.to_layer_axes(labels), result.model.n_regions)
        result = replace(result, labels=labels, counts=counts)
        remarks = remarks._replace(edited=int(np.count_nonzero(made)))
    elif isinstance(result.labels, np.ndarray):
        result = replace(result, labels=result.labels.copy())
    image.shown, shown.regions = shown, result.model.legend
    outputs.show_labels(image, viewer, state_of(shown.info, result)._replace(remarks=remarks))
    _agree(image, _CORRECTIONS, _layer_mark(image, _CORRECTIONS))


def remark_on(image: OpenImage, is_outdated: bool) -> None:
    """Give an image's layer the flags and the answers that its rows in the study have."""
    study, record, shown, result = image.study, image.record, image.shown, image.result
    if study is None or record is None or shown is None or result is None:
        return
    contents, said = study.contents, None
    flags = [
        flag for flag in result.remarks.flags if flag not in (OUT_OF_DATE, answers.NOT_APPLIED)
    ]
    if record.result and record.result.labels_key == shown.key and is_whole(shown):
        found = table.measurement(contents, record)
        flags += [flag for flag in found.flags if flag != OUT_OF_DATE]
        if record.result.rows_key == contents.rows_key(record) and legend.ids_of(
            found.model.regions
        ) == legend.ids_of(shown.regions):
            said = table.answers_of(contents, record, found)
    flags += [OUT_OF_DATE] if is_outdated else []
    result.remarks = result.remarks._replace(flags=tuple(dict.fromkeys(flags)), answers=said)


def is_whole(shown: Shown) -> bool:
    return shown.role == REGIONS and not shown.selection.fixed


def _show_drawn(image: OpenImage, viewer: ViewerModel, role: str, drawn: Drawn | None) -> None:
    study, full, old = image.study, image.full(), image.layer(role)
    assert study is not None
    info, layer = ExportInfo.of(full), None
    if drawn is not None and not drawn.lies_on(_shape(full)):
        return
    if drawn is not None and drawn.kind == "shapes":
        shapes = drawings.shapes_in(study, drawn, _shape(full))
        layer = rois.shapes_layer(shapes, drawn.name or role, full.label_geometry()[0], info.axes)
    elif drawn is not None or role == STROKES:
        data: Any = np.zeros(strokes_grid(full)[1], np.uint8)
        if drawn is not None:
            painting = drawings.painting_in(study, drawn)
            if role == STROKES:
                painting = drawings.in_labels(study, drawn, study.contents.regions)
            sides = dict(zip(info.axes, data.shape, strict=True))
            t, z, y, x = (sides.get(axis, 1) for axis in "TZYX")
            data = reorder(np.asarray(painting.on((t, z, y, x))), "TZYX", info.axes).copy()
        if role == STROKES and old is not None and _is_on_grid(old, full):
            compat.replace_labels(old, data)
            changes.look(old)
            return
        layer = strokes_layer(full)
        layer.data = data
        if drawn is not None and role != STROKES:
            layer.name, layer.opacity, layer.contour = drawn.name or role, 0.7, 1
            del layer.metadata[HINTS]
    image.link(role, layer)
    if layer is not None:
        outputs.add(image, viewer, role, layer)


# Both


def _agree(image: OpenImage, part: str, layer_mark: Hashable) -> None:
    image.in_layers[part], image.in_study[part] = layer_mark, _study_mark(image, part)


def _layer_mark(image: OpenImage, part: str) -> Hashable:
    if part == _CORRECTIONS:
        return image.result and image.result.counted
    layer = image.layer(part)
    shapes = (image.every_plane, *rois.names_of(layer)) if isinstance(layer, Shapes) else None
    return changes.version(layer), shapes, changes.version(image.image), image.axes


def _study_mark(image: OpenImage, part: str) -> Hashable:
    record: StudyImage | None = image.record
    assert image.study is not None and record is not None
    contents = image.study.contents
    if part == _PIXELS:
        return contents.reading(record)
    drawn = getattr(record, part)
    labels = drawings.heirs(drawn, contents.regions).tolist() if drawn and part == STROKES else ()
    if part == _CORRECTIONS and image.shown is not None:
        labels = legend.ids_of(legend.following(image.shown.raw.model.legend, contents.regions))
    return repr(key_of(drawn)), *labels


def _content(selection: Selection) -> Hashable:
    return selection.level, content_of(selection)


def _shape(selection: Selection) -> Shape4:
    return shape_of(selection.source())


def _place(shown: Shown) -> tuple[Shape4, list[int]]:
    """The shape of a result's level of its image, and where in that the result begins."""
    start = dict(zip(shown.info.axes, shown.info.start, strict=True))
    return _shape(shown.selection.whole()), [start.get(axis, 0) for axis in "TZYX"]


def _cropped(painting: Painting, shown: Shown) -> Any:
    """The part of a painting that a result covers, with the axes of its labels."""
    (whole, start), info = _place(shown), shown.info
    sides = dict(zip(info.axes, info.to_layer_axes(shown.raw.labels).shape, strict=True))
    box = (slice(first, first + sides.get(a, 1)) for first, a in zip(start, "TZYX", strict=True))
    return info.to_core_axes(reorder(painting.on(whole)[tuple(box)], "TZYX", info.axes))


def _is_on_grid(layer: Labels, full: Selection) -> bool:
    (grid, shape), own, data = strokes_grid(full), Geometry.of(layer), levels_of(layer)[0]
    is_alike = isinstance(data, np.ndarray) and data.shape == shape and own.units == grid.units
    return is_alike and not layer.multiscale and np.allclose(own.matrix, grid.matrix, atol=0)
