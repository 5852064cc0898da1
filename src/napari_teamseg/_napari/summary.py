"""What a dock says about the result that it shows, since the fields behind it are folded away."""

from __future__ import annotations

from dataclasses import replace

from .._base.words import plural
from .._image.calibration import PIXELS
from .._model.data import ModelData
from .layers.open_image import OpenImage, Shown
from .workspace import Workspace

BY = " \N{MULTIPLICATION SIGN} "


def summary(workspace: Workspace) -> tuple[str, list[str]]:
    """A few sentences, and warnings."""
    image, result = workspace.chosen, workspace.result
    if image is None or result is None or result is not image.result or image.shown is None:
        return "", image.guess_note if image else []
    shown, model, fit = image.shown, result.model, workspace.study.contents.fit
    parts = [describe(model)]
    if shown.labelling.made_from.model == fit.id:
        parts = [describe(replace(model, options=fit.options), fit.n_merged), fit.learned_from]
    parts += [model.agreement, *_about_pixels(image, shown)]
    if result.remarks.edited:
        parts.append("Your corrections by hand are kept.")
    return " ".join(filter(None, parts)), shown.warnings


def describe(model: ModelData, n_merged: int = 0) -> str:
    """The settings behind a model, with a mark on those that were chosen automatically."""
    asked = model.options
    merged = f" merged into {model.n_regions}" if n_merged else ""
    parts = [
        (plural(model.n_regions + n_merged, "region") + merged, asked.n_regions),
        (f"detail {model.fit.radius} px", asked.radius),
        (f"smoothness {model.fit.smoothness:.3g}", asked.smoothness),
        ("with texture" if model.fit.texture else "colour only", asked.texture),
    ]
    parts += [("pretrained features", True)] if model.fit.network else []
    given = ", ".join(text for text, setting in parts if setting != "auto")
    chosen = ", ".join(text for text, setting in parts if setting == "auto")
    sentences = [given[:1].upper() + given[1:], chosen and f"Chosen automatically: {chosen}"]
    return " ".join(f"{sentence}." for sentence in sentences if sentence)


def _about_pixels(image: OpenImage, shown: Shown) -> list[str]:
    selection, info, source = shown.selection, shown.info, shown.result.source
    parts = [f"Level {selection.level}."] if selection.n_levels > 1 else []
    if len(selection.layers) > 1:
        names = selection.metadata().channels or [layer.name for layer in selection.layers]
        parts.append(f"Channels: {', '.join(names)}.")
    elif image.candidates and "C" not in selection.axes:
        parts.append("Only this layer was used; add channels under What to analyse.")
    if selection.fixed:
        parts.append("One slice.")
    if source.mask is not None:
        parts.append(f"Only inside {source.metadata.mask or 'its mask'!r}, all of it together.")
    if info.unit != PIXELS:
        sizes = BY.join(f"{size:.4g}" for size in info.spacing.values())
        parts.append(f"Pixels of {sizes} {info.unit or 'unnamed units'}.")
    if source.exclude_glass:
        parts.append("Glass left out.")
    if source.shading is not None and shown.result.model.fit.encoder.even_illumination:
        parts.append("Uneven illumination was evened out.")
    if source.exposure is not None:
        parts.append(f"Normalised to the model: {source.exposure}.")
    return parts
