"""Say which axis of an array is which, and move between the user's order and ours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._base.errors import InputError, InputTypeError, Setting

LETTERS = "TZYXC"

_NAMES = {
    "T": ("t", "time", "times", "timepoint", "frame", "frames"),
    "Z": ("z", "depth", "plane", "planes", "pln", "slice", "slices"),
    "Y": ("y", "row", "rows", "height"),
    "X": ("x", "col", "cols", "column", "columns", "width"),
    "C": ("c", "ch", "channel", "channels", "band", "bands", "s", "rgb", "rgba", "color", "colour"),
}
_LETTER_OF = {name: letter for letter, names in _NAMES.items() for name in names}
_UNKNOWN = "?"
_USUAL = {
    3: ("ZYX", "TYX", "CYX", "YXC"),
    4: ("ZYXC", "TYXC", "CZYX", "ZCYX", "TCYX", "TZYX"),
    5: ("TCZYX", "TZCYX", "TZYXC"),
}
_KEY = "T is time, Z depth and C channels"


def resolve_axes(
    shape: Sequence[int], axes: str | None = None, dims: Sequence[object] | None = None
) -> str:
    """Name each axis of an image with one letter of TZYXC, or raise if that is ambiguous.

    The letters come from ``axes``, or else from an xarray's ``dims``, or else from the shape.
    """
    shape = tuple(shape)
    if not 2 <= len(shape) <= len(LETTERS):
        raise InputError(
            f"An image has 2 to 5 axes (Y and X, and any of T, Z and C), but this array has shape "
            f"{shape}. Select one image from it, or drop axes of length 1 with squeeze()."
        )
    if axes is not None:
        return _checked(axes, shape)
    named = letters_of(dims) if dims is not None else _UNKNOWN * len(shape)
    if "Y" in named and "X" in named:
        letters = _name_singletons(named, shape)
        if letters is not None and len(set(letters)) == len(letters):
            return letters
    letters = _from_shape(shape)
    if letters is not None and all(
        from_name in (_UNKNOWN, from_shape)
        for from_name, from_shape in zip(named, letters, strict=True)
    ):
        return letters
    names = "" if dims is None else f" and dimensions {tuple(dims)}"
    raise InputError(
        f"The axes of an image of shape {shape}{names} are ambiguous ({_KEY}).",
        *(Setting("axes", choice) for choice in _USUAL.get(len(shape), ("YX", "XY"))),
        "any other order",
    )


def letters_of(names: Sequence[object]) -> str:
    """The letter for each dimension name, or "?" for a name that says nothing."""
    return "".join(_LETTER_OF.get(str(name).lower(), _UNKNOWN) for name in names)


def reorder(array: Any, axes: str, wanted: str) -> Any:
    """A view of a NumPy or Dask array with the axes ``wanted``.

    Missing axes are added with length 1; of those not wanted, the first entry is taken.
    """
    kept = [letter for letter in axes if letter in wanted]
    array = array[tuple(slice(None) if letter in wanted else 0 for letter in axes)]
    array = array.transpose([kept.index(letter) for letter in wanted if letter in kept])
    return array[tuple(slice(None) if letter in kept else None for letter in wanted)]


def _checked(axes: object, shape: tuple[int, ...]) -> str:
    """The user's ``axes`` in capitals, after checking them against the shape."""
    if not isinstance(axes, str):
        raise InputTypeError(f'axes must be a string such as "YXC" or "ZYX", not {axes!r}.')
    letters = axes.strip().upper()
    if not set(letters) <= set(LETTERS):
        raise InputError(f"The axes {axes!r} may only use the letters T, Z, Y, X and C ({_KEY}).")
    if len(set(letters)) != len(letters):
        raise InputError(f"The axes {axes!r} repeat a letter. Name each axis once.")
    if len(letters) != len(shape):
        raise InputError(
            f"The axes {axes!r} name {len(letters)} axes, but the image has {len(shape)}: its "
            f"shape is {shape}. Give one letter for each."
        )
    if "Y" not in letters or "X" not in letters:
        raise InputError(f"The axes {axes!r} must include both Y and X.")
    return letters


def _from_shape(shape: tuple[int, ...]) -> str | None:
    """Guess the axes from the shape alone; None if it is ambiguous.

    Two axes are YX, and three that end in 3 or 4 are YXC, not counting those of length 1.
    """
    if len(shape) == 2:
        return "YX"
    if len(shape) == 3 and shape[-1] in (1, 3, 4):
        return "YXC"
    long_sizes = [size for size in shape if size != 1]
    is_grey = len(long_sizes) == 2
    is_colour = len(long_sizes) == 3 and long_sizes[-1] in (3, 4)
    if not (is_grey or is_colour):
        return None
    letters = iter("YXC")
    named = "".join(_UNKNOWN if size == 1 else next(letters) for size in shape)
    return _name_singletons(named, shape)


def _name_singletons(named: str, shape: tuple[int, ...]) -> str | None:
    """Give unused letters to the unnamed axes; None unless all of them have length 1.

    Which letter such an axis gets does not change the regions.
    """
    letters = list(named)
    spare = [letter for letter in "ZTC" if letter not in named]
    if letters[-1] == _UNKNOWN and "C" in spare:
        spare.insert(0, spare.pop())  # a last axis is taken for channels
    for axis in reversed(range(len(shape))):
        if letters[axis] == _UNKNOWN:
            if shape[axis] != 1 or not spare:
                return None
            letters[axis] = spare.pop(0)
    return "".join(letters)
