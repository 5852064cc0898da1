"""Name, colour, ignore, add and merge a study's regions. The model and all results follow."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from .._base.errors import InputError
from .._base.limits import MAX_REGIONS
from .._core.options import Auto
from .._model import legend
from .._model.colors import distinct_colors
from .._model.legend import Legend
from . import drawings
from .data import StudyData
from .records import Contents

MOST_UNDONE = 20


def edit(study: StudyData, new: Legend) -> None:
    """Take these names, colours, ticks and merges."""
    study.update(
        lambda now: replace(now, regions=new, model=now.model and now.model.following(new))
    )


def is_in_use(contents: Contents) -> bool:
    """Whether anything rests on the regions, so that a new fit should keep them."""
    usual = map(tuple, distinct_colors(len(contents.regions)).tolist())
    return (
        contents.has_work
        or bool(contents.painted)
        or any(
            legend.is_named(one) or one.ignored or len(one.ids) > 1 or one.color != color
            for one, color in zip(contents.regions, usual, strict=True)
        )
    )


def painted_labels(contents: Contents) -> set[int]:
    strokes = (image.strokes for image in contents.images.values())
    found = (drawings.heirs(drawn, contents.regions).tolist() for drawn in strokes if drawn)
    return {label for labels in found for label in labels if label}


def ask_for(study: StudyData, asked: int | Auto) -> None:
    """Add regions, or drop those that the model lacks as far as no work has gone into them."""
    contents = study.contents
    regions, found = list(contents.regions), contents.model.n_regions if contents.model else 0
    count = found if asked == "auto" else max(asked - contents.fit.n_merged, found, 1)
    while len(regions) < count:
        regions.append(legend.new_region(regions))
    count = max([count, *painted_labels(contents)])
    while len(regions) > count and not legend.is_named(regions[-1]):
        regions.pop()
    if len(regions) != len(contents.regions):
        edit(study, tuple(regions))


def to_fit(contents: Contents, asked: int | Auto) -> tuple[int | Auto, int]:
    """How many regions a dock finds when it asks for this many, and how many of them to merge."""
    fit, rows, painted = contents.fit, len(contents.regions), bool(contents.painted)
    spare = fit.n_spare if painted else fit.n_merged
    if asked == "auto":  # strokes must not take rows from under the brush
        return (min(rows + spare, MAX_REGIONS) if painted and rows else "auto"), spare
    wanted = max(min(rows, asked), asked - fit.n_merged)
    return min(asked, wanted + spare), min(asked - wanted, spare)


def merge(study: StudyData, labels: Collection[int]) -> None:
    """Make one region of several."""
    before = study.contents
    new, fit = legend.merged(before.regions, labels), before.fit
    spare = len(labels) - max(len(painted_labels(before) & set(labels)), 1)
    fit = replace(fit, n_merged=fit.n_merged + len(labels) - 1, n_spare=fit.n_spare + spare)
    study.merges = [*study.merges, replace(before, images={})][-MOST_UNDONE:]
    study.set(regions=new, fit=fit, model=before.model and before.model.following(new))


def undo_merge(study: StudyData) -> None:
    """Part the regions of the last merge, and go back to the model of that time."""
    if not study.merges:
        raise InputError("There is no merge to undo.")
    before, now = study.merges.pop(), study.contents.regions
    heirs = legend.lookup(before.regions, now)[1 : len(before.regions) + 1].tolist()
    old = [
        now[heir - 1] if heir and heirs.count(heir) == 1 else region
        for region, heir in zip(before.regions, heirs, strict=True)
    ]
    added = (region for label, region in enumerate(now, 1) if label not in heirs)
    new = legend.renumbered([*old, *added])
    study.set(regions=new, fit=before.fit, model=before.model and before.model.following(new))
