"""Each specimen's shares, corrected by answers, and how groups of specimens compare.

The correction is the difference estimator of survey sampling, also known as prediction-powered
inference: the measured area plus the mean of (answer - label) over random points. It is unbiased
for any labels. Its noise is part of the spread between specimens, so a t interval includes it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from .check import Answers
from .tally import shares

Floats = NDArray[np.float64]

LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Field:
    """One image of a specimen."""

    areas: Floats
    """Of each label, in a unit that all of the specimen's images share."""

    answers: Answers | None = None

    expected: float = 0.0
    """The mean number of points that chance gives it."""


def specimen_shares(fields: Sequence[Field], ignored: Sequence[int], *, corrected: bool) -> Floats:
    """The images pooled by area. A corrected share may fall outside 0 to 1, and is not clipped.

    With ignored regions it is a ratio of two corrected areas.
    """
    total = np.sum([field.areas for field in fields], axis=0)
    if not corrected:
        return shares(total, ignored)
    areas = np.array([field.areas.sum() for field in fields])
    counts = np.array([len(field.answers.given) if field.answers else 0 for field in fields])
    # Where chance has left images without points, the others' points stand for them too.
    weights = areas if counts.all() else areas * counts / [field.expected for field in fields]
    errors = np.array([_mean_error(field) for field in fields])
    return shares(total + areas.sum() * weights @ errors / weights.sum(), ignored)


def _mean_error(field: Field) -> Floats:
    answers, k = field.answers, len(field.areas)
    if answers is None or not len(answers.given):
        return np.zeros(k)
    said, labelled = (
        np.bincount(v - 1, answers.weights, k) for v in (answers.given, answers.labels)
    )
    return np.asarray((said - labelled) / answers.weights.sum())


def half_width(variance: float, n: int) -> float:
    """Of the t interval on the mean of ``n`` values with this variance."""
    return float(stats.t.ppf((1 + LEVEL) / 2, n - 1) * np.sqrt(variance / n)) if n > 1 else np.nan


def summary(values: Floats, first: Floats | None) -> dict[str, float]:
    """A group's mean with its interval, and Welch's test of its difference from the first group."""
    (mean, variance), n = _moments(values), len(values)
    half = half_width(variance, n)
    found = {"mean": mean, "low": mean - half, "high": mean + half}
    difference = margin = p = np.nan
    if first is not None:
        (other, spread), m = _moments(first), len(first)
        difference = mean - other
        if min(n, m) > 1 and variance + spread > 0:
            parts = np.array([variance / n, spread / m])
            freedom = parts.sum() ** 2 / (parts**2 / [n - 1, m - 1]).sum()
            margin = stats.t.ppf((1 + LEVEL) / 2, freedom) * np.sqrt(parts.sum())
            moments = mean, variance**0.5, n, other, spread**0.5, m
            p = stats.ttest_ind_from_stats(*moments, equal_var=False).pvalue
    ends = {"difference_low": difference - margin, "difference_high": difference + margin}
    return found | {"difference": difference, **ends, "p": float(p)}


def _moments(values: Floats) -> tuple[float, float]:
    mean = float(values.mean()) if len(values) else np.nan
    if len(values) < 2:
        return mean, np.nan
    # Equal shares differ by rounding, which must not pass for a spread.
    return mean, float(values.var(ddof=1)) if np.ptp(values) > 1e-12 else 0.0
