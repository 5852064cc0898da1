"""Check the values of settings."""

from __future__ import annotations

from numbers import Integral, Real

from .errors import InputError, InputTypeError


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """``value`` as an int, or an error that names the setting and its range."""
    span = f"of at least {least}" if most is None else f"from {least} to {most}"
    message = f"{name} must be a whole number {span}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(message)
    if isinstance(value, Integral):
        number = int(value)
    elif float(value).is_integer():
        number = int(float(value))
    else:
        raise InputError(message)
    if number < least or (most is not None and number > most):
        raise InputError(message)
    return number


def yes_or_no(name: str, value: object) -> bool:
    """``value`` as a bool, or an error that names the setting."""
    # NumPy's bool is known by name, so that the command's --help need not import it.
    if type(value).__name__ != "bool":
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
