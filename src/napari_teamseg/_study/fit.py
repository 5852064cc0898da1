"""Give a study its model: fitted to its strokes or its images, or taken from a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._api import fitting, match_channels
from .._api.image_cache import ImageCache
from .._base.boxes import bounds
from .._base.errors import InputError, Message, Use, prefixed
from .._base.progress import Progress
from .._base.words import plural
from .._core.options import Options
from .._image.sampling import budgets
from .._io import model_file
from .._io.contents import UnreadableError
from .._model import legend
from .._model.data import ModelData
from . import drawings, images, regions
from .data import Opened, StudyData
from .match_regions import MatchRegions
from .records import Contents, Drawn, FitRecord, Note

MOST_SAMPLED = 256
"""Images without strokes that a fit looks at. The sample has room for no more patches."""

_MOST_COUNTED = 2**26  # pixels of a painting whose separate strokes are counted

Caches = dict[str, tuple[str, ImageCache]]
"""By image: its `Contents.pixels_key`, and what the last fit has left of it."""


@dataclass(eq=False)
class Fitting:
    """One fit. Plan it in any thread, carry it out in another, and then `adopt` its model."""

    study: StudyData
    contents: Contents
    asked: Options
    options: Options
    """With as many regions as are to be found, before any are merged."""

    names: list[str]
    match: MatchRegions | None
    choice: int = 0

    failures: dict[str, str] = field(default_factory=dict)
    """Why an image could not take part."""

    _fitted: list[ImageCache] = field(default_factory=list)
    _taught: str = ""

    @classmethod
    def of_all(cls, study: StudyData, options: Options) -> Fitting:
        """On the painted images if they show every region, and otherwise on others too."""
        contents, count = study.contents, options.n_regions
        names = contents.painted
        if not names or (count != "auto" and len(regions.painted_labels(contents)) < count):
            rest = [name for name, image in contents.images.items() if not image.failure]
            rest = rest or list(contents.images)
            places = np.linspace(0, len(rest) - 1, min(len(rest), MOST_SAMPLED)).round()
            chosen = {*names, *(rest[int(place)] for place in places)}
            names = [name for name in contents.images if name in chosen]
        if not names:
            raise InputError("The study has no images.", Use("images", None, "to add some"))
        if lost := images.missing(study, names):
            raise InputError(images.not_found(lost))
        images.look(study, names)
        return cls(study, study.contents, options, options, names, _match(contents, 0))

    @classmethod
    def of_one(cls, study: StudyData, asked: Options, name: str) -> Fitting:
        """As a dock does it: on the painted images or else on this one, keeping any merges."""
        contents = study.contents
        if lost := images.missing(study, contents.painted):
            raise InputError(images.not_found(lost))
        count, spare = regions.to_fit(contents, asked.n_regions)
        options, names = replace(asked, n_regions=count), contents.painted or [name]
        return cls(study, contents, asked, options, names, _match(contents, spare))

    def run(self, progress: Progress, kept: Caches | None = None) -> ModelData:
        """``kept`` carries what can be reused from one fit to the next."""
        opened = self._opened()
        while opened:
            self._fitted = [self._cache(name, one, kept) for name, one in opened.items()]
            try:
                model = fitting.fit(self._fitted, self.options, progress, list(opened))[0]
            except UnreadableError as error:
                files = {n: one.file.files for n, one in opened.items() if one.file}
                if not (damaged := [name for name in files if error.path in files[name]]):
                    raise
                self.failures |= dict.fromkeys(damaged, error.message)
                opened = {name: one for name, one in opened.items() if name not in damaged}
            else:
                self.names = list(opened)
                return self.adapt(model, self._fitted[0], progress.span(1, 1))
        name, reason = next(iter(self.failures.items()))
        raise InputError(prefixed(f"No image could be read. {name}: ", reason))

    def adapt(self, model: ModelData, cache: ImageCache, progress: Progress) -> ModelData:
        """Give a model that was just fitted the study's regions: a `pipeline.Adapt`."""
        caches, labels, n_strokes, taught = self._fitted or [cache], set[int](), 0, []
        shares = budgets([one.source for one in caches])
        for name, one, budget in zip(self.names, caches, shares, strict=True):
            found = [p.hints for p in one.painted(budget, progress) if p.hints is not None]
            labels.update(int(value) for hints in found for value in np.unique(hints[hints > 0]))
            if found and (strokes := self.contents.images[name].strokes):
                n_strokes += _count(self.study, strokes)
                taught.append(name)
        where = (
            f" on {len(taught)} images"
            if len(taught) > 1
            else "".join(f" on {n!r}" for n in taught)
        )
        if taught:
            self._taught = f"Learned from {plural(n_strokes, 'stroke')}{where}."
        elif self.contents.painted:
            self._taught = "No stroke lies on what is analysed."
        return replace(self.match, painted=labels)(model, cache, progress) if self.match else model

    def adopt(self, model: ModelData, *, of_slice: bool = False) -> None:
        """Make it the study's model. One ``of_slice`` does not describe its image as a whole."""
        then, asked = self.contents, self.asked.n_regions
        spare = len(model.fit.regions) - model.n_regions
        unused = [
            prefixed(f"{n} took no part in the fit: ", why)
            for n, why in self.failures.items()
            if then.images[n].strokes
        ]
        record = FitRecord(
            model_file.checksum_of(model),
            self.asked,
            fitted_on=tuple(self.names),
            inputs=_inputs(then, [*self.names, *then.painted]),
            own_key="" if of_slice else then.pixels_key(then.images[self.names[0]]),
            taught=self._taught,
            choice=self.choice,
            n_merged=spare if asked == "auto" else asked - model.n_regions,
            n_spare=spare,
            warnings=tuple(map(Note.of, (*model.warnings, *unused))),
        )
        for name, reason in self.failures.items():
            self.study.set_image(name, failure=Note.of(reason))
        _take(self.study, model, record)

    def _opened(self) -> dict[str, Opened]:
        """The images that can be read and have the most usual channels: a model has one set."""
        opened = {}
        for name in self.names:
            try:
                opened[name] = images.open_image(
                    self.study, self.contents, self.contents.images[name]
                )
            except InputError as error:
                self.failures[name] = error.message
        channels = match_channels.usual_channels([one.source for one in opened.values()])
        for name, one in opened.items():
            own = match_channels.with_channels(one.source, channels).n_channels
            if own != channels.number:
                self.failures[name] = Message(
                    f"It has {plural(own, 'channel')}, and the model has {channels.number}.",
                    "measure it in a study of its own",
                    Use("separately", True, "for a model per image"),
                )
        return {name: one for name, one in opened.items() if name not in self.failures}

    def _cache(self, name: str, opened: Opened, kept: Caches | None) -> ImageCache:
        if kept is None:
            return ImageCache(opened.source)
        key = self.contents.pixels_key(self.contents.images[name])
        if kept.keys() - set(self.names):
            kept.clear()
        if name not in kept or kept[name][0] != key:
            kept[name] = key, ImageCache(opened.source, reused=True)
        cache = kept[name][1]
        cache.source = cache.source.with_hints(opened.source.hints)
        return cache


def take_model(study: StudyData, model: ModelData) -> None:
    """Apply a model as it is, whatever it was fitted on."""
    spare, contents = len(model.fit.regions) - model.n_regions, study.contents
    options = replace(model.options, n_regions=len(model.fit.regions))
    inputs, id_ = _inputs(contents, contents.painted), model_file.checksum_of(model)
    _take(study, model, FitRecord(id_, options, inputs=inputs, n_merged=spare, n_spare=spare))


def _take(study: StudyData, model: ModelData, record: FitRecord) -> None:
    before = study.contents
    if not legend.share_any(before.regions, model.legend):
        study.merges.clear()
    if before.model and model_file.checksum_of(before.model) == record.id:
        record = replace(record, id=before.fit.id)  # which it had before any merge
    settings = replace(before.settings, separately=False, flags=None)
    study.set(model=model, regions=model.legend, fit=record, settings=settings)


def _inputs(contents: Contents, names: Sequence[str]) -> dict[str, str]:
    return {name: contents.inputs_key(contents.images[name]) for name in names}


def _match(contents: Contents, spare: int) -> MatchRegions | None:
    if not regions.is_in_use(contents):
        return None
    return MatchRegions(contents.regions, contents.model, (), spare)


def _count(study: StudyData, strokes: Drawn) -> int:
    """How many separate strokes there are; on a huge image, how many regions have any."""
    from skimage.measure import label

    painting = drawings.painting_in(study, strokes)
    if np.prod(painting.shape) > _MOST_COUNTED:
        return len(strokes.regions)
    frames = (frame for frame in np.asarray(painting.on(painting.shape)) if frame.any())
    counts = [label(f[bounds(f)], return_num=True)[1] for f in frames]  # type: ignore[no-untyped-call]
    return int(sum(counts))
