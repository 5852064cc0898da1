"""The two methods that the paper compares itself with, for grey images of 256 levels."""

import numpy as np
from synthetic import region_counts

import napari_teamseg as teamseg

LEVELS = 256
# EM stops as MATLAB's fitgmdist does by default; the paper ran in MATLAB and names no settings.
EM_STEPS, EM_TOLERANCE = 100, 1e-6
# The alternation has settled once fewer pixels than this change; a few starts wander for long.
SETTLED, MOST_ROUNDS = 1e-3, 20


def em_gmm(image, n_regions, seed):
    """Histograms and proportions of a Gaussian mixture, fitted by EM to the grey levels.

    Pixels of one level are alike to EM, so it runs on their histogram. It starts by k-means++.
    """
    rng = np.random.default_rng(seed)
    levels = np.arange(LEVELS)
    share = np.bincount(image.ravel(), minlength=LEVELS) / image.size
    means = rng.choice(LEVELS, 1, p=share)
    for _ in range(n_regions - 1):
        chance = share * np.min((levels - means[:, np.newaxis]) ** 2, axis=0)
        means = np.append(means, rng.choice(LEVELS, p=chance / chance.sum()))
    variances = np.full(n_regions, share @ (levels - share @ levels) ** 2)
    proportions = np.full(n_regions, 1 / n_regions)
    likelihood = -np.inf
    for _ in range(EM_STEPS):
        joint = proportions[:, np.newaxis] * _densities(means, variances)
        weights = share * joint / joint.sum(axis=0)
        proportions = weights.sum(axis=1)
        means = weights @ levels / proportions
        spread = (weights * (levels - means[:, np.newaxis]) ** 2).sum(axis=1) / proportions
        variances = np.maximum(spread, 1 / 12)  # the variance of rounding to a level
        before, likelihood = likelihood, share @ np.log(joint.sum(axis=0))
        if likelihood - before < EM_TOLERANCE * abs(likelihood):
            break
    densities = _densities(means, variances)
    return densities / densities.sum(axis=1, keepdims=True), proportions


def alternate(image, n_regions, smoothness):
    """ALT: take histograms from the labels and labels from a cut, until they settle.

    The paper does not say how it starts; here, from equal sectors about the image's centre.
    Returns histograms, proportions and labels 1..K.
    """
    y, x = np.indices(image.shape) - (np.array(image.shape)[:, None, None] - 1) / 2
    turn = np.arctan2(y, x) / (2 * np.pi) % 1
    labels = 1 + (turn * n_regions).astype(np.uint8)
    for _ in range(MOST_ROUNDS):
        counts = region_counts(image, labels - 1, n_regions, LEVELS) + 1  # no colour is impossible
        histograms = counts / counts.sum(axis=1, keepdims=True)
        before, labels = labels, teamseg.graph_cut(image, histograms, smoothness)
        if np.mean(labels != before) < SETTLED:
            break
    return histograms, np.bincount(labels.ravel() - 1, minlength=n_regions) / labels.size, labels


def _densities(means, variances):
    exponent = (np.arange(LEVELS) - means[:, np.newaxis]) ** 2 / (2 * variances[:, np.newaxis])
    return np.exp(-exponent) / np.sqrt(2 * np.pi * variances[:, np.newaxis]) + 1e-300
