"""Segment many image files into one folder of results, for the command and the widget."""

from .folder import ExistingResultsError
from .run import BatchReport, run_batch

__all__ = ["BatchReport", "ExistingResultsError", "run_batch"]
