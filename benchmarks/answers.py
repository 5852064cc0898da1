"""Plot the error of the shares against the number of answers, with no strokes at all.

    python benchmarks/answers.py FOLDER --no-cohort colon-mosaics outex prague steel-sem
    python benchmarks/answers.py FOLDER --crops 100 --sets glas nuclei-he

FOLDER is as for labelled.py. The answers are simulated: each is the true class at its pixel.
With --crops, the study is that many crops of the set's images, and has fewer answers than images.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pandas as pd
from labelled import COHORT, cases_in, markdown
from matplotlib.figure import Figure
from scores import UNLABELLED, class_jac, class_share_error
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier

import napari_teamseg as teamseg

PER_IMAGE = (5, 10, 20, 40)  # answers so far, at each measurement
PER_CROP = (0.25, 0.5, 0.9)
CROP_SIDE = 128
FOREST_STEP = 3  # the forest labels every third row and column, which is plenty for a share


class Cohort:
    """Images with their truth, as the files of a study."""

    def __init__(self, images, truths, folder):
        self.names = [f"{index:03}.png" for index in range(len(images))]
        self.images = dict(zip(self.names, images, strict=True))
        self.truths = dict(zip(self.names, truths, strict=True))
        self.k = max(int(truth[truth != UNLABELLED].max(initial=0)) for truth in truths) + 1
        self.folder = folder
        for name, image in self.images.items():
            iio.imwrite(folder / name, image)

    def answered(self, points):
        classes = np.array([self.truths[p.image][p.y, p.x] for p in points.itertuples()], int)
        return points.assign(answer=np.where(classes == UNLABELLED, -1, classes + 1))

    def random_points(self, count, n_before, rng):
        """Each image in turn, in an order that is the same in every call."""
        order = np.random.default_rng(0).permutation(self.names)
        names = [order[(n_before + index) % len(order)] for index in range(count)]
        rows = [(name, *map(rng.integers, self.truths[name].shape)) for name in names]
        return pd.DataFrame(rows, columns=["image", "y", "x"])

    def scores(self, labels, step=1):
        truths = (truth[::step, ::step] for truth in self.truths.values())
        pairs = [pair for pair in zip(truths, labels, strict=True) if (pair[0] != UNLABELLED).any()]
        return {
            "error": np.mean([class_share_error(*pair) for pair in pairs]),
            "jac": np.mean([class_jac(*pair) for pair in pairs]),
        }


def taught(cohort, counts, is_chosen):
    """Yield the answers so far and the scores, each time there are that many answers."""
    study = teamseg.Study(cohort.folder / f"study {is_chosen}", cohort.folder)
    study.names = [f"class {index}" for index in range(cohort.k)]
    rng = np.random.default_rng(0)
    n_asked = 0
    for count in counts:
        while n_asked < count:
            if is_chosen:
                most = max(counts[0], n_asked) // 2  # so that it learns between the rounds
                points = study.ask(min(count - n_asked, most))
            else:
                points = cohort.random_points(count - n_asked, n_asked, rng)
            study.teach(cohort.answered(points))
            n_asked += len(points)
        study.fit(cohort.k)
        study.run()
        yield study.taught(), cohort.scores(study.result(name).labels for name in cohort.names)


class Forest:
    """The peer of labelled.py, trained on the 3 x 3 pixels at each answer."""

    def __init__(self, cohort):
        self.cohort = cohort
        self.features = {
            name: multiscale_basic_features(
                np.atleast_3d(image).astype(np.float32), sigma_min=1, sigma_max=16, channel_axis=2
            )
            for name, image in cohort.images.items()
        }

    def scores(self, answers):
        rows = []
        labels = []
        for point in answers[answers["answer"] > 0].itertuples():
            box = np.s_[max(point.y - 1, 0) : point.y + 2, max(point.x - 1, 0) : point.x + 2]
            rows.append(np.concatenate(self.features[point.image][box]))
            labels += [point.answer] * len(rows[-1])
        forest = RandomForestClassifier(50, random_state=0).fit(np.vstack(rows), labels)
        grids = (features[::FOREST_STEP, ::FOREST_STEP] for features in self.features.values())
        found = (forest.predict(np.concatenate(grid)).reshape(grid.shape[:2]) for grid in grids)
        return self.cohort.scores(found, FOREST_STEP)


def cropped(cases, count):
    rng = np.random.default_rng(0)
    images = []
    truths = []
    for index in range(count):
        case = cases[index % len(cases)]
        y, x = (rng.integers(side - CROP_SIDE + 1) for side in case.truth.shape)
        images.append(case.image[y : y + CROP_SIDE, x : x + CROP_SIDE])
        truths.append(case.truth[y : y + CROP_SIDE, x : x + CROP_SIDE])
    return images, truths


def score_set(folder, n_crops):
    cases = cases_in(folder, COHORT)
    images, truths = [case.image for case in cases], [case.truth for case in cases]
    if n_crops:
        images, truths = cropped(cases, n_crops)
    amounts = PER_CROP if n_crops else PER_IMAGE
    counts = [round(amount * len(images)) for amount in amounts]
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        cohort = Cohort(images, truths, Path(scratch))
        forest = Forest(cohort)
        for points in ("chosen", "random"):
            rounds = taught(cohort, counts, is_chosen=points == "chosen")
            for amount, (answers, scores) in zip(amounts, rounds, strict=True):
                row = {"set": folder.name, "answers an image": amount}
                rows.append(row | {"method": f"{points} points"} | scores)
                rows.append(row | {"method": f"forest, {points} points"} | forest.scores(answers))
    return rows


def plot(errors, path):
    """``errors`` has a row for each method, and a column for each number of answers."""
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    for method, row in errors.iterrows():
        color = "#0072b2" if "chosen" in method else "#d55e00"
        axes.plot(
            row.index, 100 * row, "o--" if "forest" in method else "o-", c=color, label=method
        )
    axes.set(xlabel="Simulated answers for each image", xticks=errors.columns, ylim=(0, None))
    axes.set_ylabel("Share error (percentage points)")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=120)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", help="names of the sets to score (default: all)")
    parser.add_argument("--no-cohort", nargs="+", default=[], help="sets to leave out")
    parser.add_argument("--crops", type=int, default=0, help="how many crops make the study")
    parser.add_argument("--out", type=Path, default=Path("build/answers"))
    options = parser.parse_args(arguments)

    folders = sorted({truth.parent for truth in options.folder.rglob("*_gt.png")})
    wanted = set(options.sets or [folder.name for folder in folders]) - set(options.no_cohort)
    if not wanted & {folder.name for folder in folders}:
        parser.error(f"no NAME_gt.png was found for those sets under {options.folder}")
    with warnings.catch_warnings(action="ignore", category=teamseg.TeamsegWarning):
        parts = [score_set(folder, options.crops) for folder in folders if folder.name in wanted]
    table = pd.DataFrame([row for rows in parts for row in rows])
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "scores.csv", index=False)
    errors = table.pivot_table("error", "method", "answers an image")
    plot(errors, options.out / "errors.png")
    print(f"{markdown(errors.rename(columns=str))}\n\nScores and the plot are in {options.out}")


if __name__ == "__main__":
    main()
