"""Run a batch from the command line, and tell the user how it went."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from .arguments import FIT_OPTIONS, parse

if TYPE_CHECKING:
    from .._batch import BatchReport

DONE, IMAGE_FAILED, STOPPED, INTERRUPTED = 0, 1, 2, 130

# A longer table is left to the file.
_MOST_ROWS = 40
# Seconds between redraws of the bar: often on a terminal, seldom in a job's log.
_REDRAW, _REDRAW_IN_LOG = 0.2, 30.0
# Seconds to wait for a scheduler to answer.
_CONNECT_TIMEOUT = 15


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
    except ValueError as error:
        _complain(f"error: {error}")
        return STOPPED
    except OSError as error:
        _complain(f"error: {error}\nMend that, then repeat the command with --resume.")
        return STOPPED
    _summarise(report, arguments)
    return IMAGE_FAILED if report.failures else DONE


def _run(arguments: argparse.Namespace) -> BatchReport:
    from tqdm import tqdm

    from .._api.model import Model
    from .._batch import run_batch
    from .._core.options import Options
    from .._core.progress import Progress

    given = {name: getattr(arguments, name) for name in FIT_OPTIONS}
    options = Options(**{name: value for name, value in given.items() if value is not None})
    model = None if arguments.model is None else Model.load(arguments.model)
    if model is not None and options.n_regions not in ("auto", model.n_regions):
        raise ValueError(
            f"{arguments.model} has {model.n_regions} regions, not {options.n_regions}. "
            "Drop -k to apply it, or drop --model to fit a new one."
        )

    bar = tqdm(
        total=1.0,
        bar_format="{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left",
        mininterval=_REDRAW if sys.stderr.isatty() else _REDRAW_IN_LOG,
        miniters=0,
        smoothing=0,
        delay=_REDRAW,
        disable=arguments.quiet,
    )

    def say(line: str) -> None:
        if sys.stderr.isatty():
            bar.clear()
        print(line, flush=True)

    with bar, _cluster(arguments.scheduler):
        return run_batch(
            arguments.inputs,
            arguments.out,
            options=options if model is None else None,
            model=model,
            smoothness=arguments.smoothness,
            axes=arguments.axes,
            spacing=arguments.spacing,
            unit=arguments.unit,
            level=arguments.level,
            mask=arguments.mask,
            hints=arguments.hints,
            exclude_glass=arguments.exclude_glass,
            separately=arguments.separately,
            recursive=arguments.recursive,
            geojson=arguments.geojson,
            tiled=arguments.tiled or arguments.scheduler is not None,
            existing=(
                "resume" if arguments.resume else "overwrite" if arguments.overwrite else "refuse"
            ),
            progress=Progress(lambda fraction: bar.update(fraction - bar.n)),
            say=None if arguments.quiet else say,
        )


def _cluster(address: str | None) -> AbstractContextManager[object]:
    """While a client is open, Dask sends the tiles to its workers."""
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs dask.distributed: pip install "napari-teamseg[distributed]"'
        ) from None
    try:
        return Client(address, timeout=_CONNECT_TIMEOUT)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise ValueError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is running, "
            "and give the address that it prints, such as tcp://host:8786."
        ) from error


def _summarise(report: BatchReport, arguments: argparse.Namespace) -> None:
    table = report.table
    n_done = table["image"].nunique() if len(table) else 0
    if n_done and not arguments.quiet:
        if len(table) <= _MOST_ROWS:
            print(f"\n{table.to_string(index=False, na_rep='', float_format='{:.6g}'.format)}\n")
        print(f"Results for {n_done} image{'s' * (n_done > 1)} are in {arguments.out}", flush=True)
    for warning in report.warnings:
        _complain(f"warning: {warning}")
    for name, reason in report.failures.items():
        _complain(f"error: {name}: {reason}")
    if report.failures and n_done:
        _complain(f"{len(report.failures)} failed. Mend them, then repeat with --resume.")


def _complain(message: str) -> None:
    print(f"teamseg: {message}", file=sys.stderr)
