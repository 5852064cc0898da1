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
from .._core.options import Options
from .arguments import BATCH_OPTIONS, FIT_OPTIONS, as_flag, parse
from .cluster import on_cluster

if TYPE_CHECKING:
    from .._batch import BatchReport

DONE, IMAGE_FAILED, STOPPED, INTERRUPTED = 0, 1, 2, 130

# A longer table is left to the file.
_MOST_ROWS = 40


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack a letter of a file's name
            stream.reconfigure(errors="backslashreplace")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        report = _run(arguments)
    except KeyboardInterrupt:
        _complain("interrupted. Repeat the command with --resume to go on.")
        return INTERRUPTED
    except InputError as error:
        _complain(f"error: {_worded(error.message)}")
        return STOPPED
    except OSError as error:
        _complain(f"error: {error}\nMend that, then repeat the command with --resume.")
        return STOPPED
    _summarise(report, arguments)
    return IMAGE_FAILED if report.failures else DONE


def _run(arguments: argparse.Namespace) -> BatchReport:
    # Imported late, so that --help and a mistyped flag do not wait for NumPy and numba.
    from .._batch import run_batch
    from .._io import model_file
    from .display import ProgressDisplay

    given = {name: getattr(arguments, name) for name in FIT_OPTIONS}
    options = Options(**{name: value for name, value in given.items() if value is not None})
    model = None if arguments.model is None else model_file.read(arguments.model)
    if model is not None and options.n_regions not in ("auto", model.n_regions):
        raise InputError(
            f"{arguments.model} has {model.n_regions} regions, not {options.n_regions}. "
            "Drop -k to apply it, or drop --model to fit a new one."
        )

    with closing(ProgressDisplay(arguments.quiet)) as display, ExitStack() as stack:
        if arguments.scheduler is not None:
            stack.enter_context(on_cluster(arguments.scheduler, display.say))
        return run_batch(
            arguments.inputs,
            arguments.out,
            options=options if model is None else None,
            model=model,
            **{name: getattr(arguments, name) for name in BATCH_OPTIONS},
            tiled=arguments.tiled or arguments.scheduler is not None,
            existing=(
                "resume" if arguments.resume else "overwrite" if arguments.overwrite else "refuse"
            ),
            progress=Progress(display.progress),
            say=lambda line: display.say(_worded(line)),
        )


def _summarise(report: BatchReport, arguments: argparse.Namespace) -> None:
    table = report.table
    n_done = table["image"].nunique() if len(table) else 0
    if n_done and not arguments.quiet:
        if len(table) <= _MOST_ROWS:
            table = table.drop(columns=["model_checksum", "package_version"])
            table = table if arguments.rois else table.drop(columns="roi")
            print(f"\n{table.to_string(index=False, na_rep='', float_format=_rounded)}\n")
        print(f"Results for {n_done} image{'s' * (n_done > 1)} are in {arguments.out}", flush=True)
    for warning in report.warnings:
        _complain(f"warning: {_worded(warning)}")
    for name, reason in report.failures.items():
        _complain(f"error: {name}: {_worded(reason)}")
    if report.failures and n_done:
        _complain(f"{len(report.failures)} failed. Once a file is repaired, --resume adds it.")


def _worded(message: str) -> str:
    return worded(message, as_flag)


def _rounded(number: float) -> str:
    return f"{number:.0f}" if number >= 1000 else f"{number:.4g}"


def _complain(message: str) -> None:
    print(f"teamseg: {message}", file=sys.stderr)
