"""Refuse, from its header, a picture that can only be decoded whole and would not fit."""

from __future__ import annotations

from collections.abc import Sequence

from ...._base import memory
from ...._base.errors import TooLargeError

_COPIES = 3  # the decoder's own, the pieces in which it hands that over, and the array


def check_room(sides: Sequence[int], n_bytes: int) -> None:
    """Raise `TooLargeError` if decoding ``n_bytes`` of pixels would not fit in free memory."""
    needed = _COPIES * n_bytes
    if needed <= memory.SMALL:
        return
    free = memory.available_memory()
    if needed > free:
        raise TooLargeError(
            f"its {' x '.join(f'{side:,}' for side in sides)} pixels are too large for memory: "
            f"they can only be decoded all at once, which takes about {needed / 1e9:,.1f} GB, and "
            f"{free / 1e9:,.1f} GB is free. Convert it to a tiled OME-TIFF or OME-Zarr."
        )
