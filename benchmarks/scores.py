"""Scores of a segmentation against the truth, as the paper defines them.

A truth image holds classes 0..K-1, and 255 where it is unlabelled. Found labels may be any
integers: each class is compared with its best one-to-one match.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

UNLABELLED = 255


def jac(truth, labels):
    """The mean Jaccard index of the true classes (JAC); a class with no match scores 0."""
    table, _ = _contingency(truth, labels)
    index = _jaccard(table)
    return float(index[linear_sum_assignment(index, maximize=True)].sum() / len(table))


def proportion_error(truth, labels, estimated=None):
    """The largest difference between a class's share of the labelled pixels and its match's.

    The match's share is measured on ``labels``, or else is ``estimated[label - 1]``. A class or
    region with no match counts with its whole share.
    """
    true, found = matched_proportions(truth, labels, estimated)
    return float(np.abs(true - found).max())


def matched_proportions(truth, labels, estimated=None):
    """True and found shares, side by side in the order of JAC's matching."""
    table, values = _contingency(truth, labels)
    if estimated is None:
        found = table.sum(axis=0) / table.sum()
    else:  # a region may have an estimated share and yet no pixels
        spread = np.zeros((len(table), len(estimated)))
        spread[:, values[values > 0] - 1] = table[:, values > 0]
        table, found = spread, np.asarray(estimated)
    size = max(table.shape)
    square = np.zeros((size, size))
    square[: table.shape[0], : table.shape[1]] = table
    _, order = linear_sum_assignment(_jaccard(square), maximize=True)
    return square.sum(axis=1) / square.sum(), np.pad(found, (0, size - len(found)))[order]


def class_jac(truth, labels):
    """JAC where label k + 1 is meant to be class k, with no matching."""
    table = _square(truth, labels)
    return float(_jaccard(table).diagonal()[table.any(axis=1)].mean())


def class_share_error(truth, labels):
    """The worst class's error of share, likewise."""
    table = _square(truth, labels)
    return float(np.abs(table.sum(axis=0) - table.sum(axis=1)).max() / table.sum())


def merged(truth, labels):
    """The labels with each region given to its commonest class, as a user would merge them."""
    return _square(truth, labels).argmax(axis=0)[labels - 1] + 1


def as_classes(truths, found):
    """Several images' labels, renumbered by the one matching that suits them all best."""
    table = sum(map(_square, truths, found))
    numbers = linear_sum_assignment(_jaccard(table).T, maximize=True)[1] + 1
    return [numbers[labels - 1] for labels in found]


def _square(truth, labels, size=32):
    known = truth != UNLABELLED
    cells = truth[known].astype(int) * size + labels[known] - 1
    return np.bincount(cells, minlength=size * size).reshape(size, size)


def bhattacharyya(p, q):
    """The distance d_B between distributions along the last axis."""
    return np.abs(np.log(np.maximum(np.sqrt(p * q).sum(axis=-1), np.finfo(float).tiny)))


def histogram_distance(true, found):
    """The mean d_B of the true histograms to their best matches (D_B), and those matches."""
    distances = bhattacharyya(true[:, np.newaxis], found)
    rows, order = linear_sum_assignment(distances)
    return float(distances[rows, order].mean()), order


def _contingency(truth, labels):
    """Pixels in each true class (rows) and found label (columns), and the labels' values."""
    truth, labels = np.asarray(truth), np.asarray(labels)
    if truth.shape != labels.shape:
        raise ValueError(f"The truth has shape {truth.shape}, but the labels {labels.shape}.")
    known = truth != UNLABELLED
    classes, rows = np.unique(truth[known], return_inverse=True)
    values, columns = np.unique(labels[known], return_inverse=True)
    table = np.bincount(rows * len(values) + columns, minlength=len(classes) * len(values))
    return table.reshape(len(classes), len(values)), values.astype(int)


def _jaccard(table):
    union = table.sum(axis=1, keepdims=True) + table.sum(axis=0) - table
    return table / np.maximum(union, 1)


def auc(values, positive):
    """The chance that a positive case has a higher value than a negative one; a tie counts half."""
    values, positive = np.asarray(values), np.asarray(positive, bool)
    signs = np.sign(values[positive][:, None] - values[~positive])
    return (signs.mean() + 1) / 2 if signs.size else np.nan
