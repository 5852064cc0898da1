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
"""The confidence level of an interval."""


@dataclass(frozen=True, eq=False)
class Field:
    """One image of a specimen."""

    areas: Floats
    """The area of each label, in a unit that all of the specimen's images share."""

    answers: Answers | None = None

    expected: float = 0.0
    """The number of sample points that the image gets on average."""


def specimen_shares(fields: Sequence[Field], ignored: Sequence[int], *, corrected: bool) -> Floats:
    """Compute a specimen's shares, pooling its images by area.

    A corrected share may fall outside 0 to 1, and is not clipped. With ignored regions it is a
    ratio of two corrected areas.
    """
    total = np.sum([field.areas for field in fields], axis=0)
    if not corrected:
        return shares(total, ignored)
    areas = np.array([field.areas.sum() for field in fields])
    counts = np.array(
        [len(field.answers.answered_labels) if field.answers else 0 for field in fields]
    )
    weights = areas
    if not counts.all():
        # Chance has left some images without points, so the others' points stand for them too.
        weights = areas * counts / [field.expected for field in fields]
    errors = np.array([_mean_error(field) for field in fields])
    correction = areas.sum() * weights @ errors / weights.sum()
    return shares(total + correction, ignored)


def _mean_error(field: Field) -> Floats:
    """For each region, its share of the weighted answers minus its share of the points' labels."""
    answers = field.answers
    n_regions = len(field.areas)
    if answers is None or not len(answers.answered_labels):
        return np.zeros(n_regions)
    answered = np.bincount(answers.answered_labels - 1, answers.weights, n_regions)
    labelled = np.bincount(answers.labels - 1, answers.weights, n_regions)
    return np.asarray((answered - labelled) / answers.weights.sum())


def half_width(variance: float, n: int) -> float:
    """Half the width of the t interval on the mean of ``n`` values with this variance."""
    if n > 1:
        return float(stats.t.ppf((1 + LEVEL) / 2, n - 1) * np.sqrt(variance / n))
    return np.nan


def summary(values: Floats, first: Floats | None) -> dict[str, float]:
    """A group's mean with its interval, and Welch's test of its difference from the first group."""
    mean, variance = _mean_and_variance(values)
    margin = half_width(variance, len(values))
    difference = difference_margin = p_value = np.nan
    if first is not None:
        difference, difference_margin, p_value = _welch_test(values, first)
    return {
        "mean": mean,
        "low": mean - margin,
        "high": mean + margin,
        "difference": difference,
        "difference_low": difference - difference_margin,
        "difference_high": difference + difference_margin,
        "p": p_value,
    }


def _welch_test(values: Floats, first: Floats) -> tuple[float, float, float]:
    """Return the difference of two groups' means, half the width of its interval, and the p-value.

    The last two are NaN if a group has fewer than two values, or if neither group varies.
    """
    mean, variance = _mean_and_variance(values)
    first_mean, first_variance = _mean_and_variance(first)
    n = len(values)
    first_n = len(first)
    difference = mean - first_mean
    can_test = min(n, first_n) > 1 and variance + first_variance > 0
    if not can_test:
        return difference, np.nan, np.nan

    squared_errors = np.array([variance / n, first_variance / first_n])
    # The Welch-Satterthwaite equation.
    freedom = squared_errors.sum() ** 2 / (squared_errors**2 / [n - 1, first_n - 1]).sum()
    margin = stats.t.ppf((1 + LEVEL) / 2, freedom) * np.sqrt(squared_errors.sum())
    test = stats.ttest_ind_from_stats(
        mean, variance**0.5, n, first_mean, first_variance**0.5, first_n, equal_var=False
    )
    return difference, margin, float(test.pvalue)


def _mean_and_variance(values: Floats) -> tuple[float, float]:
    """The mean and the sample variance. Each is NaN if there are too few values for it."""
    if not len(values):
        return np.nan, np.nan
    mean = float(values.mean())
    if len(values) < 2:
        return mean, np.nan
    if np.ptp(values) > 1e-12:
        return mean, float(values.var(ddof=1))
    # Equal shares differ by rounding, which must not pass for a spread.
    return mean, 0.0
