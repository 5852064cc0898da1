"""Vendors' formats, written here with known pixels, and what files declare about them."""

import contextlib
import struct
import subprocess
import sys
import zlib
from types import MappingProxyType
from types import SimpleNamespace as Record

import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from pylibCZIrw import czi

from napari_teamseg._base import memory
from napari_teamseg._base.errors import InputError, TooLargeError
from napari_teamseg._image.axes import reorder
from napari_teamseg._io.images.file_array import close_files
from napari_teamseg._io.images.formats import czi as czi_reader
from napari_teamseg._io.images.formats import slide as slide_reader
from napari_teamseg._io.images.read import read_image
from napari_teamseg._io.images.scenes import scenes
from napari_teamseg._io.sources import source_of

RAMP = np.arange(256)
TABLES = {
    "green": np.outer(RAMP, (0, 1, 0)),
    "inverted": np.outer(RAMP[::-1], (1, 1, 1)),
    "hot": np.clip(3 * RAMP[:, None] - (0, 255, 510), 0, 255),
    "marked ends": np.vstack([(0, 0, 255), np.outer(RAMP[1:-1], (1, 1, 1)), (255, 0, 0)]),
}


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    close_files()


def noise(*shape, dtype=np.uint8):
    return np.random.default_rng(0).integers(1, np.iinfo(dtype).max, shape).astype(dtype)


def pixels(path, **options):
    return np.asarray(read_image(path, **options).data)


def names(path):
    return [scene.name for scene in scenes(path)]


def test_czi_scenes_channels_and_size(tmp_path):
    values = noise(2, 3, 2, 20, 30, dtype=np.uint16)
    with czi.create_czi("a.czi") as file:
        for s, z, c in np.ndindex(2, 3, 2):
            file.write(values[s, z, c], (100 * s, -7), {"Z": z, "C": c}, scene=s)
        file.write_metadata(
            channel_names={0: "DAPI", 1: "CK"}, scale_x=5e-7, scale_y=5e-7, scale_z=2e-6
        )
    for name, own in zip(names(tmp_path / "a.czi"), values, strict=True):
        image = read_image(f"a.czi/{name}")
        assert (image.axes, image.channels, image.alpha) == ("ZCYX", ("DAPI", "CK"), False)
        assert (image.spacing, image.unit) == (pytest.approx((2, 0.5, 0.5)), "µm")
        np.testing.assert_array_equal(image.data[:, :, 3:, 5:9], own[:, :, 3:, 5:9])


def test_czi_colours_are_put_in_order_and_a_mosaic_s_gaps_are_transparent(monkeypatch):
    monkeypatch.setattr(czi_reader, "LARGEST_FLAT_SIDE", 40)
    with czi.create_czi("a.czi") as file:
        for corner in ((0, 0), (40, 20)):
            file.write(np.full((20, 40, 3), (10, 20, 30), np.uint8), corner)
    right = np.zeros((40, 80, 4), np.uint8)
    right[:20, :40] = right[20:, 40:] = (30, 20, 10, 255)
    image = read_image("a.czi")
    assert (image.alpha, image.spacing) == (True, None)
    np.testing.assert_array_equal(np.asarray(image.data), right)
    coarse = pixels("a.czi", level=1)
    np.testing.assert_array_equal(coarse * (coarse[..., 3:] > 0), right[::2, ::2])


@pytest.mark.parametrize(
    ("library", "module", "name", "start"),
    [("pylibCZIrw.czi", "czi", "a.czi", b"ZISRAWFILE"), ("openslide", "slide", "a.ndpi", b"II*\0")],
)
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, library, module, name, start):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"napari_teamseg._io.images.formats.{module}")
    (tmp_path / name).write_bytes(start)
    with pytest.raises(InputError, match=r"napari-teamseg\[formats\]"):
        read_image(name)


def write_lif(path, values, dimensions, channels):
    """One image. A dimension is (id, count, length, unit, stride), a channel (tag, offset, dye)."""
    xml = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{count}" Origin="0" '
        f'Length="{length}" Unit="{unit}" BitInc="0" BytesInc="{stride}"/>'
        for number, count, length, unit, stride in dimensions
    )
    xml = f"<Dimensions>{xml}</Dimensions><Channels>"
    for tag, offset, dye in channels:
        xml += f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="8" Min="0" '
        xml += 'NameOfMeasuredQuantity="" Max="255" Unit="" LUTName="Red" IsLUTInverted="0" '
        xml += f'BytesInc="{offset}" BitInc="0"><ChannelProperty><Key>DyeName</Key>'
        xml += f"<Value>{dye}</Value></ChannelProperty></ChannelDescription>"
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Children><Element Name="Kidney">'
        f"<Data><Image><ImageDescription>{xml}</Channels></ImageDescription></Image></Data>"
        '<Memory MemoryBlockID="M"/></Element></Children></Element></LMSDataContainerHeader>'
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, values.nbytes, 0x2A, 1) + b"M\0"
    path.write_bytes(head + block + values.tobytes())


def test_lif_positions_and_dyes(tmp_path):
    values = noise(3, 2, 5, 11)
    dimensions = [(1, 11, 5e-6, "m", 1), (2, 5, 2e-6, "m", 11), (10, 3, 2, "", 110)]
    write_lif(tmp_path / "a.lif", values, dimensions, [(0, 0, "Leica/DAPI"), (0, 55, "Cy5")])
    assert names(tmp_path / "a.lif") == ["Kidney M1", "Kidney M2", "Kidney M3"]
    image = read_image("a.lif/Kidney M3")
    assert (image.channels, image.spacing) == (("DAPI", "Cy5"), pytest.approx((0.5, 0.5)))
    np.testing.assert_array_equal(np.asarray(image.data), values[2])


def test_lif_colour_camera_without_a_calibration(tmp_path):
    values, dimensions = noise(5, 11, 3), [(1, 11, 10, "", 3), (2, 5, 4, "", 33)]
    write_lif(tmp_path / "a.lif", values, dimensions, [(3, 0, ""), (2, 1, ""), (1, 2, "")])
    image = read_image("a.lif")
    assert (image.axes, image.spacing) == ("YXC", None)
    np.testing.assert_array_equal(np.asarray(image.data), values[..., ::-1])


def test_nd2_positions_and_an_experiment_that_was_stopped(tmp_path, monkeypatch):
    """Nothing writes ND2, so this stands in for the library: frames are in the loops' order."""
    values = noise(3, 2, 4, 5, 3)
    points = Record(points=[Record(name="A1"), Record(name=None)])

    class Stopped(contextlib.nullcontext):
        sizes = MappingProxyType({"T": 3, "P": 2, "Y": 4, "X": 5, "S": 3})
        experiment = (
            Record(type="TimeLoop", parameters=Record(periodMs=1500)),
            Record(type="XYPosLoop", parameters=points),
        )
        attributes, metadata = Record(channelCount=1, sequenceCount=5), Record(channels=None)
        components_per_channel, dtype = 3, values.dtype

        def __init__(self, path):
            super().__init__(self)
            self.read_frame, self.close = values.reshape(6, 4, 5, 3).__getitem__, lambda: None

    monkeypatch.setattr("napari_teamseg._io.images.formats.nd2.ND2File", Stopped)
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\n")
    assert names(tmp_path / "a.nd2") == ["A1", "Position 2"]
    first, second = read_image("a.nd2/A1"), read_image("a.nd2/Position 2")
    np.testing.assert_array_equal(np.asarray(first.data), values[:, 0, ..., ::-1])
    np.testing.assert_array_equal(np.asarray(second.data), values[:2, 1, ..., ::-1])
    assert (first.notes, first.time_step) == ((), (1.5, "s"))
    assert "Only 2 of its 3 time points" in second.notes[0]


def test_mrc_sizes_follow_the_order_of_its_axes(tmp_path):
    values = noise(4, 5, 6, dtype=np.int16)
    with mrcfile.new("a.mrc", values) as file:
        file.voxel_size = (1.5, 2.5, 3.5)
        file.header.mapc, file.header.maps = 3, 1
    image = read_image("a.mrc")
    assert (image.axes, image.spacing, image.unit) == ("ZYX", (1.5, 2.5, 3.5), "Å")
    np.testing.assert_array_equal(np.asarray(image.data), values)
    (tmp_path / "b.mrc").write_bytes((tmp_path / "a.mrc").read_bytes()[:-2])
    with pytest.raises(InputError, match="cut short"):
        read_image("b.mrc")


def test_imod_s_bytes_are_unsigned(tmp_path):
    mrcfile.write("a.mrc", noise(5, 6).view(np.int8))
    np.testing.assert_array_equal(pixels("a.mrc"), noise(5, 6).view(np.int8), strict=True)
    content = bytearray((tmp_path / "a.mrc").read_bytes())
    content[152:156] = b"IMOD"
    (tmp_path / "b.mrc").write_bytes(content)
    np.testing.assert_array_equal(pixels("b.mrc"), noise(5, 6), strict=True)


def test_openslide_gives_levels_and_leaves_out_what_was_not_scanned(monkeypatch):
    """OpenSlide goes by content, so a tiled TIFF can stand in for a scanner's file."""
    monkeypatch.setattr("napari_teamseg._io.images.formats.assemble.TILE", 48)
    values = noise(128, 192, 3)
    options = {"tile": (64, 64), "compression": "zlib", "metadata": None}
    with tifffile.TiffWriter("a.ndpi") as file:
        file.write(values, resolution=(2e4, 2e4), resolutionunit="centimeter", **options)
        file.write(values[::2, ::2], subfiletype=1, **options)
    image, coarse = read_image("a.ndpi"), read_image("a.ndpi", level=1)
    assert (image.alpha, image.spacing, coarse.spacing) == (False, (0.5, 0.5), (1, 1))
    np.testing.assert_array_equal(image.data[5:, 70:], values[5:, 70:])
    np.testing.assert_array_equal(coarse.data[5:, 40:90], values[10::2, 80:180:2])

    class Bounded(slide_reader.openslide.OpenSlide):
        @property
        def properties(self):
            bounds = {"x": 64, "y": 0, "width": 160, "height": 128}
            return {f"openslide.bounds-{key}": str(value) for key, value in bounds.items()}

    close_files()
    monkeypatch.setattr(slide_reader.openslide, "OpenSlide", Bounded)
    bounded = pixels("a.ndpi")
    np.testing.assert_array_equal(bounded[:, :128, :3], values[:, 64:])
    assert (bounded[..., 3] > 0).sum() == 128 * 128


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("kind", ["png", "bmp", "tif", "imagej.tif"])
def test_a_lookup_table_does_not_change_the_values(table, kind):
    values, colors = noise(9, 11), TABLES[table]
    if kind.endswith("tif"):
        colormap = (colors.T * 257).astype(np.uint16)
        tifffile.imwrite(f"a.{kind}", values, colormap=colormap, imagej=kind != "tif")
    else:
        picture = Image.fromarray(values)
        picture.putpalette(colors.astype(np.uint8).tobytes())
        picture.save(f"a.{kind}")
    image = read_image(f"a.{kind}")
    np.testing.assert_array_equal(np.asarray(image.data), values)
    np.testing.assert_array_equal(np.broadcast_to(image.display.lookup, (256, 3)), colors)
    assert image.notes == ()


@pytest.mark.parametrize("kind", ["png", "bmp", "tif"])
@pytest.mark.parametrize("n_colors", [4, 100, 256, "web"])
def test_an_indexed_colour_picture_is_read_as_its_colours(kind, n_colors):
    from skimage.data import immunohistochemistry

    full = Image.fromarray(immunohistochemistry()[:128, :128])
    picture = full.convert("P") if n_colors == "web" else full.quantize(n_colors)
    picture.save(f"a.{kind}")
    np.testing.assert_array_equal(pixels(f"a.{kind}"), np.asarray(picture.convert("RGB")))


@pytest.mark.parametrize("transform", [False, True])
def test_aperio_s_jpeg_2000_gives_rgb(transform):
    rgb = np.broadcast_to(np.uint8([110, 60, 140]), (64, 64, 3)).copy()
    stored = rgb if transform else np.asarray(Image.fromarray(rgb).convert("YCbCr"))
    tile = imagecodecs.jpeg2k_encode(stored, codecformat="j2k", mct=transform, reversible=True)
    options = {"tile": (64, 64), "compression": 33003, "photometric": "rgb", "metadata": None}
    tifffile.imwrite("a.svs", iter([tile]), shape=rgb.shape, dtype="u1", **options)
    np.testing.assert_allclose(pixels("a.svs"), rgb.astype(int), atol=3)


@pytest.mark.parametrize(
    ("stated", "per_unit", "size", "unit", "note"),
    [
        ({"unit": "\\u03BCm"}, 2, (0.5, 0.5), "µm", ""),
        ({"unit": "\\u212B"}, 2, (0.5, 0.5), "Å", ""),
        ({"unit": "cm"}, 50, (0.02, 0.02), "cm", ""),
        ({"unit": "cm"}, 37.8, None, None, "96 dpi"),
        ({"unit": "mm"}, 11.8, None, None, "300 dpi"),
        ({"unit": "pm"}, 1000, None, None, "smaller than any"),
        ({"unit": "1/nm"}, 2, None, None, ""),
        ({"unit": "um", "yunit": "sec"}, 2, None, None, "no pixel size along Y"),
    ],
)
def test_only_a_believable_length_is_a_pixel_size(stated, per_unit, size, unit, note):
    tifffile.imwrite("a.tif", noise(8, 9), imagej=True, resolution=[per_unit] * 2, metadata=stated)
    image = read_image("a.tif")
    assert (image.spacing, image.unit) == (size and pytest.approx(size), unit)
    assert [note in each for each in image.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("options", "step"),
    [
        ({"imagej": True, "metadata": {"axes": "ZYX", "zunit": "sec", "spacing": 30}}, (30, "s")),
        ({"imagej": True, "metadata": {"axes": "TYX", "finterval": 2, "tunit": "min"}}, (2, "min")),
        ({"ome": True, "metadata": {"axes": "TYX", "TimeIncrement": 0.25}}, (0.25, "s")),
        ({"imagej": True, "metadata": {"axes": "TYX", "finterval": 0}}, None),
    ],
)
def test_time_steps(options, step):
    tifffile.imwrite("a.tif", noise(5, 8, 9), **options)
    assert (read_image("a.tif").axes, read_image("a.tif").time_step) == ("TYX", step)


@pytest.mark.parametrize(
    ("rows", "columns", "shape"), [(12, 9, (8, 9)), (8, 9, (8, 9)), (6, 5, None)]
)
def test_an_sem_s_declared_data_bar_and_size(rows, columns, shape):
    header = "[Scan]\r\nPixelWidth=2e-006\r\n[Image]\r\nResolutionX=9\r\nResolutionY=8\r\n"
    values = noise(rows, columns)
    tifffile.imwrite("a.tif", values, metadata=None, extratags=[(34682, "s", 0, header, True)])
    image = read_image("a.tif")
    np.testing.assert_array_equal(np.asarray(image.data), values[:8])
    assert (image.spacing, len(image.notes)) == (((2, 2), 0) if shape else (None, 1))


def write_zarr_06(group, values, step, **more):
    group.create_array("s0", data=values)
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    systems = [{"name": "other", "axes": axes[:1]}, {"name": "physical", "axes": axes}]
    ends = {"input": {"path": "s0"}, "output": {"name": "physical"}}
    datasets = [{"path": "s0", "coordinateTransformations": [step | ends]}]
    image = {"coordinateSystems": systems, "datasets": datasets}
    group.attrs["ome"] = {"version": "0.6", "multiscales": [image], **more}


def test_a_plate_of_version_06(tmp_path):
    wells, values = [{"path": path} for path in ("A/1", "B/1", "B/2")], noise(2, 2, 8, 9)
    root = zarr.open_group("p.zarr", mode="w", attributes={"ome": {"plate": {"wells": wells}}})
    steps = [{"type": "scale", "scale": [2, 4]}, {"type": "translation", "translation": [6, 8]}]
    for row, fields in zip("AB", values, strict=True):
        well = root.create_group(f"{row}/1")
        well.attrs["ome"] = {"well": {"images": [{"path": "0"}, {"path": "1"}]}}
        for name, field in zip("01", fields, strict=True):
            step = {"type": "sequence", "transformations": steps}
            write_zarr_06(well.create_group(name), field, step)
    assert names(tmp_path / "p.zarr") == ["A/1/0", "A/1/1", "B/1/0", "B/1/1", "B/2"]
    image = read_image("p.zarr/B/1/1")
    assert (image.spacing, image.unit, image.origin) == ((2, 4), "µm", (0, 6, 8))
    np.testing.assert_array_equal(np.asarray(image.data), values[1, 1])
    with pytest.raises(InputError, match="no such file"):
        read_image("p.zarr/B/2")


def test_a_transformation_that_is_not_read_gives_no_size():
    step = {"type": "affine", "affine": [[2, 0, 0], [0, 2, 0]]}
    write_zarr_06(zarr.open_group("a.zarr", mode="w"), noise(8, 9), step)
    assert read_image("a.zarr").spacing is None
    assert "(affine)" in read_image("a.zarr").notes[0]


def test_tiff_positions_are_scenes(tmp_path):
    values = noise(2, 3, 8, 9)
    tifffile.imwrite("a.tif", values, photometric="minisblack", metadata={"axes": "RCYX"})
    assert names(tmp_path / "a.tif") == ["Image 1 R1", "Image 1 R2"]
    np.testing.assert_array_equal(pixels("a.tif/Image 1 R2"), values[1])


def write_png_header(path, side):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, (header, b"IDATxx", b"IEND"))))


def test_a_picture_too_large_to_decode_is_refused_from_its_header(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**30)
    write_png_header(tmp_path / "a.png", 70_000)
    with pytest.raises(TooLargeError, match=r"70,000 x 70,000 pixels.*tiled OME-TIFF"):
        read_image("a.png")


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
@pytest.mark.slow
def test_a_cap_on_the_address_space_is_a_limit(tmp_path):
    write_png_header(tmp_path / "a.png", 25_000)
    program = (
        "import resource, sys, psutil, napari_teamseg._study.batch.study\n"
        "import napari_teamseg._cli as cli\n"
        "cap = psutil.Process().memory_info().vms + 2**30\n"
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap))\n"
        "sys.exit(cli.main(['segment', 'a.png', '-o', 'out']))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 1
    assert "too large for memory" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("seed", range(12))
def test_lif_rows_with_padding(tmp_path, seed):
    rng = np.random.default_rng(seed)
    width, padding = int(rng.integers(2, 20)), int(rng.integers(0, 4))
    n_samples, n_channels = [(3, 1), (1, 1), (1, 2)][seed % 3]
    row = width * n_samples + padding
    stored = noise(2, n_channels, 5, row)
    dimensions = [(1, width, 1, "", n_samples), (2, 5, 1, "", row), (3, 2, 1, "", stored[0].size)]
    colours = [(3, 0, ""), (2, 1, ""), (1, 2, "")]
    channels = colours if n_samples == 3 else [(0, 5 * row * c, "") for c in range(n_channels)]
    write_lif(tmp_path / "a.lif", stored, dimensions, channels)
    right = stored[..., : row - padding].reshape(2, n_channels, 5, width, n_samples)[..., ::-1]
    np.testing.assert_array_equal(pixels("a.lif"), right.squeeze())
    assert read_image("a.lif").notes == ()
    write_lif(tmp_path / "b.lif", stored.ravel()[:-4], dimensions, channels)
    with pytest.raises(InputError, match="cut short"):
        read_image("b.lif")


@pytest.mark.parametrize(
    ("dtype", "low", "version", "has_range", "is_guessed"),
    [
        ("u1", 100, 0, True, False),
        ("u1", 100, 20140, True, False),
        ("u2", 32740, 0, True, False),
        ("i1", -30, 0, True, False),
        ("i1", -30, 20140, False, False),
        ("u1", 100, 0, False, True),
        ("i1", -30, 0, False, True),
    ],
)
def test_the_sign_of_mrc_s_integers(dtype, low, version, has_range, is_guessed):
    values = (noise(20, 30).astype(int) // 4 + low).astype(dtype)
    with mrcfile.new("a.mrc", values.view(dtype.replace("u", "i"))) as file:
        file.header.nversion = version
        file.header.dmin, file.header.dmax = (values.min(), values.max()) if has_range else (0, -1)
    np.testing.assert_array_equal(pixels("a.mrc"), values, strict=True)
    assert len(read_image("a.mrc").notes) == is_guessed


@pytest.mark.parametrize(
    ("axes", "shape", "options"),
    [
        ("YXC", (40, 56, 3), {"photometric": "rgb"}),
        ("YXC", (40, 56, 4), {"photometric": "rgb"}),
        ("CYX", (3, 40, 56), {"photometric": "rgb", "planarconfig": "separate"}),
        ("YX", (40, 56), {}),
        ("ZYX", (2, 40, 56), {"metadata": {"axes": "ZYX"}}),
        ("ZCYX", (2, 2, 40, 56), {"metadata": {"axes": "ZCYX"}, "photometric": "minisblack"}),
    ],
)
def test_tiles_without_bytes_are_left_out(axes, shape, options):
    values = noise(*shape)
    planes = values[None] if axes == "YXC" else values.reshape(-1, 40, 56)
    tiles = [
        p[y : y + 16, x : x + 16] for p in planes for y in (0, 16, 32) for x in range(0, 56, 16)
    ]
    tiles[6] = tiles[11] = None  # of the first plane
    options = {"tile": (16, 16), "compression": "zlib", **options}
    tifffile.imwrite("a.tif", iter(tiles), shape=shape, dtype="u1", **options)
    right = np.ones((2 if "Z" in axes else 1, 40, 56), bool)
    right[0, 16:32, 32:48] = right[0, 32:, 48:] = False
    patch = source_of([read_image("a.tif")]).read(0)
    np.testing.assert_array_equal(patch.valid, right)
    np.testing.assert_array_equal(patch.values[right], reorder(values, axes, "ZYXC")[right][:, :3])
    assert read_image("a.tif", indices=True).data.shape == shape


def test_what_was_not_scanned_is_left_out_of_every_level():
    values, options = noise(32, 32, 3), {"tile": (16, 16), "compression": "zlib", "metadata": None}
    with tifffile.TiffWriter("a.tif") as file:
        tiles = [values[:16, :16], None, values[16:, :16], values[16:, 16:]]
        file.write(iter(tiles), shape=values.shape, dtype="u1", **options)
        file.write(values[::2, ::2], subfiletype=1, **options)
    right = np.kron([[255, 0], [255, 255]], np.ones((8, 8), int))
    np.testing.assert_array_equal(pixels("a.tif", level=1), np.dstack([values[::2, ::2], right]))


@pytest.mark.parametrize("name", ["a.vsi", "a.NEF", "a.ims"])
def test_what_only_passes_for_tiff_is_refused(name):
    tifffile.imwrite(name, noise(8, 9, 3))
    with pytest.raises(InputError, match="only a preview"):
        read_image(name)


PREVIEWS = ["label image", "overview", "20x", "a.svs [macro image]"]


def test_previews_are_passed_over_in_ome_tiff_wherever_they_come():
    with tifffile.TiffWriter("a.ome.tif") as file:
        for number, name in enumerate(PREVIEWS):
            file.write(noise(8 + number, 9), metadata={"Name": name})
    np.testing.assert_array_equal(pixels("a.ome.tif"), noise(10, 9))


def test_the_macro_picture_of_a_leica_slide_is_passed_over():
    images = "".join(
        f'<image name="i{n}"><pixels><dimension sizeX="9" sizeY="{8 + n}" r="0" ifd="{n}"/>'
        f'</pixels><view sizeX="{side}" sizeY="{side}"/></image>'
        for n, side in enumerate((900, 50))
    )
    xml = f'<scn><collection sizeX="900" sizeY="900">{images}</collection></scn>'
    with tifffile.TiffWriter("a.scn") as file:
        file.write(noise(8, 9, 3), description=f'<?xml version="1.0"?>{xml}', metadata=None)
        file.write(noise(9, 9, 3), metadata=None)
    np.testing.assert_array_equal(pixels("a.scn"), noise(9, 9, 3))


def write_zarr_04(group, values, axes, **more):
    group.create_array("0", data=values)
    scale = [{"type": "scale", "scale": [2, 3, 4][-values.ndim :]}]
    described = [{"name": name, "type": "space", "unit": "micrometer"} for name in axes]
    datasets = [{"path": "0", "coordinateTransformations": scale}]
    group.attrs["multiscales"] = [{"axes": described, "datasets": datasets, **more}]


@pytest.mark.parametrize("named_in_xml", [False, True])
def test_previews_are_passed_over_in_zarr(tmp_path, named_in_xml):
    root = zarr.open_group("a.zarr", mode="w", attributes={"bioformats2raw.layout": 3})
    for number, name in enumerate(PREVIEWS):
        more = {} if named_in_xml else {"name": name}
        write_zarr_04(root.create_group(str(number)), noise(8 + number, 9), "yx", **more)
    if named_in_xml:
        (tmp_path / "a.zarr/OME").mkdir()
        images = "".join(f'<Image Name="{name}"/>' for name in PREVIEWS)
        (tmp_path / "a.zarr/OME/METADATA.ome.xml").write_text(f"<OME>{images}</OME>")
    np.testing.assert_array_equal(pixels("a.zarr"), noise(10, 9))


@pytest.mark.parametrize("axes", [("row", "column"), ("depth", "y", "x"), ("a", "b", "c")])
def test_zarr_s_axes_in_space_go_by_their_type(axes):
    write_zarr_04(zarr.open_group("a.zarr", mode="w"), noise(*[5, 6, 3][-len(axes) :]), axes)
    image = read_image("a.zarr")
    assert (image.axes, image.spacing) == ("ZYX"[-len(axes) :], (2, 3, 4)[-len(axes) :])


def test_czi_planes_that_lack_a_channel_are_left_out():
    with czi.create_czi("a.czi") as file:
        for z, c in ((0, 0), (1, 0), (1, 1), (3, 0)):
            file.write(noise(8, 9), plane={"Z": z, "C": c})
        file.write_metadata(channel_names={0: "DAPI", 1: "TL"})
    image = read_image("a.czi", axes="ZCYX")
    assert source_of([image]).read(0).valid.mean(axis=(1, 2)).tolist() == [0, 1, 0]
    assert "2 of its 3 planes lack a channel (TL)" in image.notes[0]
    assert "depths are missing" in image.notes[1]


def test_czi_scenes_with_gaps_in_their_numbers_and_channels_of_their_own(tmp_path):
    values = noise(3, 8, 9)
    with czi.create_czi("a.czi") as file:
        for own, (scene, c) in zip(values, ((1, 0), (1, 1), (4, 1)), strict=True):
            file.write(own, (20 * scene, 0), {"C": c}, scene=scene)
    assert names(tmp_path / "a.czi") == ["Scene 2", "Scene 5"]
    np.testing.assert_array_equal(pixels("a.czi/Scene 2"), values[:2])
    np.testing.assert_array_equal(pixels("a.czi/Scene 5"), values[2])


@pytest.mark.parametrize("seed", range(12))
def test_a_coarse_level_of_a_czi_mosaic_has_no_black_rim(monkeypatch, seed):
    monkeypatch.setattr(czi_reader, "LARGEST_FLAT_SIDE", 20)
    rng = np.random.default_rng(seed)
    with czi.create_czi("a.czi") as file:
        for corner in rng.integers(-150, 150, (4, 2)).tolist():
            file.write(np.full(rng.integers(40, 70, 2), 200, np.uint8), tuple(corner))
    for level in (1, 2, 3):
        values, opacity = pixels("a.czi", level=level)
        assert set(values[opacity > 0]) == {200}
        assert np.count_nonzero(opacity) > 0.6 * np.count_nonzero(values)
