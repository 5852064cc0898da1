"""Score folders of labelled images, with and without strokes, and draw contact sheets.

    python benchmarks/labelled.py FOLDER
    python benchmarks/labelled.py FOLDER --peers --tracks strokes --sets colonies
    python benchmarks/labelled.py FOLDER --pretrained --tracks strokes transfer view

FOLDER, or each folder in it, is a set: NAME.png, its truth NAME_gt.png (classes 0..K-1, and 255
where unlabelled) and strokes NAME_hints.png (0 unpainted, k + 1 for class k). docs/benchmarks.md
defines the scores.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as iio
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from painting import classes_of, with_brush, with_corrections
from peers import Peers, TokenPeer
from scores import (
    UNLABELLED,
    as_classes,
    auc,
    class_jac,
    class_share_error,
    jac,
    merged,
    proportion_error,
)

import napari_teamseg as teamseg

ROUNDS = 4  # of corrections
SETBACK = 0.03  # a round that loses more JAC than this made things worse
SPARE = 4  # regions beyond the true number, for merging
STEADY = 0.03  # the most that a share may move
WRONG, RIGHT = 0.1, 0.05  # share errors above which a warning is due, and below which it is not
COHORT = 6  # images
CHECKS = 50  # of 100 points each, on one result


class Case(NamedTuple):
    name: str
    image: np.ndarray
    truth: np.ndarray
    hints: np.ndarray

    @property
    def k(self):
        return len(classes_of(self.truth))


class Ours:
    def __init__(self, pretrained=False):
        self.pretrained = pretrained
        self.doubt, self.warned = np.nan, False  # of the latest image that a model labelled
        self.judged = []  # for each unpainted image of `transfer`: its share error and its doubt

    def segment(self, image, k, hints=None, seed=0):
        pretrained = self.pretrained and hints is not None
        return teamseg.segment(image, k, hints=hints, seed=seed, pretrained=pretrained).labels

    def alternatives(self, image, k):
        return [result.labels for result in teamseg.alternatives(image, k)]

    def fit(self, images, k, hints=None):
        model = teamseg.fit(images, k, hints=hints, pretrained=self.pretrained and bool(hints))

        def labels(image):
            with warnings.catch_warnings(record=True, action="always") as said:
                result = model.segment(image)
            self.doubt = result._data.doubt.error if result._data.doubt else 0
            self.warned = any(each.category is teamseg.TeamsegWarning for each in said)
            return result.labels

        return labels


# Each track gives its scores, and the labels to show if it has any.


def auto(tool, case):
    labels = tool.segment(case.image, case.k)
    return {"auto": jac(case.truth, labels)}, as_classes([case.truth], [labels])[0]


def button(tool, case):
    if isinstance(tool, Peers):  # k-means needs the number
        return {}, None
    return {"one button": jac(case.truth, tool.segment(case.image, "auto"))}, None


def merge(tool, case):
    found = [merged(case.truth, each) for each in tool.alternatives(case.image, case.k + SPARE)]
    scores = [class_jac(case.truth, labels) for labels in found]
    return {"merged": scores[0], "chosen": max(scores)}, found[np.argmax(scores)]


def steady(tool, case):
    image, k = case.image, case.k
    first = tool.segment(image, k)
    moves = [
        proportion_error(first, tool.segment(image, k, seed=1)),
        proportion_error(np.rot90(first), tool.segment(np.rot90(image), k)),
        proportion_error(first, tool.segment(np.rint(0.9 * image).astype(image.dtype), k)),
        proportion_error(first[8:, 8:], tool.segment(image[8:, 8:], k)),
    ]
    return {"steady": float(max(moves) <= STEADY)}, None


def strokes(tool, case):
    hints, found = case.hints, [tool.segment(case.image, case.k, case.hints)]
    for _ in range(ROUNDS):
        hints = with_corrections(case.truth, found[-1], hints)
        found.append(tool.segment(case.image, case.k, hints))
    scores = [class_jac(case.truth, labels) for labels in found]
    worse, error = np.mean(np.diff(scores) < -SETBACK), class_share_error(case.truth, found[-1])
    named = {"strokes": scores[0], "corrected": scores[-1], "worse": worse, "error": error}
    return named, found[-1]


def brush(tool, case):
    labels = tool.segment(case.image, case.k, with_brush(case.truth))
    return {"brush": class_jac(case.truth, labels)}, labels


def check(tool, case):
    """An observer who knows the truth judges the points of a result with strokes."""
    if isinstance(tool, Peers):
        return {}, None
    known = case.truth != UNLABELLED
    result = teamseg.segment(case.image, case.k, hints=case.hints)
    result.labels[~known] = 0
    real = np.bincount(case.truth[known], minlength=case.k) / known.sum()
    checks = (result.check(seed=seed) for seed in range(CHECKS))
    tables = [each.table(case.truth[tuple(each.points.T)] + 1) for each in checks]
    low, high = (np.array([table[end] for table in tables]) for end in ("low", "high"))
    covered = np.mean((low <= real) & (real <= high))
    return {"covered": covered, "half-width": np.mean(high - low) / 2}, None


def cohort(tool, cases):
    images, truths = [case.image for case in cases], [case.truth for case in cases]
    found = as_classes(truths, list(map(tool.fit(images, cases[0].k), images)))
    return {"cohort": np.mean(list(map(class_jac, truths, found)))}


def taught_model(tool, cases):
    """A model from the strokes on the first half of the images, and the other images."""
    taught, others = cases[: (len(cases) + 1) // 2], cases[(len(cases) + 1) // 2 :]
    model = tool.fit([case.image for case in taught], cases[0].k, [case.hints for case in taught])
    return model, others


def transfer(tool, cases):
    model, others = taught_model(tool, cases)
    rows = []
    for case in others:
        labels = model(case.image)
        error = class_share_error(case.truth, labels)
        rows.append({"transfer": class_jac(case.truth, labels), "t-error": error})
        if isinstance(tool, Ours):
            rows[-1]["silent"] = error > WRONG and not tool.warned
            rows[-1]["needless"] = error < RIGHT and tool.warned
            tool.judged.append((error, tool.doubt))
    return pd.DataFrame(rows).astype(float).mean().to_dict()


def taught(tool, cases):
    """As `transfer`, after rounds of corrections on the painted images."""
    painted, others = cases[: (len(cases) + 1) // 2], cases[(len(cases) + 1) // 2 :]
    for _ in range(ROUNDS - 1):
        model, _ = taught_model(tool, painted + others)
        painted = [
            case._replace(hints=with_corrections(case.truth, model(case.image), case.hints))
            for case in painted
        ]
    model, _ = taught_model(tool, painted + others)
    found = [(case.truth, model(case.image)) for case in others]
    return {
        "taught": np.mean([class_jac(*pair) for pair in found]),
        "taught-error": np.mean([class_share_error(*pair) for pair in found]),
    }


def view(tool, cases):
    model, others = taught_model(tool, cases)

    def largest_move(image):
        whole, (height, width) = model(image), np.array(image.shape[:2]) // 2
        quarters = [np.s_[y : y + height, x : x + width] for y in (0, height) for x in (0, width)]
        moves = (shares(whole[box]) - shares(model(image[box])) for box in quarters)
        return max(np.abs(move).max() for move in moves)

    def shares(labels):
        return np.bincount(labels.ravel(), minlength=cases[0].k + 1) / labels.size

    return {"view": largest_move(cases[0].image), "u-view": largest_move(others[0].image)}


EACH_IMAGE = {
    track.__name__: track for track in (auto, button, merge, steady, strokes, brush, check)
}
EACH_SET = {track.__name__: track for track in (cohort, transfer, taught, view)}


def cases_in(folder, count):
    names = [path.name.removesuffix("_gt.png") for path in sorted(folder.glob("*_gt.png"))]
    return [
        Case(name, *(iio.imread(folder / f"{name}{end}.png") for end in ("", "_gt", "_hints")))
        for name in names[:count]
    ]


def score_set(tool, folder, options):
    rows, shown = [], []
    for case in cases_in(folder, options.images):
        ran = {name: EACH_IMAGE[name](tool, case) for name in options.tracks if name in EACH_IMAGE}
        rows += [scores for scores, _ in ran.values()]
        shown.append((case, {name: each[1] for name, each in ran.items() if each[1] is not None}))
    cases = cases_in(folder, COHORT)
    if len(cases) > 1 and folder.name not in options.no_cohort:
        rows += [EACH_SET[name](tool, cases) for name in options.tracks if name in EACH_SET]
    contact_sheet(shown, options.out / f"{folder.name}.png")
    return pd.DataFrame(rows).mean()


def contact_sheet(shown, path):
    columns = 2 + len(shown[0][1])
    figure = Figure(figsize=(3 * columns, 3 * len(shown)), layout="constrained")
    colors = {"cmap": "tab10", "vmin": 1, "vmax": 10, "interpolation": "nearest"}
    for (case, found), row in zip(
        shown, figure.subplots(len(shown), columns, squeeze=False), strict=True
    ):
        row[0].imshow(case.image, cmap="gray")
        truth = np.ma.masked_equal(case.truth, UNLABELLED) + 1
        for axes, labels in zip(row[1:], [truth, *found.values()], strict=True):
            axes.imshow(labels, **colors)
        for axes, title in zip(row, [case.name[:24], "truth", *found], strict=True):
            axes.set_title(title, fontsize=9)
            axes.set_axis_off()
    figure.savefig(path, dpi=80)


def markdown(table):
    lines = [[table.index.name or "set", *table.columns], ["---", *["---:"] * table.shape[1]]]
    lines += [[name, *(f"{value:.3f}" for value in row)] for name, row in table.iterrows()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines).replace("nan", "")


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, tracks = parser.add_argument, [*EACH_IMAGE, *EACH_SET]
    add("folder", type=Path)
    add("--tracks", nargs="+", choices=tracks, default=tracks)
    add("--sets", nargs="+", help="names of the sets to score (default: all)")
    add("--no-cohort", nargs="+", default=[], help="sets whose classes differ from image to image")
    add("--images", type=int, default=4, help="of each set (default: 4)")
    add("--peers", action="store_true", help="score k-means and a random forest instead")
    add("--pretrained", action="store_true", help="with strokes; with --peers, its features alone")
    add("--out", type=Path, default=Path("build/labelled"))
    options = parser.parse_args(arguments)

    folders = sorted({truth.parent for truth in options.folder.rglob("*_gt.png")})
    folders = [folder for folder in folders if folder.name in (options.sets or [folder.name])]
    if not folders:
        parser.error(f"no NAME_gt.png was found for those sets under {options.folder}")
    options.out.mkdir(parents=True, exist_ok=True)
    peer = TokenPeer if options.pretrained else Peers
    tool = peer() if options.peers else Ours(options.pretrained)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", teamseg.TeamsegWarning)
        table = pd.DataFrame({f.name: score_set(tool, f, options) for f in folders}).T
    table.to_csv(options.out / "scores.csv", index_label="set")
    table.loc["mean of sets"] = table.mean()
    print(f"{markdown(table)}\n\nScores and contact sheets are in {options.out}")
    if not options.peers and tool.judged:
        judged = pd.DataFrame(tool.judged, columns=["error", "doubt"])
        judged.to_csv(options.out / "doubts.csv", index=False)
        found = auc(judged["doubt"], judged["error"] > WRONG)
        print(f"AUC of the doubt for an error over {WRONG}, on {len(judged)} images: {found:.3f}")


if __name__ == "__main__":
    main()
