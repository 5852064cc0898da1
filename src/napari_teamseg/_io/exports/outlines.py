"""Write the outlines of the regions as GeoJSON that QuPath imports."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.files import atomic_write
from ..._base.progress import SILENT, Progress
from .labels import SPARE_COLOR
from .planes import Planes
from .rings import Rings, trace

# Planes are traced in tiles of this side: 16 megapixels take about 250 MB, camera images stay in
# one piece, and QuPath is not handed a whole slide as a single shape.
TILE = 4096
# Rings turned into text at a time, which bounds the text in memory.
RINGS_A_WRITE = 20_000


def write_outlines(
    labels: Any,
    names: Sequence[str],
    colors: Any,
    path: str | Path,
    *,
    axes: str = "YX",
    scale: Sequence[float] = (1, 1),
    offset: Sequence[float] = (0, 0),
    extent: Sequence[float] | None = None,
    z_scale: float = 1,
    depth: int | None = None,
    progress: Progress = SILENT,
) -> None:
    """Write one annotation for each label in each plane and tile.

    ``names[k - 1]`` and ``colors[k - 1]`` belong to label k. The corner (y, x) of a pixel is put
    at ``offset + scale * (y, x)``, but not beyond ``extent``: the last row of a pyramid level may
    cover fewer rows of the full image than the others do. Likewise a plane stands for ``z_scale``
    of the full image's ``depth`` planes, and is written on each.
    """
    planes = Planes(labels, axes)
    limits = (np.inf, np.inf) if extent is None else extent
    y_edges, x_edges = (
        _edges(planes.size(axis), scale[i], offset[i], limits[i]) for i, axis in enumerate("YX")
    )
    x_text = np.array([f"[{edge:.12g}," for edge in x_edges], object)
    y_text = np.array([f"{edge:.12g}]," for edge in y_edges], object)
    last = planes.size("Z") - 1
    tiles = list(
        product(
            range(planes.size("T")),
            range(round(planes.size("Z") * z_scale) if depth is None else depth),
            range(0, planes.size("Y"), TILE),
            range(0, planes.size("X"), TILE),
        )
    )

    with atomic_write(Path(path)) as temporary, temporary.open("w", encoding="ascii") as file:
        file.write('{"type":"FeatureCollection","features":[')
        separator = "\n"
        for done, (t, z, y, x) in enumerate(tiles):
            part = progress.part(done, len(tiles))
            part(0.0)
            label_z = min(int((z + 0.5) / z_scale), last)
            rings = trace(planes.read(t, label_z, slice(y, y + TILE), slice(x, x + TILE)))
            values, firsts, counts = np.unique(rings.labels, return_index=True, return_counts=True)
            for label, first, count in zip(values, firsts, counts, strict=True):
                part(first / len(rings.labels))
                properties = json.dumps(_properties(int(label), names, colors))
                file.write(f'{separator}{{"type":"Feature","properties":{properties},"geometry":{{')
                if t or z:
                    file.write(f'"plane":{json.dumps({"c": -1, "z": z, "t": t})},')
                file.writelines(_geometry(rings, first, first + count, y_text[y:], x_text[x:]))
                file.write("}}")
                separator = ",\n"
        file.write("\n]}\n")
    progress(1.0)


def _edges(n_pixels: int, scale: float, offset: float, limit: float) -> NDArray[np.float64]:
    """The positions of the pixels' edges along one axis. The last pixel is cut at ``limit``."""
    edges = offset + scale * np.arange(n_pixels + 1, dtype=np.float64)
    if edges[-2] < limit < edges[-1]:
        edges[-1] = limit
    return edges


def _properties(label: int, names: Sequence[str], colors: Any) -> dict[str, Any]:
    name = str(names[label - 1]) if 1 <= label <= len(names) else f"Region {label}"
    color = colors[label - 1][:3] if 1 <= label <= len(colors) else SPARE_COLOR
    return {
        "objectType": "annotation",
        "name": name,
        # QuPath rejects a class without a colour, and splits a class's name at a colon.
        "classification": {"name": name.replace(":", "\N{RATIO}"), "color": [*map(int, color)]},
        "label": label,
    }


def _geometry(
    rings: Rings, first: int, stop: int, y_text: NDArray[Any], x_text: NDArray[Any]
) -> Iterator[str]:
    """The type and coordinates of a range of rings, as text.

    A noisy image has millions of corners. Looking their text up, not formatting each, is what
    makes this fast.
    """
    is_multipolygon = np.count_nonzero(rings.outer[first:stop]) > 1
    if is_multipolygon:
        yield '"type":"MultiPolygon","coordinates":['
    else:
        yield '"type":"Polygon","coordinates":'
    for start in range(first, stop, RINGS_A_WRITE):
        batch = slice(start, min(start + RINGS_A_WRITE, stop))
        lengths = rings.stops[batch] - rings.starts[batch]
        ends = np.cumsum(lengths)
        corners = rings.corners[np.arange(ends[-1]) + np.repeat(rings.stops[batch] - ends, lengths)]
        words = np.stack([x_text[corners[:, 1]], y_text[corners[:, 0]]], axis=1)

        openings = np.where(rings.outer[batch], "],[[", ",[").astype(object)
        if start == first:
            openings[0] = "[["
        words[ends - lengths, 0] = openings + words[ends - lengths, 0]
        words[ends - 1, 1] = [word[:-1] + "]" for word in words[ends - 1, 1]]
        yield "".join(words.ravel().tolist())
    yield "]]" if is_multipolygon else "]"
