"""The small plots, drawn on Matplotlib axes in the ink of the current theme."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter
from numpy.typing import NDArray

from ..._model.colors import display_colors
from ..._model.data import ModelData

Colors = NDArray[np.uint8]

NAME_LETTERS = 16
"""A longer name would take the room of the plot itself."""

COLOR_BINS = 48
"""Single colours are too many to see in a dock, so neighbours in brightness share a bar."""

NAMED_ROWS = 14
"""Beyond this many rows, only every second or third is named."""

NAMED_COLUMNS = 20
"""Likewise for the channels of a heat map."""


EVIDENCE_RANGE = (0.2, 50.0)
"""Around the threshold of 1; how far beyond these a bar goes makes no difference to the choice."""

_LUMA = np.array([0.299, 0.587, 0.114])
_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "ncols": 2,
    "frameon": False,
    "borderaxespad": 0,
    "handlelength": 1.0,
    "handletextpad": 0.3,
}


def shares(axes: Axes, ink: str, table: pd.DataFrame, colors: Colors) -> None:
    """Each region's estimated or checked share as an outline, above its measured one as a bar."""
    table = table[table["measured_proportion"].notna()]
    rows, own = np.arange(len(table)), _of(colors, table["label"])
    style: dict[str, Any] = {"height": 0.36, "edgecolor": ink, "linewidth": 0.6}
    kind = next((k for k in ("checked", "estimated") if f"{k}_proportion" in table), None)
    if kind is not None:
        axes.barh(rows - 0.2, table[f"{kind}_proportion"], fill=False, **style)
    if kind == "checked":
        outlined = table["checked_proportion"]
        spans = np.array([outlined - table["low"], table["high"] - outlined])
        axes.errorbar(outlined, rows - 0.2, xerr=spans, fmt="none", ecolor=ink, capsize=2.5)
    axes.barh(rows + (0.2 if kind else 0), table["measured_proportion"], color=own, **style)
    _name_rows(axes, table["name"])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    edge: dict[str, Any] = {"edgecolor": ink, "linewidth": 0.6}
    keys = [Patch(facecolor="grey", label="measured", **edge)]
    if kind is not None:
        keys.insert(
            0, Patch(fill=False, label="checked, 95 %" if kind == "checked" else kind, **edge)
        )
    axes.legend(handles=keys, labelcolor=ink, **_ABOVE)


def histograms(axes: Axes, ink: str, model: ModelData, colors: Colors) -> None:
    """A row for each region, above a strip of the image's colours from dark to bright."""
    encoder = model.fit.encoder
    palette = display_colors(encoder.palette, encoder.value_range, model.origin.dtype)
    order = np.argsort(palette @ _LUMA, kind="stable")
    order = order[model.fit.histograms.sum(axis=0)[order] > 0]
    bins = np.array_split(order, min(COLOR_BINS, len(order)))
    heights = np.stack([model.fit.histograms[:, members].sum(axis=1) for members in bins], axis=1)
    for row, own in enumerate(heights):
        top, base = row + 0.45 - 0.85 * own / max(own.max(), 1e-12), row + 0.45
        color = colors[row] / 255
        axes.stairs(top, baseline=base, fill=True, facecolor=color, edgecolor=ink, linewidth=0.4)
    strip = np.array([[palette[members].mean(axis=0) / 255 for members in bins]])
    first = model.n_regions - 0.4
    last = first + model.n_regions / 10
    axes.imshow(strip, extent=(0, len(bins), last, first), aspect="auto", interpolation="nearest")
    _name_rows(axes, model.names)
    axes.set(xticks=[], ylim=(last, -0.5), xlabel="colours of the image, dark to bright")


def channels(axes: Axes, ink: str, model: ModelData, names: Sequence[str]) -> None:
    """A heat map of each region's mean in each channel, as a share of that channel's range."""
    means, floor = model.fit.mean_colors, model.fit.encoder.value_range[:, 0]
    above = np.maximum(means - floor, 0)
    axes.imshow(
        above / np.maximum(above.max(axis=0), 1e-12),
        vmin=0,
        vmax=1,
        aspect="auto",
        cmap="magma",
        interpolation="nearest",
    )
    _name_rows(axes, model.names)
    step = -(-len(names) // NAMED_COLUMNS)
    labels = [_short(name.replace("channel_", "")) for name in names[::step]]
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(
        range(0, len(names), step), labels, **(slanted if max(map(len, labels)) > 2 else {})
    )
    axes.set_title("bright: the most of a channel", color=ink, fontsize="medium", pad=2)


def evidence(axes: Axes, ink: str, support: Sequence[float], chosen: int) -> None:
    """The support for each further region, against the threshold that it must pass."""
    counts = np.arange(2, len(support) + 2)
    low, most = EVIDENCE_RANGE
    high = float(np.clip(1.1 * max(support), 2.2, most))
    marks = [mark for mark in (0.25, 0.5, 1, 2, 5, 10, 20) if mark <= high]
    colors = np.where(counts <= chosen, "#2f8fd0", "#909090")
    axes.bar(counts, np.clip(support, 1.1 * low, high), color=colors)
    axes.axhline(1, color=ink, linewidth=0.8, linestyle="--")
    axes.set(yscale="log", ylim=(low, high), xlabel="evidence for at least this many regions")
    times = "\N{MULTIPLICATION SIGN}"
    axes.set_yticks(marks, ["enough" if mark == 1 else f"{mark:g}{times}" for mark in marks])
    axes.yaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    axes.set_xlim(1.4, counts[-1] + 0.6)


def over_time(axes: Axes, ink: str, table: pd.DataFrame, colors: Colors) -> None:
    """A line for each region; a frame with nothing to analyse is a gap, not a share of 0."""
    analysed = table.groupby("frame")["pixels"].transform("sum") > 0
    table = table.assign(share=table["measured_proportion"].where(analysed))
    for label, rows in table.dropna(subset="measured_proportion").groupby("label"):
        color = _of(colors, [label])[0]
        axes.plot(rows["frame"], rows["share"], color=ink, linewidth=2.6, alpha=0.5)
        axes.plot(rows["frame"], rows["share"], color=color, linewidth=1.8, marker=".")
    axes.set(xlabel="frame", ylim=(0, 1.1 * table["share"].fillna(0.01).max()))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _of(colors: Colors, labels: Any) -> NDArray[np.float64]:
    return np.asarray(colors[(np.asarray(labels) - 1) % len(colors)] / 255)


def _short(name: str) -> str:
    """Cut from the middle, as file names differ at their ends; a $ is not to start a formula."""
    half = NAME_LETTERS // 2
    short = name if len(name) <= NAME_LETTERS else f"{name[: half - 1]}…{name[-half:]}"
    return short.replace("$", r"\$")


def _name_rows(axes: Axes, names: Iterable[str]) -> None:
    labels = [_short(name) for name in names]
    step = -(-len(labels) // NAMED_ROWS)
    axes.set_yticks(range(0, len(labels), step), labels[::step])
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
