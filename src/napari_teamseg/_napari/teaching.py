"""Which open images share a model, and how their strokes teach it."""

from __future__ import annotations

import re
import weakref
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._api.image_cache import ImageCache
from .._api.match_regions import MatchRegions
from .._base.errors import InputError
from .._base.limits import MAX_REGIONS
from .._core.options import Options
from . import changes
from .palette import Palette
from .plan import Plan, Teacher
from .rasterize import PaintedPixels, hints_from
from .selection import Selection
from .setups import STROKES, Setup

if TYPE_CHECKING:
    from napari.viewer import ViewerModel


class Teaching:
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._last = Palette()
        self._unbound: weakref.WeakKeyDictionary[Setup, Palette] = weakref.WeakKeyDictionary()
        self.forget()

    def forget(self) -> None:
        """Let go of what a further run could have reused."""
        self._sessions: dict[str, tuple[Hashable, list[Selection], list[ImageCache]]] = {}

    def palette(self, setup: Setup | None) -> Palette:
        """An image's own once work has gone into it; until then that of the study under way."""
        if setup is None:
            return self._last
        if setup.palette is not None and setup.palette.is_in_use:
            return setup.palette
        others = (one.palette for one in reversed(Setup.every(self._viewer)) if one.palette)
        in_use = [one for one in (self._last, *others) if one.is_in_use]
        count = _n_channels(setup) if in_use else None
        shared = next((one for one in in_use if one.n_channels in (None, count)), None)
        return shared or setup.palette or self._unbound.setdefault(setup, Palette())

    def bind(self, setup: Setup, palette: Palette | None = None) -> Palette:
        """Make an image one of a palette's, by default of the one that a dock shows for it."""
        palette, before = palette or self.palette(setup), setup.palette
        setup.palette, self._last = palette, palette
        members = self.members(palette)
        if len(members) == 1 or palette.n_channels is None:
            palette.n_channels = _n_channels(setup)
        palette.is_kept |= len(members) > 1
        if (layer := setup.layer(STROKES)) is not None:
            if before is not None and before is not palette:
                before.strokes.discard(layer)
            if layer not in palette.strokes:
                palette.add_strokes(layer)
        for gone in set(palette.strokes) - {one.layer(STROKES) for one in members}:
            palette.strokes.discard(gone)
        return palette

    def start(self, palette: Palette, setups: list[Setup]) -> None:
        """Make this the study under way."""
        self._last = palette
        for setup in setups:
            self.bind(setup, palette)

    def members(self, palette: Palette) -> list[Setup]:
        """By name, so that the order of the layers has no bearing on a model."""
        found = [setup for setup in Setup.every(self._viewer) if setup.palette is palette]
        return sorted(found, key=lambda setup: _natural(setup.image.name))

    def teachers(self, palette: Palette) -> list[Setup]:
        return [setup for setup in self.members(palette) if setup.has_strokes]

    def question(self, palette: Palette) -> Hashable:
        """Is the same for as long as the strokes and the pixels under them are."""
        teachers = self.teachers(palette)
        return frozenset((changes.version(one.layer(STROKES)), one.question()) for one in teachers)

    def plan(
        self, setup: Setup, selection: Selection, options: Options, glass: bool, edited: bool
    ) -> Plan:
        """``edited`` says that an earlier result of the image has been painted on."""
        palette = self.bind(setup)
        palette.catch_up()
        teachers, hints = self.teachers(palette), _hints(setup, selection)
        if options.n_regions == "auto" and palette.legend and teachers:
            painted = (np.asarray(one.layer(STROKES).data).max() for one in teachers)
            palette.resize(max(len(palette.legend), min(int(max(painted)), MAX_REGIONS)))
        count, spare = palette.to_fit(options.n_regions, bool(teachers))
        alone = teachers in ([], [setup])
        (session,) = self._kept("labelled", [setup], [selection], glass, alone)
        plan = Plan(session, replace(options, n_regions=count), alone, hints)
        if palette.is_in_use or edited:
            plan.carry = MatchRegions(palette.legend, palette.model, (), spare)
        if not alone:
            seen = [selection if one is setup else one.selection(options) for one in teachers]
            sessions = self._kept("teachers", teachers, seen, glass, alone)
            plan.teachers = [
                Teacher(one.image.name, own, _hints(one, part))
                for one, part, own in zip(teachers, seen, sessions, strict=True)
            ]
        return plan

    def _kept(
        self, role: str, setups: list[Setup], seen: list[Selection], glass: bool, alone: bool
    ) -> list[ImageCache]:
        """Images that are fitted together leave their mark on each other's sessions."""
        key = tuple(one.question() for one in setups), tuple(s.level for s in seen), glass, alone
        before = self._sessions.get(role)
        if before is None or before[0] != key or not all(one.is_current for one in before[1]):
            sources = (one.source(part, glass) for one, part in zip(setups, seen, strict=True))
            self._sessions[role] = key, seen, [ImageCache(one, reused=True) for one in sources]
        return self._sessions[role][2]


def _hints(setup: Setup, selection: Selection) -> PaintedPixels | None:
    return hints_from(setup.layer(STROKES), selection.target()) if setup.has_strokes else None


def _n_channels(setup: Setup) -> int | None:
    try:
        return setup.selection(tiled=True).source().n_channels
    except InputError:  # which a run will report
        return None


def _natural(name: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name.lower())]
