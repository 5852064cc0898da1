"""Run a batch from the command line, and tell the user how it went."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from .._base.errors import InputError, worded
from .._base.progress import Progress
from .._base.words import plural
from .._core.options import Options
from .arguments import FIT_OPTIONS, as_flag, parse
from .cluster import on_cluster

if TYPE_CHECKING:
    import pandas as pd

    from .._study.batch.request import Batch
    from .._study.batch.study import BatchOutcome

DONE, IMAGE_FAILED, STOPPED, INTERRUPTED = 0, 1, 2, 130

# A longer table is left to the file.
_MOST_ROWS = 40


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack a letter of a file's name
            stream.reconfigure(errors="backslashreplace")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        outcome, table = _run(arguments)
    except KeyboardInterrupt:
        _complain("interrupted. Repeat the command with --resume to go on.")
        return INTERRUPTED
    except InputError as error:
        _complain(f"error: {_worded(error.message)}")
        return STOPPED
    except OSError as error:
        _complain(f"error: {error}\nMend that, then repeat the command with --resume.")
        return STOPPED
    _summarise(outcome, table, arguments)
    return IMAGE_FAILED if outcome.failures else DONE


def _run(arguments: argparse.Namespace) -> tuple[BatchOutcome, pd.DataFrame | None]:
    # Imported late, so that --help and a mistyped flag do not wait for NumPy and numba.
    from .._study.batch.study import BatchStudy
    from .._study.tables.table import table
    from .display import ProgressDisplay

    batch = _batch(arguments)
    with closing(ProgressDisplay(arguments.quiet)) as display, ExitStack() as stack:
        if arguments.scheduler is not None:
            stack.enter_context(on_cluster(arguments.scheduler, display.say))
        study = BatchStudy(arguments.out, say=lambda line: display.say(_worded(line)))
        outcome = study.run_batch(batch, Progress(display.progress))
    return outcome, table(study.contents) if outcome.has_run else None


def _batch(arguments: argparse.Namespace) -> Batch:
    from .._io import model_file
    from .._measure.stains import Staining, parse_white
    from .._study.batch.request import Batch
    from .._study.store.records import Reading, Settings

    given = {name: getattr(arguments, name) for name in FIT_OPTIONS}
    options = Options(**{name: value for name, value in given.items() if value is not None})
    model = None if arguments.model is None else model_file.read(arguments.model)
    if model is not None and options.n_regions not in ("auto", model.n_regions):
        raise InputError(
            f"{arguments.model} has {model.n_regions} regions, not {options.n_regions}. "
            "Drop -k to apply it, or drop --model to fit a new one."
        )

    glass = arguments.exclude_glass
    if model is not None:
        model = (
            model if arguments.smoothness is None else model.with_smoothness(arguments.smoothness)
        )
        model = model if arguments.ignore is None else model.ignoring(arguments.ignore)
        glass = model.origin.exclude_glass if glass is None else glass
    spacing = None if arguments.spacing is None else tuple(arguments.spacing)
    settings = Settings(
        Reading(
            arguments.axes and arguments.axes.upper(), arguments.level, spacing, arguments.unit
        ),
        exclude_glass=bool(glass),
        intensities=arguments.intensities,
        staining=Staining(arguments.stains, parse_white(arguments.white)),
        geojson=arguments.geojson,
        tiled=arguments.tiled or arguments.scheduler is not None,
        separately=arguments.separately,
        by=arguments.by,
        specimen=arguments.specimen,
    )
    sides = {"mask": arguments.mask, "hints": arguments.hints, "rois": arguments.rois}
    return Batch(
        arguments.inputs,
        options if model is None else Options(),
        model,
        settings,
        {kind: path.expanduser() for kind, path in sides.items() if path},  # type: ignore[misc]
        arguments.ignore or [],
        arguments.recursive,
        "resume" if arguments.resume else "overwrite" if arguments.overwrite else "refuse",
        arguments.samples,
    )


def _summarise(
    outcome: BatchOutcome, table: pd.DataFrame | None, arguments: argparse.Namespace
) -> None:
    n_done = 0 if table is None else table["image"].nunique()
    if table is not None and n_done and not arguments.quiet:
        if len(table) <= _MOST_ROWS:
            hidden = ["model_checksum", "package_version", *([] if arguments.rois else ["roi"])]
            if "estimated_on" in table:  # it would pass for each image's
                hidden += ["estimated_proportion", "estimated_on"]
            shown = table.drop(columns=hidden)
            print(f"\n{shown.to_string(index=False, na_rep='', float_format=_rounded)}\n")
        print(f"Results for {plural(n_done, 'image')} are in {arguments.out}", flush=True)
    for warning in outcome.warnings:
        _complain(f"warning: {_worded(warning)}")
    for name, reason in outcome.failures.items():
        _complain(f"error: {name}: {_worded(reason)}")
    if outcome.failures and n_done:
        _complain(f"{len(outcome.failures)} failed. Once a file is repaired, --resume adds it.")


def _worded(message: str) -> str:
    return worded(message, as_flag)


def _rounded(number: float) -> str:
    return f"{number:.0f}" if number >= 1000 else f"{number:.4g}"


def _complain(message: str) -> None:
    print(f"teamseg: {message}", file=sys.stderr)
