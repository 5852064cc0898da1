"""Score a folder of labelled images, beside k-means and a random forest, and draw contact sheets.

    python benchmarks/labelled.py FOLDER
    python benchmarks/labelled.py FOLDER --methods default hints --sets colonies

FOLDER, or each folder in it, is a set: NAME.png, its truth NAME_gt.png (classes 0..K-1, and 255
where unlabelled) and optionally strokes NAME_hints.png (0 unpainted, k + 1 for class k).
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scores import UNLABELLED, jac, proportion_error
from skimage.feature import multiscale_basic_features
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier

import napari_teamseg as teamseg

# What a user reaches with the detail control and the texture switch; the best is taken per set.
SETTINGS = [(2, False), (4, False), (12, True), (24, False), (24, True)]
NEEDS_HINTS = ("hints", "forest")


@dataclass
class Case:
    group: str
    name: str
    image: np.ndarray
    truth: np.ndarray
    hints: np.ndarray | None

    @property
    def k(self):
        return len(np.setdiff1d(self.truth, [UNLABELLED]))


def ours(case, n_regions=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", teamseg.TeamsegWarning)
        return teamseg.segment(case.image, n_regions or case.k, **options).labels


def k_means(case):
    pixels = case.image.reshape(case.truth.size, -1).astype(np.float32)
    some = pixels[np.random.default_rng(0).integers(len(pixels), size=50_000)]
    found = KMeans(case.k, n_init=4, random_state=0).fit(some).predict(pixels)
    return found.reshape(case.truth.shape) + 1


def forest(case):
    """Fifty trees on multiscale features: the approach of ilastik and APOC."""
    image = np.atleast_3d(case.image).astype(np.float32)
    features = multiscale_basic_features(image, sigma_min=1, sigma_max=16, channel_axis=-1)
    painted = case.hints > 0
    trees = RandomForestClassifier(50, random_state=0)
    trees.fit(features[painted], case.hints[painted])
    return trees.predict(features.reshape(painted.size, -1)).reshape(painted.shape)


METHODS = {
    "k-means": k_means,
    "paper": lambda case: ours(case, method="paper"),
    "default": ours,
    "tuned": None,
    "auto-k": lambda case: ours(case, "auto"),
    "forest": forest,
    "hints": lambda case: ours(case, max(case.k, int(case.hints.max())), hints=case.hints),
}


def cases_in(folder):
    for truth in sorted(folder.glob("*_gt.png")):
        name = truth.name.removesuffix("_gt.png")
        strokes = folder / f"{name}_hints.png"
        hints = iio.imread(strokes) if strokes.exists() else None
        yield Case(folder.name, name, iio.imread(folder / f"{name}.png"), iio.imread(truth), hints)


def best_setting(cases):
    """The labels under the one setting with the best mean score on these cases."""
    runs = {
        (radius, texture): [ours(case, radius=radius, texture=texture) for case in cases]
        for radius, texture in SETTINGS
    }
    best = max(runs, key=lambda s: sum(map(jac, (case.truth for case in cases), runs[s])))
    print(f"{cases[0].group}: best with radius={best[0]}, texture={best[1]}", flush=True)
    return runs[best]


def run_set(cases, methods):
    """Labels by method, with None where a method needs strokes that a case lacks."""
    return {
        method: best_setting(cases)
        if method == "tuned"
        else [
            None if method in NEEDS_HINTS and case.hints is None else METHODS[method](case)
            for case in cases
        ]
        for method in methods
    }


def score(cases, found):
    return [
        {
            "set": case.group,
            "image": case.name,
            "method": method,
            "JAC": jac(case.truth, labels),
            "proportion error": proportion_error(case.truth, labels),
            "K within one": abs(len(np.unique(labels)) - case.k) <= 1,
        }
        for method, all_labels in found.items()
        for case, labels in zip(cases, all_labels, strict=True)
        if labels is not None
    ]


def in_truths_colors(truth, labels):
    """The labels renumbered so that each has the class that it overlaps most."""
    known = truth != UNLABELLED
    size = 1 + max(int(truth[known].max()), int(labels.max()))
    overlap = np.bincount(labels[known].astype(int) * size + truth[known], minlength=size**2)
    return linear_sum_assignment(overlap.reshape(size, size), maximize=True)[1][labels]


def contact_sheet(cases, found, path):
    figure = Figure(figsize=(2 * (2 + len(found)), 2.1 * len(cases)), layout="constrained")
    rows = figure.subplots(len(cases), 2 + len(found), squeeze=False)
    colors = {"cmap": "tab10", "vmin": 0, "vmax": 9, "interpolation": "nearest"}
    for index, (case, row) in enumerate(zip(cases, rows, strict=True)):
        row[0].imshow(case.image, cmap="gray")
        row[0].set_title(case.name[:24], fontsize=8)
        row[1].imshow(np.ma.masked_equal(case.truth, UNLABELLED) % 10, **colors)
        row[1].set_title("truth", fontsize=8)
        for axes, (method, all_labels) in zip(row[2:], found.items(), strict=True):
            if (labels := all_labels[index]) is not None:
                axes.imshow(in_truths_colors(case.truth, labels) % 10, **colors)
                axes.set_title(f"{method} {jac(case.truth, labels):.2f}", fontsize=8)
        for axes in row:
            axes.set_axis_off()
    figure.savefig(path, dpi=80)


def markdown(scores, column):
    table = scores.pivot_table(column, "set", "method", sort=False)
    table.loc["mean of sets"] = table.mean()
    lines = [[column, *table.columns], ["---", *["---:"] * table.shape[1]]]
    lines += [[name, *(f"{value:.3f}" for value in row)] for name, row in table.iterrows()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--sets", nargs="+", help="names of the sets to score (default: all)")
    parser.add_argument("--out", type=Path, default=Path("build/labelled"))
    options = parser.parse_args(arguments)

    folders = sorted({truth.parent for truth in options.folder.rglob("*_gt.png")})
    folders = [folder for folder in folders if folder.name in (options.sets or [folder.name])]
    if not folders:
        parser.error(f"no NAME_gt.png was found for those sets under {options.folder}")
    options.out.mkdir(parents=True, exist_ok=True)
    rows = []
    for folder in folders:
        cases = list(cases_in(folder))
        found = run_set(cases, options.methods)
        contact_sheet(cases, found, options.out / f"{folder.name}.png")
        rows += score(cases, found)
    scores = pd.DataFrame(rows)
    scores.to_csv(options.out / "scores.csv", index=False)
    print(markdown(scores, "JAC"), markdown(scores, "proportion error"), sep="\n\n")
    if "auto-k" in options.methods:
        print("", markdown(scores[scores["method"] == "auto-k"], "K within one"), sep="\n")
    print(f"\nScores and contact sheets are in {options.out}")


if __name__ == "__main__":
    main()
