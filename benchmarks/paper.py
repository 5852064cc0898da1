"""Reproduce the paper's Table 1, beside its published figures, and its sweeps as plots.

    python benchmarks/paper.py --masks FOLDER     # everything, on the author's gt1..4.png
    python benchmarks/paper.py --parts paper default --seeds 5

The exit status is 1 if a target is missed.
"""

import argparse
import os
import sys
from itertools import product
from pathlib import Path

import numpy as np
import sweeps
from synthetic import MASKS, PROCESSES
from trials import Trial, run_all

CELLS = list(product(PROCESSES, MASKS))

# The rows of the table: each part's methods, their titles and their scores.
TABLE = {
    "paper": [("paper", 'method="paper"', ("D_B", "d_B(w)", "JAC"))],
    "default": [("default", "default, K given", ("JAC", "w error"))],
    "auto": [("auto", "default, automatic K", ("exact K", "JAC"))],
    "em": [("em", "EM-GMM", ("D_B", "d_B(w)", "JAC"))],
    "alt": [(f"alt{n}", f"ALT, lambda {n}", ("D_B", "JAC")) for n in (1, 2, 5)],
}
SWEEPS = {"slices": sweeps.slices, "noise": sweeps.noise, "size": sweeps.size}

# Table 1 of the paper in thousandths, in the order of CELLS.
PUBLISHED = {
    ("paper", "D_B"): (2, 2, 3, 5, 2, 2, 13, 80, 3, 2, 6, 18),
    ("paper", "d_B(w)"): (0, 40, 15, 84, 7, 38, 17, 227, 34, 31, 30, 87),
    ("paper", "JAC"): (1000, 995, 988, 989, 995, 992, 978, 472, 988, 988, 984, 906),
    ("em", "D_B"): (20, 32, 76, 131, 115, 69, 110, 193, 285, 448, 514, 557),
    ("em", "d_B(w)"): (43, 44, 42, 43, 49, 63, 42, 42, 80, 54, 48, 47),
    ("em", "JAC"): (1000, 971, 827, 618, 849, 809, 568, 351, 333, 210, 155, 120),
    ("alt1", "D_B"): (3, 61, 16, 28, 1, 13, 12, 50, 4, 1, 5, 7),
    ("alt1", "JAC"): (1000, 906, 968, 922, 992, 956, 914, 624, 929, 978, 930, 906),
    ("alt2", "D_B"): (3, 2, 3, 4, 1, 1, 1, 46, 1, 0, 0, 3),
    ("alt2", "JAC"): (1000, 996, 990, 992, 992, 994, 995, 592, 988, 990, 995, 963),
    ("alt5", "D_B"): (3, 2, 4, 20, 1, 1, 1, 45, 36, 1, 0, 14),
    ("alt5", "JAC"): (1000, 996, 990, 971, 992, 994, 992, 597, 849, 990, 991, 875),
}

# How far method="paper" may be from the published JAC. Single GT4 RAND images vary the most.
TOLERANCE = np.array([0.06 if cell == ("rand", 4) else 0.02 for cell in CELLS])
DEFAULT_JAC, DEFAULT_W_ERROR, EXACT_K = 0.98, 0.02, 0.95


def main(arguments=None):
    options = _parse(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    met = True
    if parts := [part for part in TABLE if part in options.parts]:
        met = _table(parts, options)
    for name in (name for name in SWEEPS if name in options.parts):
        rows, figure = SWEEPS[name](range(options.sweep_seeds), options.masks, options.workers)
        rows.drop(columns="folder").to_csv(options.out / f"{name}.csv", index=False)
        figure.savefig(options.out / f"{name}.png", dpi=100)
        print(f"Wrote {options.out / name}.png", flush=True)
    return 0 if met else 1


def _parse(arguments):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = [*TABLE, *SWEEPS]
    add = parser.add_argument
    add("--masks", type=Path, help="folder with the author's gt1..4.png (default: generate masks)")
    add("--parts", nargs="+", choices=parts, default=parts, help="what to run (default: all)")
    add("--seeds", type=int, default=50, help="images for each cell of the table (default: 50)")
    add("--sweep-seeds", type=int, default=10, help="images for each plotted point (default: 10)")
    add("--workers", type=int, default=os.cpu_count(), help="processes (default: one a core)")
    add("--out", type=Path, default=Path("build/paper"), help="folder for plots and CSV files")
    options = parser.parse_args(arguments)
    if min(options.seeds, options.sweep_seeds, options.workers) < 1:
        parser.error("--seeds, --sweep-seeds and --workers must be at least 1")
    if options.masks and not all((options.masks / f"gt{n}.png").is_file() for n in MASKS):
        parser.error(f"{options.masks} does not hold gt1.png to gt4.png")
    return options


def _table(parts, options):
    """Print the table as Markdown, then the targets; return whether all of those are met."""
    masks = "the author's masks" if options.masks else "generated masks, unlike the published rows"
    print(f"Means of {options.seeds} images of 300 x 300 pixels and 256 levels, on {masks}.")
    print("w error: the worst estimated proportion in any image. s: median seconds an image.\n")
    _print_row("method", "score", [f"{process} GT{mask}" for process, mask in CELLS], "s")
    _print_row("---", "---", ["---:"] * len(CELLS), "---:")
    verdicts = []
    for method, title, names in (row for part in parts for row in TABLE[part]):
        cases = product(CELLS, range(options.seeds))
        trials = [Trial(method, *cell, seed, options.masks) for cell, seed in cases]
        rows = run_all(trials, options.workers, title)
        rows.drop(columns="folder").to_csv(options.out / f"table_{method}.csv", index=False)
        cells = {}
        for name in names:
            by_cell = rows.groupby(["process", "mask"])[name]
            cells[name] = by_cell.agg("max" if name == "w error" else "mean").loc[CELLS].to_numpy()
            seconds = f"{rows['seconds'].median():.2f}" if name == names[0] else ""
            _print_row(title, name, [f"{value:.3f}" for value in cells[name]], seconds)
            if published := PUBLISHED.get((method, name)):
                _print_row("  published", name, [f"{value / 1000:.3f}" for value in published], "")
        verdicts += targets(method, cells, author_masks=options.masks is not None)
    print()
    for target, missed in verdicts:
        print(f"- {target}: {'MISSED (' + ', '.join(missed) + ')' if missed else 'met'}")
    return not any(missed for _, missed in verdicts)


def targets(method, cells, *, author_masks):
    """Each target that a method's scores are held to, and where it is missed."""

    def where(bad):
        return [f"{process} GT{mask}" for (process, mask), b in zip(CELLS, bad, strict=True) if b]

    if method == "paper" and author_masks:
        gap = np.abs(cells["JAC"] - np.array(PUBLISHED["paper", "JAC"]) / 1000)
        return [("paper within 0.02 of the published JAC (rand GT4: 0.06)", where(gap > TOLERANCE))]
    if method == "default":
        return [
            (f"default JAC at least {DEFAULT_JAC}", where(cells["JAC"] < DEFAULT_JAC)),
            (
                f"default proportions within {DEFAULT_W_ERROR}",
                where(cells["w error"] > DEFAULT_W_ERROR),
            ),
        ]
    if method == "auto":
        share = cells["exact K"].mean()
        target = f"automatic K exact on at least {EXACT_K:.0%} (found {share:.1%})"
        return [(target, where(cells["exact K"] < EXACT_K) if share < EXACT_K else [])]
    return []


def _print_row(title, score, cells, seconds):
    line = [f"{title:20}", f"{score:7}", *(f"{cell:>9}" for cell in cells), f"{seconds:>5}"]
    print("| " + " | ".join(line) + " |", flush=True)


if __name__ == "__main__":
    sys.exit(main())
