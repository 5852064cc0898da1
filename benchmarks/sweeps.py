"""The paper's sweeps over slices, noise, size and colours, each as a plot and its numbers."""

from itertools import product

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from synthetic import MASKS
from trials import Trial, run_all

SLICES = (1, 2, 4, 8, 16, 32, 64, 86, 128, 192, 256)
SIGMAS = (8, 16, 32, 48, 64, 80, 96, 112, 128)
SIZES = (50, 100, 200, 300, 400, 500)
COLORS = (100, 200, 400, 600, 800, 1000)  # the paper goes on to 1200; the package stops at 1024
PROCESSES = {"gmm60": "GMM, sigma 60", "rand": "RAND"}


def slices(seeds, folder, workers):
    trials = [
        Trial("team", process, mask, seed, folder, n_slices=n)
        for seed, process, mask, n in product(seeds, PROCESSES, MASKS, SLICES)
    ]
    rows = run_all(trials, workers, "slices")
    figure = _curves(rows, "n_slices", "process", PROCESSES, ("D_B", "seconds"))
    figure.suptitle("TEAM with more and more slices of gamma (the default is 86)")
    figure.supxlabel("slices")
    return rows, figure


def noise(seeds, folder, workers):
    methods = {"team+cut": "TEAM", "em": "EM-GMM"}
    trials = [
        Trial(method, f"gmm{sigma}", mask, seed, folder)
        for seed, method, mask, sigma in product(seeds, methods, MASKS, SIGMAS)
    ]
    rows = run_all(trials, workers, "noise")
    rows["sigma"] = rows["process"].str.removeprefix("gmm").astype(int)
    figure = _curves(rows, "sigma", "method", methods, ("D_B", "JAC"))
    figure.suptitle("GMM images with more and more noise, cut at smoothness 1")
    figure.supxlabel("sigma")
    return rows, figure


def size(seeds, folder, workers):
    trials = [
        Trial("team", process, mask, seed, folder, side, n_colors)
        for seed, process, mask, side, n_colors in product(seeds, PROCESSES, MASKS, SIZES, COLORS)
    ]
    rows = run_all(trials, workers, "size and colours")
    figure = Figure(figsize=(16, 6), layout="constrained")
    grid = figure.subplots(len(PROCESSES), len(MASKS) + 1, sharex=True, sharey=True)
    distances = LogNorm(rows["D_B"].min(), rows["D_B"].max())
    for axes, (process, name) in zip(grid, PROCESSES.items(), strict=True):
        own = rows[rows["process"] == process]
        for axis, mask in zip(axes[:-1], MASKS, strict=True):
            shown = _heat_map(axis, own[own["mask"] == mask], "D_B", norm=distances)
            axis.set_title(f"{name}, GT{mask}")
        figure.colorbar(shown, ax=axes[-2], label="D_B")
        shown = _heat_map(axes[-1], own, "seconds", cmap="magma")
        axes[-1].set_title(f"{name}, all masks")
        figure.colorbar(shown, ax=axes[-1], label="seconds")
    figure.suptitle("TEAM on images of different size and number of colours")
    figure.supxlabel("side, in pixels")
    figure.supylabel("colours")
    return rows, figure


def _curves(rows, x, by, names, scores):
    """A row of panels for each score, a column for each mask, a line for each of ``names``."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    grid = figure.subplots(len(scores), len(MASKS), sharex=True, sharey="row")
    for axes, score in zip(grid, scores, strict=True):
        for (axis, mask), (key, name) in product(zip(axes, MASKS, strict=True), names.items()):
            line = _average(rows[(rows["mask"] == mask) & (rows[by] == key)], x, score)
            axis.plot(line.index, line.to_numpy(), ".-", label=name)
            axis.set(title=f"GT{mask}", yscale="log" if score == "D_B" else "linear")
        axes[0].set_ylabel(score)
    grid[0, 0].legend()
    return figure


def _heat_map(axis, rows, score, **style):
    cells = _average(rows, ["n_colors", "size"], score).unstack()
    axis.set_xticks(np.arange(len(cells.columns)), cells.columns)
    axis.set_yticks(np.arange(len(cells.index)), cells.index)
    return axis.imshow(cells.to_numpy(), origin="lower", aspect="auto", **style)


def _average(rows, by, score):
    """Times take the median, which a moment of other load on the machine does not move."""
    return rows.groupby(by)[score].agg("median" if score == "seconds" else "mean")
