"""Read Nikon ND2 files, with the nd2 library."""

from __future__ import annotations

import threading
import weakref
from pathlib import Path
from typing import Any

import numpy as np
from nd2 import ND2File
from numpy.typing import NDArray

from ...._image.calibration import MICROMETRE, TimeStep, time_step
from ..contents import Contents, Request, Scene, check_level, cut_short
from .assemble import from_planes, position_name, positions


def scenes(path: Path) -> list[Scene]:
    with ND2File(path) as file:
        loop = next((loop for loop in file.experiment if loop.type == "XYPosLoop"), None)
        names = {} if loop is None else dict(enumerate(p.name for p in loop.parameters.points))
        file_scenes = []
        for position in _positions(file):
            index = position.pop("P", 0)
            name = names.get(index) or f"Position {index + 1}"
            file_scenes.append(Scene(position_name(name, position)))
        return file_scenes


def contents(request: Request) -> Contents:
    check_level(request.level, 1)
    file = ND2File(request.path)
    try:
        opened = _contents(file, _positions(file)[request.scene])
    except BaseException:
        file.close()
        raise
    weakref.finalize(opened, file.close)
    return opened


def _positions(file: Any) -> list[dict[str, int]]:
    return positions({axis: n for axis, n in file.sizes.items() if axis not in "TZCYXS"})


def _contents(file: Any, position: dict[str, int]) -> Contents:
    """Describe the image at one position, up to its last complete time point."""
    lengths = dict(file.sizes)
    lock = threading.Lock()
    loops = {axis: n for axis, n in lengths.items() if axis not in "CYXS"}
    height, width = lengths.get("Y", 1), lengths.get("X", 1)
    n_samples = file.components_per_channel
    lengths |= {"C": file.attributes.channelCount or 1, "S": n_samples}

    def frame_number(t: int, z: int) -> int:
        at = {**position, "T": t, "Z": z}
        if not loops:
            return 0
        return int(np.ravel_multi_index([at[axis] for axis in loops], [*loops.values()]))

    def plane(t: int, z: int, c: int, rows: slice, columns: slice) -> NDArray[Any]:
        with lock:
            frame = file.read_frame(frame_number(t, z)).reshape(-1, height, width, n_samples)
            # A colour camera's samples are stored as blue, green, red.
            return np.array(frame[c, rows, columns, :: -1 if n_samples == 3 else 1])

    # The library gives zeros for the frames that a stopped experiment never took.
    last_plane = lengths.get("Z", 1) - 1
    n_stored = file.attributes.sequenceCount
    planned = lengths.get("T", 1)
    lengths["T"] = sum(frame_number(t, last_plane) < n_stored for t in range(planned))
    if not lengths["T"]:
        raise cut_short()
    notes = []
    if lengths["T"] < planned:
        notes.append(
            f"Only {lengths['T']} of its {planned} time points were recorded, and are used."
        )

    channels = file.metadata.channels or []
    sizes = {}
    if channels:
        volume = channels[0].volume
        stated = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        sizes = {axis: (size, MICROMETRE) for axis, size, calibrated in stated if calibrated}
    frames = [frame_number(t, 0) for t in range(lengths["T"])]
    return from_planes(
        plane,
        lengths,
        [(height, width)],
        file.dtype,
        sizes=sizes,
        time_step=_time_step(file, frames),
        channels=tuple(each.channel.name for each in channels),
        colors=[tuple(each.channel.color[:3]) for each in channels],
        notes=tuple(notes),
    )


def _time_step(file: Any, frames: list[int]) -> TimeStep | None:
    """The period that was set, or for "as fast as possible" the mean of those that resulted."""
    if len(frames) < 2:
        return None
    period = next((e.parameters.periodMs for e in file.experiment if e.type == "TimeLoop"), 0)
    if not period and not file.is_legacy:
        start, end = (file.frame_metadata(frames[i]).channels[0].time for i in (0, -1))
        period = (end.relativeTimeMs - start.relativeTimeMs) / (len(frames) - 1)
    return time_step(period / 1000, "s")
