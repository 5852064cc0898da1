"""The events by which a study says what has changed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from .records import ROLES, Contents, Role, StudyImage, changed_keys


@dataclass(frozen=True)
class Event:
    """Something in a study has changed. Its subclass says what."""


@dataclass(frozen=True)
class SettingsChanged(Event):
    """One of the study's `Settings` has changed."""


@dataclass(frozen=True)
class RegionsChanged(Event):
    """A region was added, dropped, renamed, recoloured, ignored or merged."""


@dataclass(frozen=True)
class ModelChanged(Event):
    """The study has another model, or another record of where that came from."""


@dataclass(frozen=True)
class SamplesChanged(Event):
    """The sample sheet was loaded, edited or removed."""


@dataclass(frozen=True)
class ImageListChanged(Event):
    """Images were added, taken out or put in another order."""


@dataclass(frozen=True)
class FilesChanged(Event):
    """The study wrote or removed a file, or moved to another folder."""


@dataclass(frozen=True)
class ImageEvent(Event):
    """Something about one image has changed."""

    name: str


@dataclass(frozen=True)
class PixelsChanged(ImageEvent):
    """The image has another file, other pixels, or is read in another way."""


@dataclass(frozen=True)
class AnnotationChanged(ImageEvent):
    """The image's strokes, corrections, mask or ROIs have changed. ``role`` says which."""

    role: Role


@dataclass(frozen=True)
class AnswersChanged(ImageEvent):
    """Sample points were drawn or answered."""


@dataclass(frozen=True)
class ResultChanged(ImageEvent):
    """The image was labelled or measured, or it failed."""


def events_between(before: Contents, after: Contents) -> Iterator[Event]:
    """What a change has changed. Since this is worked out, no command can forget an event."""
    if after.settings is not before.settings:
        yield SettingsChanged()
    if after.regions != before.regions:
        yield RegionsChanged()
    if after.model is not before.model or after.fit is not before.fit:
        yield ModelChanged()
    if after.samples is not before.samples:
        yield SamplesChanged()
    if after.files is not before.files:
        yield FilesChanged()
    if after.images is before.images:
        return
    if list(after.images) != list(before.images):
        yield ImageListChanged()
    for name in changed_keys(before.images, after.images):
        if name in before.images:
            yield from _image_events(before.images[name], after.images[name])


def _image_events(before: StudyImage, after: StudyImage) -> Iterator[ImageEvent]:
    name = after.name
    if (
        after.file != before.file
        or after.reading != before.reading
        or after.identity != before.identity
        or after.array is not before.array
        or after.is_closed != before.is_closed
    ):
        yield PixelsChanged(name)
    for role in ROLES:
        if getattr(after, role) != getattr(before, role):
            yield AnnotationChanged(name, role)
    if after.checks is not before.checks or after.teaching is not before.teaching:
        yield AnswersChanged(name)
    if after.result is not before.result or after.failure != before.failure:
        yield ResultChanged(name)
