"""Read PNG and JPEG files."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from PIL import ImageFile, JpegImagePlugin, PngImagePlugin

from .contents import Contents, check_level, without_grey_columns
from .resolution import from_resolution

PNG_START = b"\x89PNG"
JPEG_START = b"\xff\xd8\xff"

# Where a PNG's header keeps the bits per sample and the colour type, and each type's channels.
_PNG_DEPTH, _PNG_TYPE = 24, 25
_PNG_CHANNELS = {0: 1, 2: 3, 4: 2, 6: 4}


def open_picture(path: Path, level: int, indices: bool) -> Contents:
    """Read the header. The pixels are decoded, all at once, when first asked for."""
    check_level(level, 1)
    with path.open("rb") as file:
        header = file.read(_PNG_TYPE + 1)
    is_png = header.startswith(PNG_START)
    deep = is_png and header[_PNG_DEPTH] == 16

    def opened() -> ImageFile.ImageFile:
        # Not Image.open, which takes a large mosaic for a decompression bomb.
        return (PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile)(path)

    with opened() as image:
        mode = _mode(image, indices)
        n_channels = _PNG_CHANNELS[header[_PNG_TYPE]] if deep else len(mode)
        shape = (image.height, image.width, n_channels)
        x_dpi, y_dpi = image.info.get("dpi", (0, 0))
        n_frames = getattr(image, "n_frames", 1)

    @cache
    def pixels() -> NDArray[Any]:
        if deep:  # Pillow would cut 16-bit colour down to 8 bits
            values = imagecodecs.png_decode(path.read_bytes())
            return np.atleast_3d(values)[..., :n_channels]
        with opened() as image:
            return np.asarray(image if image.mode == mode else image.convert(mode)).reshape(shape)

    return Contents(
        read=lambda box: pixels()[box],
        shapes=(shape,),
        dtype=np.dtype(np.uint16 if deep else np.uint8),
        chunks=shape,
        axes="YXC",
        sizes=from_resolution(float(y_dpi), float(x_dpi), "in"),
        alpha=n_channels in (2, 4),
        notes=(f"Only the first of its {n_frames} animation frames is used.",) * (n_frames > 1),
    )


def _mode(image: ImageFile.ImageFile, indices: bool) -> str:
    """The Pillow mode in which to read ``image``: one letter a channel."""
    if image.mode == "P":
        assert image.palette is not None
        palette = np.frombuffer(image.palette.getdata()[1], np.uint8).reshape(-1, 3)
        colour = "L" if without_grey_columns(palette).ndim == 1 else "RGB"
        if indices and colour == "RGB":  # a palette of greys is only a way to store those greys
            return "P"
    else:
        colour = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return colour + "A" * image.has_transparency_data
