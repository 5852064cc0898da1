"""Compare the shares of a study's groups. The unit of the comparison is the specimen."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from ..._base.errors import InputError
from ..._base.progress import SILENT, Progress
from ..._base.words import plural, short_list
from ..._image.calibration import conversion, pixel_measure
from ..._measure import groups
from ..._measure.check import Answers
from ..._measure.groups import Field, Floats
from ..._measure.table import Measurement
from ..._model import legend
from ..._model.legend import Legend
from .. import samples
from ..images.teaching import SKIPPED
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
    """One specimen, with the shares of its images pooled by area."""

    name: str
    group: str
    images: list[str]
    shares: Floats
    """Of each region, corrected if the comparison is checked."""


@dataclass(eq=False)
class Comparison:
    """The specimens of each group, from which the table and the figure are made."""

    by: str
    specimen: str | None
    regions: Legend
    groups: list[str]
    specimens: list[Specimen] = field(default_factory=list)
    is_checked: bool = False

    answered: list[Answers] = field(default_factory=list)
    """The answers that have corrected the shares."""

    warnings: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return [*self.warnings, NOT_ADJUSTED]

    @property
    def n_answers(self) -> int:
        return sum(len(part.answered_labels) for part in self.answered)

    def values(self, label: int, group: str) -> Floats:
        """One region's share in each specimen of a group."""
        members = (specimen for specimen in self.specimens if specimen.group == group)
        return np.array([specimen.shares[label - 1] for specimen in members])

    def table(self) -> pd.DataFrame:
        """A row for each region and group. Each group is compared with the first."""
        rows = []
        for label, region in enumerate(self.regions, 1):
            reference = self.values(label, self.groups[0])
            for index, group in enumerate(self.groups):
                shares = self.values(label, group)
                summary = groups.summary(shares, reference if index else None)
                if region.ignored:
                    summary = dict.fromkeys(summary, np.nan)
                heading = {"label": label, "name": region.name, "group": group, "n": len(shares)}
                rows.append(heading | summary | {"checked": self.is_checked})
        frame = pd.DataFrame(rows)
        frame.attrs["notes"] = self.notes
        return frame

    def precision(self, n_points: int) -> float:
        """The half-width of the widest interval of a mean, given this many sample points."""
        widest = np.nan
        n_specimens = len(self.specimens)
        for label, region in enumerate(self.regions, 1):
            if region.ignored:
                continue
            error_rate = _USUALLY_WRONG
            sampling_variance = 0.0  # what the present answers add to the specimens' variance
            if self.is_checked:
                error_rate = self._error_rate(label)
                sampling_variance = error_rate * n_specimens / self.n_answers
            for group in self.groups:
                shares = self.values(label, group)
                between_specimens = np.nan
                if len(shares) > 1:
                    between_specimens = max(shares.var(ddof=1) - sampling_variance, 0)
                variance = between_specimens + error_rate * n_specimens / n_points
                widest = np.fmax(widest, groups.half_width(variance, len(shares)))
        return float(widest)

    def _error_rate(self, label: int) -> float:
        """The part of the answers that disagree with the labels about this region."""
        n_wrong = sum(
            np.sum((part.answered_labels == label) != (part.labels == label))
            for part in self.answered
        )
        return float(n_wrong) / self.n_answers


def compare(
    contents: Contents, by: str, specimen: str | None, progress: Progress = SILENT
) -> Comparison:
    """Compare the groups. ``by`` and ``specimen`` are columns of the sample sheet."""
    by = samples.titled(contents, by)
    titles = [by]
    if specimen is not None:
        specimen = samples.titled(contents, specimen)
    if specimen:
        titles.append(specimen)
    if contents.model is None:
        raise InputError("Groups can only be compared by one model for all images. Fit one first.")
    group_of = samples.column(contents, by)
    group_names = list(dict.fromkeys(group_of.values()))
    comparison = Comparison(by, specimen, contents.model.legend, group_names)
    comparison.warnings += samples.problems(contents, titles)
    images_of = _images_by_specimen(contents, comparison, group_of)
    if not images_of:
        raise InputError(
            " ".join(["No image has both a group and a current result.", *comparison.warnings])
        )

    fields_of: dict[str, list[Field]] = {}
    unchecked = []
    for index, (name, images) in enumerate(images_of.items()):
        progress(index / len(images_of))
        fields_of[name], is_complete = _fields(contents, name, images)
        if not is_complete:
            unchecked.append(name)
    comparison.is_checked = not unchecked
    _add_specimens(comparison, images_of, fields_of, group_of)

    all_images = [image for images in images_of.values() for image in images]
    comparison.warnings += _check_warnings(contents, comparison, all_images, unchecked)
    comparison.warnings += _group_warnings(comparison)
    if not freshness.has_current_model(contents):
        comparison.warnings.append(NOT_LEARNED)
    return comparison


def _add_specimens(
    comparison: Comparison,
    images_of: dict[str, list[StudyImage]],
    fields_of: dict[str, list[Field]],
    group_of: dict[str, str],
) -> None:
    """Give the comparison each specimen's shares, and the answers that have corrected them."""
    ignored = legend.ignored_in(comparison.regions)
    empty = []
    for name, images in images_of.items():
        shares = groups.specimen_shares(fields_of[name], ignored, corrected=comparison.is_checked)
        if np.isnan(shares).all():
            empty.append(name)
        else:
            image_names = [image.name for image in images]
            group = group_of[image_names[0]]
            comparison.specimens.append(Specimen(name, group, image_names, shares))
    if empty:
        comparison.warnings.append(
            f"Nothing is left to measure in {short_list(empty, 20)}, which is left out."
        )
    if comparison.is_checked:
        for fields in fields_of.values():
            comparison.answered += [part.answers for part in fields if part.answers]


def _images_by_specimen(
    contents: Contents, comparison: Comparison, group_of: dict[str, str]
) -> dict[str, list[StudyImage]]:
    """The images that count, by specimen. All others are named in the comparison's warnings."""
    specimen_of = samples.column(contents, comparison.specimen) if comparison.specimen else {}
    images_of = defaultdict[str, list[StudyImage]](list)
    groups_of = defaultdict[str, set[str]](set)
    left_out = defaultdict[str, list[str]](list)
    row_of = samples.match(contents).rows
    for name in sorted(row_of, key=row_of.__getitem__):
        image = contents.images[name]
        specimen = specimen_of.get(name) if comparison.specimen else name
        if name not in group_of or specimen is None:
            empty_column = comparison.by if specimen else comparison.specimen
            left_out[f"with no {empty_column} in the sheet"].append(name)
            continue
        groups_of[specimen].add(group_of[name])
        if freshness.has_current_rows(contents, image):
            images_of[specimen].append(image)
        else:
            left_out[_why_left_out(image)].append(name)
    in_several = [specimen for specimen, names in groups_of.items() if len(names) > 1]
    if in_several:
        raise InputError(
            f"The {comparison.specimen} {short_list(in_several)} is in more than one group. If "
            "these are different specimens, give each a name of its own. Paired designs are not "
            "compared here."
        )
    comparison.warnings += [
        f"Left out: {plural(len(names), 'image')} {why} ({short_list(names, len(names))})."
        for why, names in left_out.items()
    ]
    return images_of


def _why_left_out(image: StudyImage) -> str:
    if image.failure:
        return "that failed"
    if image.result:
        return "whose result is out of date"
    return "with no result"


def _fields(contents: Contents, name: str, images: list[StudyImage]) -> tuple[list[Field], bool]:
    """A `Field` for each image of a specimen, and whether they have been checked in full."""
    measurements = [table.measurement(contents, image) for image in images]
    areas = _areas(name, images, measurements)
    kept = [index for index, image_areas in enumerate(areas) if image_areas.any()]
    if not kept:
        return [Field(areas[0])], True
    checks = [_Checks.of(contents, images[index], measurements[index]) for index in kept]
    usable, is_complete = _usable_answers(checks)
    fields = [
        Field(areas[index], image_answers, check.expected)
        for index, image_answers, check in zip(kept, usable, checks, strict=True)
    ]
    return fields, is_complete


def _areas(name: str, images: list[StudyImage], measurements: list[Measurement]) -> list[Floats]:
    """The area or volume of each label in each image of a specimen, in the first image's unit."""
    pixels = [
        measuring.measured_pixels(image.result, measurement)
        for image, measurement in zip(images, measurements, strict=True)
        if image.result
    ]
    infos = [measurement.image for measurement in measurements]
    measures = [pixel_measure(info.spacing, info.unit, info.shape[1]) for info in infos]
    first_quantity, _, first_unit = measures[0]
    n_labels = max(map(len, pixels))
    areas = []
    for info, counts, (quantity, size, unit) in zip(infos, pixels, measures, strict=True):
        has_same_unit = unit == first_unit
        factor = 1 if has_same_unit else conversion(info.unit, infos[0].unit)
        if factor is None or quantity != first_quantity or (factor == 1) != has_same_unit:
            raise InputError(
                f"The images of {name} are measured in {first_unit} and in {unit}, so they cannot "
                "be pooled by area. Give them all a pixel size."
            )
        power = 3 if quantity == "volume" else 2
        areas.append(np.pad(counts, (0, n_labels - len(counts))) * size * factor**power)
    return areas


def _usable_answers(checks: list[_Checks]) -> tuple[list[Answers | None], bool]:
    """The answers that count for each image of a specimen, and whether they are complete.

    An image's own check counts if, with it, every image of the specimen has answers.
    """
    of_both = [answers.joined([*check.of_image, *check.of_study]) for check in checks]
    if all(of_both):
        return of_both, all(check.image_is_done or check.study_is_done for check in checks)
    of_study = [answers.joined(check.of_study) for check in checks]
    return of_study, any(of_study) and all(check.study_is_done for check in checks)


@dataclass
class _Checks:
    """An image's answers, from its own check and from the study's."""

    of_image: list[Answers] = field(default_factory=list)
    of_study: list[Answers] = field(default_factory=list)
    image_is_done: bool = False
    study_is_done: bool = False
    """Whether the first sample points have all been seen. Later ones count as far as they go."""

    expected: float = 0.0

    @classmethod
    def of(cls, contents: Contents, image: StudyImage, measurement: Measurement) -> _Checks:
        checks = cls()
        regions = measurement.model.regions
        assert image.result is not None
        labels = measuring.labels_at_points(image.result, measurement)
        for sample in answers.in_force(contents, image):
            answered = answers.labels_of(sample, regions)
            judged = answers.judged(sample, labels[sample.id], regions, measurement.whole.total)
            if sample.is_of_study:
                if not checks.expected:
                    checks.study_is_done = bool(answered.all())
                checks.of_study.append(judged)
                checks.expected += sample.expected
            elif image.rois is None:
                answered_strata = set(np.compress(answered > 0, sample.strata))
                if set(sample.strata) == answered_strata:
                    checks.of_image.append(judged)
                    checks.image_is_done = bool(answered.all())
        return checks


def _check_warnings(
    contents: Contents, comparison: Comparison, images: list[StudyImage], unchecked: list[str]
) -> list[str]:
    regions = comparison.regions
    in_force = [sample for image in images for sample in answers.in_force(contents, image)]
    by_sample = [answers.labels_of(sample, regions) for sample in in_force if sample.is_of_study]
    study_answers = np.concatenate([[], *by_sample])
    n_points = len(study_answers)
    warnings = answers.unused_warnings(contents)
    if not comparison.is_checked:
        if not any(answers.labels_of(sample, regions).any() for sample in in_force):
            return [f"{UNCHECKED} Check the study.", *warnings]
        how_far = ""
        if n_points:
            how_far = f" ({np.count_nonzero(study_answers)} of {n_points} sample points)"
        return [
            f"{UNCHECKED} The check is only partly done{how_far}, so it has not been used: "
            f"answers are missing for {short_list(unchecked)}. Finish it, with more sample points "
            "if needed.",
            *warnings,
        ]
    if n_open := np.sum(study_answers == 0):
        warnings.append(
            f"{n_open} of the {n_points} sample points have no answer yet. The others were used."
        )
    if n_skipped := np.sum(study_answers == SKIPPED):
        warnings.append(
            f"{n_skipped} of the sample points were skipped. If those were the hard ones, a bias "
            "remains."
        )
    all_answers = answers.joined(comparison.answered)
    if all_answers is not None and _seem_swapped(all_answers):
        warnings.append(
            "The answers agree far better with the labels if regions are swapped. Make sure "
            "that each region's number meant the same when you answered as it does now."
        )
    return warnings


def _seem_swapped(answered: Answers) -> bool:
    """Whether the answers agree far better with the labels under another order of regions."""
    n_labels = max(answered.labels.max(), answered.answered_labels.max())
    confusion = np.zeros((n_labels, n_labels))
    np.add.at(
        confusion,
        (answered.labels - 1, answered.answered_labels - 1),
        1 / len(answered.answered_labels),
    )
    best_agreement = confusion[linear_sum_assignment(-confusion)].sum()
    return bool(best_agreement - confusion.trace() > _SWAPPED)


def _group_warnings(comparison: Comparison) -> list[str]:
    warnings = [] if comparison.specimen else [EACH_IMAGE]
    sizes = {group: len(comparison.values(1, group)) for group in comparison.groups}
    for count, text in ((0, "no specimen with a result"), (1, "only one specimen")):
        if few := [repr(group) for group, size in sizes.items() if size == count]:
            warnings.append(
                f"The group {short_list(few)} has {text}, so the spread between specimens is not "
                "known, and there is no interval and no p."
            )
    if len(comparison.groups) == 1:
        warnings.append(
            f"All images have the same {comparison.by}, so there is no difference to give."
        )
    return warnings
