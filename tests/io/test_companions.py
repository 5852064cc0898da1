"""Transparency in masks, strokes, images of ROIs and the images themselves."""

import struct
import zlib

import mrcfile
import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_teamseg._base.errors import InputError
from napari_teamseg._image.source import Source
from napari_teamseg._io.companions import read_companion
from napari_teamseg._io.images.read import read_image
from napari_teamseg._io.sources import source_of

DRAWN = np.random.default_rng(0).integers(0, 3, (9, 16)).astype(np.uint8)
COLOURS = np.uint8([(0, 0, 255), (255, 0, 0), (0, 255, 0), (255, 255, 255)])


def indexed(path, numbers, clear):
    """A PNG with a transparent entry, or a TIFF with a channel of opacity."""
    picture = Image.fromarray(numbers.astype(np.uint8))
    picture.putpalette(COLOURS.tobytes())
    if path.suffix == ".png":
        picture.save(path, transparency=clear)
    else:
        picture.putalpha(Image.fromarray(np.uint8(255 * (numbers != clear))))
        picture.save(path)
    return path


def companion(path, kind):
    values, notes = read_companion(path, kind, Source.open(DRAWN), None)
    return np.asarray(values), notes


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("clear", [0, 3])
def test_a_transparent_entry_is_empty(tmp_path, name, clear):
    path = indexed(tmp_path / name, np.where(DRAWN, DRAWN, clear), clear)
    for kind in ("hints", "mask", "rois"):
        values, notes = companion(path, kind)
        assert (values.tolist(), notes) == (DRAWN.tolist(), ())
    patch = source_of([read_image(path)]).read(0)
    np.testing.assert_array_equal(patch.valid[0], DRAWN > 0)
    np.testing.assert_array_equal(patch.values[patch.valid], COLOURS[DRAWN[DRAWN > 0]])


def test_a_palette_of_greys_with_a_transparent_entry_gives_its_greys(tmp_path):
    picture = Image.fromarray((DRAWN + 2) % 3)
    picture.putpalette([1, 1, 1, 2, 2, 2, 255, 255, 255])
    picture.save(tmp_path / "a.png", transparency=bytes([255, 200, 0]))
    np.testing.assert_array_equal(companion(tmp_path / "a.png", "hints")[0], DRAWN)


def test_a_pillow_picture_as_hints(tmp_path):
    with Image.open(indexed(tmp_path / "a.png", np.where(DRAWN, DRAWN, 3), 3)) as picture:
        np.testing.assert_array_equal(Source.open(DRAWN, hints=picture).hints, DRAWN)


def test_what_is_drawn_in_the_first_colour_is_not_lost(tmp_path):
    path = indexed(tmp_path / "a.png", DRAWN, 2)
    np.testing.assert_array_equal(companion(path, "mask")[0], DRAWN != 2)
    with pytest.raises(InputError, match=r"a\.png.*first colour"):
        companion(path, "hints")
    Image.fromarray(DRAWN).save(path, transparency=2)
    assert "drawn in black" in companion(path, "hints")[1][0]


@pytest.mark.parametrize("bits", [2, 4, 8, 16])
def test_a_grey_png_with_a_transparent_value(tmp_path, bits):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    digits = (np.where(DRAWN, 1, 2)[..., None] >> np.arange(bits)[::-1] & 1).reshape(9, -1)
    rows = np.pad(np.packbits(digits, axis=1), ((0, 0), (1, 0)))
    header = b"IHDR" + struct.pack(">IIBBBBB", 16, 9, bits, 0, 0, 0, 0)
    chunks = header, b"tRNS\0\2", b"IDAT" + zlib.compress(rows.tobytes()), b"IEND"
    (path := tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks)))
    np.testing.assert_array_equal(companion(path, "mask")[0] > 0, DRAWN > 0)
    np.testing.assert_array_equal(source_of([read_image(path)]).read(0).valid[0], DRAWN > 0)


def test_a_deep_mask_s_opacity_is_not_its_value(tmp_path):
    rgba = np.dstack([DRAWN] * 3 + [np.full(DRAWN.shape, 65535, np.uint16)])
    tifffile.imwrite(tmp_path / "a.tif", rgba, photometric="rgb")
    np.testing.assert_array_equal(companion(tmp_path / "a.tif", "mask")[0], DRAWN)


def test_a_mask_of_another_format_may_lie_mirrored_on_an_mrc_image(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", DRAWN.astype(np.int16))
    Image.fromarray(DRAWN).save(tmp_path / "a.png")
    image = read_image(tmp_path / "a.mrc")
    assert "mirrored" in source_of([image], mask=tmp_path / "a.png").metadata.notes[0]
    assert source_of([image], mask=tmp_path / "a.mrc").metadata.notes == ()
