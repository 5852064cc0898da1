"""Show progress: as a bar on a terminal, and as an occasional line in a job's log."""

from __future__ import annotations

import shutil
import sys
import time

from tqdm import tqdm

_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
# Seconds between lines in a log: a day's job then leaves a few thousand.
_LOG_INTERVAL = 30.0
_LOG_WIDTH = 60


class ProgressDisplay:
    """Shows the command's progress and its lines of news.

    Nothing is drawn before the first report, so a refused run prints only its reason.
    """

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._bar: tqdm | None = None
        self._started = self._logged = time.monotonic()
        self._finished = False

    def progress(self, fraction: float) -> None:
        if self._quiet or self._finished:
            return
        self._finished = fraction >= 1
        if sys.stderr.isatty():
            self._draw_bar(fraction)
        else:
            self._log(fraction)

    def _draw_bar(self, fraction: float) -> None:
        if self._bar is None:
            # tqdm would draw nothing on a terminal that gives its size as 0, as in containers.
            columns, rows = shutil.get_terminal_size()
            self._bar = tqdm(
                total=1.0,
                bar_format=_FORMAT,
                ncols=columns - 1,
                nrows=rows,
                smoothing=0,
                miniters=0,
            )
        self._bar.n = fraction
        self._bar.update(0)

    def _log(self, fraction: float) -> None:
        """Print a line if the last one is old enough, and always at the end."""
        now = time.monotonic()
        if now - self._logged >= _LOG_INTERVAL or self._finished:
            self._logged = now
            line = tqdm.format_meter(
                fraction, 1, now - self._started, _LOG_WIDTH, ascii=True, bar_format=_FORMAT
            )
            print(line, file=sys.stderr, flush=True)

    def say(self, line: str) -> None:
        if not self._quiet:
            tqdm.write(line)  # above the bar
            sys.stdout.flush()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
