"""Do the groups of a study differ, and by how much? The unit is the specimen."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from ..._base.errors import InputError
from ..._base.progress import SILENT, Progress
from ..._base.words import plural, some
from ..._image.calibration import conversion, pixel_measure
from ..._measure import groups
from ..._measure.check import Answers
from ..._measure.groups import Field, Floats
from ..._measure.table import Measurement
from ..._model import legend
from ..._model.legend import Legend
from .. import samples
from ..points import answers
from ..results import measuring
from ..run import NOT_LEARNED
from ..store import freshness
from ..store.records import Contents, StudyImage
from ..tables import table

NOT_ADJUSTED = "p is that of Welch's t test, and is not adjusted for several regions or groups."
EACH_IMAGE = (
    "No specimen column was given, so each image counts as one specimen. If several images are of "
    "one animal or sample, the intervals are too narrow."
)
UNCHECKED = "These figures are unchecked, and may be biased by the model's errors."

_USUALLY_WRONG = 0.15  # the share of labels that is taken to be wrong before any are checked
_SWAPPED = 0.3  # of the answers: if so many more agree under another order of regions, say so


@dataclass(frozen=True, eq=False)
class Specimen:
    name: str
    group: str
    images: list[str]
    shares: Floats
    """Of each region, corrected if the comparison is checked."""


@dataclass(eq=False)
class Comparison:
    by: str
    specimen: str | None
    regions: Legend
    groups: list[str]
    specimens: list[Specimen] = field(default_factory=list)
    is_checked: bool = False

    answered: list[Answers] = field(default_factory=list)
    """Those that have corrected it."""

    warnings: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return [*self.warnings, NOT_ADJUSTED]

    @property
    def n_answers(self) -> int:
        return sum(len(one.given) for one in self.answered)

    def values(self, label: int, group: str) -> Floats:
        return np.array([one.shares[label - 1] for one in self.specimens if one.group == group])

    def table(self) -> pd.DataFrame:
        rows = []
        for label, region in enumerate(self.regions, 1):
            first = self.values(label, self.groups[0])
            for index, group in enumerate(self.groups):
                own = self.values(label, group)
                found = groups.summary(own, first if index else None)
                found = dict.fromkeys(found, np.nan) if region.ignored else found
                about = {"label": label, "name": region.name, "group": group, "n": len(own)}
                rows.append(about | found | {"checked": self.is_checked})
        made = pd.DataFrame(rows)
        made.attrs["notes"] = self.notes
        return made

    def precision(self, n_points: int) -> float:
        """The half-width that the widest interval of a mean would have with this many points."""
        widest, count = np.nan, len(self.specimens)
        for label in (k for k, region in enumerate(self.regions, 1) if not region.ignored):
            noise, now = _USUALLY_WRONG, 0.0
            if self.is_checked:
                wrong = sum(
                    np.sum((a.given == label) != (a.labels == label)) for a in self.answered
                )
                noise = float(wrong) / self.n_answers
                now = noise * count / self.n_answers
            for own in (self.values(label, group) for group in self.groups):
                between = max(own.var(ddof=1) - now, 0) if len(own) > 1 else np.nan
                half = groups.half_width(between + noise * count / n_points, len(own))
                widest = np.fmax(widest, half)
        return float(widest)


def compare(
    contents: Contents, by: str, specimen: str | None, progress: Progress = SILENT
) -> Comparison:
    by = samples.titled(contents, by)
    specimen = None if specimen is None else samples.titled(contents, specimen)
    if contents.model is None:
        raise InputError("Groups can only be compared by one model for all images. Fit one first.")
    group_of = samples.column(contents, by)
    made = Comparison(by, specimen, contents.model.legend, list(dict.fromkeys(group_of.values())))
    made.warnings += samples.problems(contents, [by, *filter(None, [specimen])])
    members = _specimens(contents, made, group_of)
    if not members:
        raise InputError(
            " ".join(["No image has both a group and a current result.", *made.warnings])
        )

    fields, unchecked = dict[str, list[Field]](), []
    for name, own in members.items():
        progress(len(fields) / len(members))
        fields[name], is_complete = _fields(contents, name, own)
        unchecked += [] if is_complete else [name]
    made.is_checked = not unchecked
    ignored, empty = legend.ignored_in(made.regions), []
    for name, own in members.items():
        shares = groups.specimen_shares(fields[name], ignored, corrected=made.is_checked)
        if np.isnan(shares).all():
            empty.append(name)
        else:
            made.specimens.append(
                Specimen(name, group_of[own[0].name], [i.name for i in own], shares)
            )
    if empty:
        made.warnings.append(f"Nothing is left to measure in {some(empty, 20)}, which is left out.")
    if made.is_checked:
        made.answered = [f.answers for own in fields.values() for f in own if f.answers]
    images = [image for own in members.values() for image in own]
    made.warnings += _about_check(contents, made, images, unchecked) + _about_groups(made)
    made.warnings += [] if freshness.has_current_model(contents) else [NOT_LEARNED]
    return made


def _specimens(
    contents: Contents, made: Comparison, group_of: dict[str, str]
) -> dict[str, list[StudyImage]]:
    """The images that count, by specimen. All others are named in the warnings."""
    specimen_of = samples.column(contents, made.specimen) if made.specimen else {}
    members, left_out = defaultdict[str, list[StudyImage]](list), defaultdict[str, list[str]](list)
    in_groups = defaultdict[str, set[str]](set)
    for name in sorted((rows := samples.match(contents).rows), key=rows.__getitem__):
        image, own = contents.images[name], specimen_of.get(name) if made.specimen else name
        if name not in group_of or own is None:
            left_out[f"with no {made.by if own else made.specimen} in the sheet"].append(name)
            continue
        in_groups[own].add(group_of[name])
        if freshness.has_current_rows(contents, image):
            members[own].append(image)
        elif image.failure:
            left_out["that failed"].append(name)
        else:
            left_out["whose result is out of date" if image.result else "with no result"].append(
                name
            )
    if shared := [name for name, own in in_groups.items() if len(own) > 1]:
        raise InputError(
            f"The {made.specimen} {some(shared)} is in more than one group. If these are different "
            "specimens, give each a name of its own. Paired designs are not compared here."
        )
    made.warnings += [
        f"Left out: {plural(len(names), 'image')} {why} ({some(names, len(names))})."
        for why, names in left_out.items()
    ]
    return members


def _fields(contents: Contents, name: str, images: list[StudyImage]) -> tuple[list[Field], bool]:
    """A specimen's images, and whether they have been checked in full."""
    found = [table.measurement(contents, image) for image in images]
    pairs = zip(images, found, strict=True)
    pixels = [measuring.measured_pixels(image.result, own) for image, own in pairs if image.result]
    sizes = [pixel_measure(m.image.spacing, m.image.unit, m.image.shape[1]) for m in found]
    width, areas = max(map(len, pixels)), []
    for own, counts, (quantity, size, unit) in zip(found, pixels, sizes, strict=True):
        factor = 1 if unit == sizes[0][2] else conversion(own.image.unit, found[0].image.unit)
        if factor is None or quantity != sizes[0][0] or (factor == 1) != (unit == sizes[0][2]):
            raise InputError(
                f"The images of {name} are measured in {sizes[0][2]} and in {unit}, so they cannot "
                "be pooled by area. Give them all a pixel size."
            )
        power = 3 if quantity == "volume" else 2
        areas.append(np.pad(counts, (0, width - len(counts))) * size * factor**power)

    kept = [index for index, own in enumerate(areas) if own.any()]
    if not kept:
        return [Field(areas[0])], True
    checks = [_Checks.of(contents, images[i], found[i]) for i in kept]
    # An image's own check counts if, with it, every image of the specimen has answers.
    both = [answers.joined([*one.own, *one.of_study]) for one in checks]
    if all(both):
        said, is_complete = both, all(one.own_is_done or one.study_is_done for one in checks)
    else:
        said = [answers.joined(one.of_study) for one in checks]
        is_complete = any(said) and all(one.study_is_done for one in checks)
    parts = zip(kept, said, checks, strict=True)
    return [Field(areas[i], given, one.expected) for i, given, one in parts], is_complete


@dataclass
class _Checks:
    """An image's answers, from its own check and from the study's."""

    own: list[Answers] = field(default_factory=list)
    of_study: list[Answers] = field(default_factory=list)
    own_is_done: bool = False
    study_is_done: bool = False
    """Whether its first points have all been seen. Later ones count as far as they go."""

    expected: float = 0.0

    @classmethod
    def of(cls, contents: Contents, image: StudyImage, found: Measurement) -> _Checks:
        made, regions = cls(), found.model.regions
        assert image.result is not None
        labels = measuring.labels_at_points(image.result, found)
        for points in answers.in_force(contents, image):
            given = answers.labels_of(points, regions)
            judged = answers.judged(points, labels[points.id], regions, found.whole.total)
            if points.is_of_study:
                made.study_is_done = made.study_is_done if made.expected else bool(given.all())
                made.of_study.append(judged)
                made.expected += points.expected
            elif image.rois is None and set(points.strata) == set(
                np.compress(given > 0, points.strata)
            ):
                made.own.append(judged)
                made.own_is_done = bool(given.all())
        return made


def _about_check(
    contents: Contents, made: Comparison, images: list[StudyImage], unchecked: list[str]
) -> list[str]:
    sets = [points for image in images for points in answers.in_force(contents, image)]
    given = [answers.labels_of(points, made.regions) for points in sets if points.is_of_study]
    said, notes = np.concatenate([[], *given]), answers.about_unused(contents)
    if not made.is_checked:
        if not any(answers.labels_of(points, made.regions).any() for points in sets):
            return [f"{UNCHECKED} Check the study.", *notes]
        progress = f" ({np.count_nonzero(said)} of {len(said)} points)" if len(said) else ""
        return [
            f"{UNCHECKED} The check is only partly done{progress}, so it has not been used: "
            f"answers are missing for {some(unchecked)}. Finish it, with more points if need be.",
            *notes,
        ]
    if n_open := np.sum(said == 0):
        notes.append(
            f"{n_open} of the {len(said)} points have no answer yet. The others were used."
        )
    if n_skipped := np.sum(said == answers.SKIPPED):
        notes.append(
            f"{n_skipped} of the points were skipped. If those were the hard ones, a bias remains."
        )
    if (both := answers.joined(made.answered)) is not None:
        confusion = np.zeros((max(both.labels.max(), both.given.max()),) * 2)
        np.add.at(confusion, (both.labels - 1, both.given - 1), 1 / len(both.given))
        if confusion[linear_sum_assignment(-confusion)].sum() - confusion.trace() > _SWAPPED:
            notes.append(
                "The answers agree far better with the labels if regions are swapped. Make sure "
                "that each region's number meant the same when you answered as it does now."
            )
    return notes


def _about_groups(made: Comparison) -> list[str]:
    notes = [] if made.specimen else [EACH_IMAGE]
    counts = {group: len(made.values(1, group)) for group in made.groups}
    for count, text in ((0, "no specimen with a result"), (1, "only one specimen")):
        if few := [repr(group) for group, own in counts.items() if own == count]:
            notes.append(
                f"The group {some(few)} has {text}, so the spread between specimens is not known, "
                "and there is no interval and no p."
            )
    if len(made.groups) == 1:
        notes.append(f"All images have the same {made.by}, so there is no difference to give.")
    return notes
