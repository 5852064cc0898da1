"""How a dock labels one image: planned in the event loop, and carried out in another thread."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .._api import fitting, pipeline
from .._api.image_cache import ImageCache
from .._api.match_regions import MatchRegions
from .._api.pipeline import ResultData
from .._base.boxes import Box
from .._base.progress import Progress
from .._core.options import Options
from .._image.source import Source
from .._model.data import ModelData
from . import strokes


class Teacher(NamedTuple):
    """An image with strokes."""

    name: str
    session: ImageCache
    hints: Any


@dataclass(eq=False)
class Plan:
    session: ImageCache
    model: Options | ModelData
    """The model to label with, or the options to fit one with."""
    own: bool = False
    """Whether that model was fitted on this image alone."""
    hints: Any = None
    teachers: list[Teacher] = field(default_factory=list)
    """The images to fit on, unless that is this one alone."""
    carry: MatchRegions | None = None
    choice: int = 0
    n_strokes: int = 0
    """Once it has been carried out: how many the model has learned from."""

    @property
    def taught(self) -> str:
        """The same in words."""
        count, names = self.n_strokes, [repr(teacher.name) for teacher in self.teachers]
        if not count:
            return "No stroke lies on what is analysed." * bool(self.hints is not None or names)
        where = f" on {len(names)} images" if len(names) > 1 else "".join(f" on {n}" for n in names)
        return f"Learned from {count} stroke{'s' * (count > 1)}{where}."

    def run(self, progress: Progress, **more: Any) -> ResultData:
        model, rest = self._taught(progress)
        result = pipeline.run(
            self.session, model, rest, own=self.own, choice=self.choice, adapt=self._adapt, **more
        )
        return result.warning(*result.model.warnings)

    def preview(self, part: Source, frame: int, box: Box, progress: Progress) -> ResultData:
        model, rest = self._taught(progress)
        return pipeline.preview(self.session, model, part, frame, box, rest, self.own, self._adapt)

    def _taught(self, progress: Progress) -> tuple[Options | ModelData, Progress]:
        for _, session, hints in (Teacher("", self.session, self.hints), *self.teachers):
            session.source = session.source.with_hints(hints)
        if not self.teachers or not isinstance(self.model, Options):
            return self.model, progress
        sessions, names = [t.session for t in self.teachers], [t.name for t in self.teachers]
        model = fitting.fit(sessions, self.model, progress.span(0, 0.4), names)[0]
        return model, progress.span(0.4, 1)

    def _adapt(self, model: ModelData, session: ImageCache, progress: Progress) -> ModelData:
        if not isinstance(self.model, Options):
            return model
        used = strokes.in_use([one.session for one in self.teachers] or [session], progress)
        self.n_strokes = used.number
        if self.carry is None:
            return model
        return replace(self.carry, painted=used.labels)(model, session, progress)
