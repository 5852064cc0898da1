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

    from .._model.data import ModelData
    from .._study.batch.request import Batch, Existing
    from .._study.batch.study import BatchOutcome
    from .._study.store.records import Settings

# The exit statuses, as --help lists them.
DONE = 0
IMAGE_FAILED = 1
STOPPED = 2
INTERRUPTED = 130  # as a shell reports Ctrl+C: 128 + SIGINT

# A longer table is left to the file.
_MOST_ROWS = 40


def main(argv: Sequence[str] | None = None) -> int:
    """Run the teamseg command, and return its exit status."""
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
    """Run the batch. Returns its outcome, and its table if it has run."""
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
    """Turn the arguments into a request for a batch."""
    from .._study.batch.request import Batch

    options = _fit_options(arguments)
    model = _saved_model(arguments, options)
    settings = _settings(arguments, model)
    paths = {"mask": arguments.mask, "hints": arguments.hints, "rois": arguments.rois}
    return Batch(
        arguments.inputs,
        options if model is None else Options(),
        model,
        settings,
        {kind: path.expanduser() for kind, path in paths.items() if path},  # type: ignore[misc]
        arguments.ignore or [],
        arguments.recursive,
        _if_results_exist(arguments),
        arguments.samples,
        arguments.bands,
        arguments.names or (),
    )


def _fit_options(arguments: argparse.Namespace) -> Options:
    """The options of a fit. A flag that was left out keeps the API's default."""
    values = {name: getattr(arguments, name) for name in FIT_OPTIONS}
    return Options(**{name: value for name, value in values.items() if value is not None})


def _saved_model(arguments: argparse.Namespace, options: Options) -> ModelData | None:
    """Read the file of --model, if there is one, and apply --smoothness and --ignore to it."""
    from .._io import model_file

    if arguments.model is None:
        return None
    model = model_file.read(arguments.model)
    if options.n_regions not in ("auto", model.n_regions):
        raise InputError(
            f"{arguments.model} has {model.n_regions} regions, not {options.n_regions}. "
            "Drop -k to apply it, or drop --model to fit a new one."
        )
    if arguments.smoothness is not None:
        model = model.with_smoothness(arguments.smoothness)
    if arguments.ignore is not None:
        model = model.ignoring(arguments.ignore)
    return model


def _is_tiled(arguments: argparse.Namespace) -> bool:
    """As a flag says. Without one, a cluster implies tiles."""
    if arguments.tiled is None:
        return arguments.scheduler is not None
    return bool(arguments.tiled)


def _settings(arguments: argparse.Namespace, model: ModelData | None) -> Settings:
    """The study's settings. Unless a flag says otherwise, glass is treated as the model did."""
    from .._measure.stains import Staining, parse_white
    from .._measure.table import Extras
    from .._study.store.records import Reading, Settings

    exclude_glass = arguments.exclude_glass
    if exclude_glass is None and model is not None:
        exclude_glass = model.origin.exclude_glass
    axes = None if arguments.axes is None else arguments.axes.upper()
    spacing = None if arguments.spacing is None else tuple(arguments.spacing)
    return Settings(
        Reading(axes, arguments.level, spacing, arguments.unit, arguments.channels),
        join_channels=arguments.join_channels,
        exclude_glass=bool(exclude_glass),
        intensities=arguments.intensities,
        staining=Staining(arguments.stains, parse_white(arguments.white)),
        extras=Extras.of("split" if arguments.split else arguments.objects),
        geojson=arguments.geojson,
        tiled=_is_tiled(arguments),
        separately=arguments.separately,
        by=arguments.by,
        specimen=arguments.specimen,
        reference=arguments.reference,
        within=arguments.within,
        paired=arguments.paired,
        measure=Settings.measure if arguments.measure in ("", "share") else arguments.measure,
    )


def _if_results_exist(arguments: argparse.Namespace) -> Existing:
    if arguments.resume:
        return "resume"
    if arguments.overwrite:
        return "overwrite"
    return "refuse"


def _summarise(
    outcome: BatchOutcome, table: pd.DataFrame | None, arguments: argparse.Namespace
) -> None:
    """Print the results to standard output, and the warnings and failures to standard error."""
    from .._study.paths import REPORT
    from .comparison import as_text

    n_done = 0 if table is None else table["image"].nunique()
    if table is not None and n_done and not arguments.quiet:
        if len(table) <= _MOST_ROWS:
            _print_table(table, has_rois=bool(arguments.rois or arguments.bands))
        if outcome.comparison is not None:
            print(f"{as_text(outcome.comparison)}\n")
        print(f"Results for {plural(n_done, 'image')} are in {arguments.out}", flush=True)
    for warning in outcome.warnings:
        _complain(f"warning: {_worded(warning)}")
    for name, reason in outcome.failures.items():
        _complain(f"error: {name}: {_worded(reason)}")
    failed_images = outcome.failures.keys() - {REPORT}
    if failed_images and n_done:
        _complain(f"{len(failed_images)} failed. Once a file is repaired, --resume adds it.")


def _print_table(table: pd.DataFrame, has_rois: bool) -> None:
    from .comparison import rounded

    hidden = ["model_checksum", "package_version"]
    if not has_rois:
        hidden.append("roi")
    if "estimated_on" in table:  # the model's estimate would pass for each image's
        hidden += ["estimated_proportion", "estimated_on"]
    text = table.drop(columns=hidden).to_string(index=False, na_rep="", float_format=rounded)
    print(f"\n{text}\n")


def _worded(message: str) -> str:
    """Put a message's remedies in terms of the command's flags."""
    return worded(message, as_flag)


def _complain(message: str) -> None:
    print(f"teamseg: {message}", file=sys.stderr)
