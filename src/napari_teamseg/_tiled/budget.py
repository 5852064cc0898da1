"""How much memory a tile takes, and so how large tiles are."""

from __future__ import annotations

import math
from functools import partial

from .._base import threads
from .._base.boxes import Shape
from .._base.errors import TooLargeError
from .._base.memory import available_memory
from .._core import cut, label
from .._core.fit import Fit
from .._image.source import Source
from .tiles import tile_size, with_overlap

# Bytes for each pixel beside its values and the cut: codes, masks, hints and two sets of labels.
BOOKKEEPING_BYTES = 10
# What the texture filters hold for each pixel.
TEXTURE_BYTES = 16


def choose_tile(source: Source, fit: Fit) -> Shape:
    """The size of the tiles, which depends on the image and the model but not on the machine."""
    halo = label.halo(fit, source.steps)
    size = tile_size(source.shape, halo, partial(_bytes_needed, source, fit))
    needed = _bytes_needed(source, fit, with_overlap(size, halo, source.shape))
    if needed > available_memory():
        raise TooLargeError(
            f"One tile with its overlap of {max(halo)} pixels needs {needed / 2**30:.1f} GB of "
            f"memory, and {available_memory() / 2**30:.1f} GB is free. Free some, lower the radius "
            "and the smoothness, or use a coarser level of the image."
        )
    return size


def _bytes_needed(source: Source, fit: Fit, shape: Shape) -> int:
    """The peak memory that labelling a box of ``shape`` takes."""
    per_pixel = (
        source.n_stored * (source.dtype.itemsize + source.patch_dtype.itemsize)
        + BOOKKEEPING_BYTES
        + TEXTURE_BYTES * fit.encoder.texture
    )
    with threads.single_threaded():  # as in a task, whatever the number of cores
        cutting = cut.bytes_needed(shape, fit.n_regions, whole_graph=fit.method == "paper")
    if fit.classifier is not None:  # its features are gone before the cut begins
        cutting = max(cutting, fit.classifier.bytes_needed(math.prod(shape)))
    return math.prod(shape) * per_pixel + cutting
