"""The warning and the error that callers may want to tell from others."""


class TeamsegWarning(UserWarning):
    """The job finished, but its result deserves a second look."""


class TooLargeError(ValueError):
    """The job would not fit in memory, and was refused before it started."""
