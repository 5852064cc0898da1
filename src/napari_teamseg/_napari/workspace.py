"""Which images are open in a viewer, which one a dock works on, and which study each belongs to."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from napari.layers import Image, Layer
from psygnal import Signal

from .._base.errors import InputError
from .._core.options import Options
from .._study import images, recovery, regions
from .._study.data import StudyData
from .._study.inputs import Input
from .._study.records import Contents, StudyImage
from . import binding, sight
from .file_layers import image_layers
from .from_file import from_file
from .open_image import DRAWN, OpenImage
from .result_layer import ResultLayer

if TYPE_CHECKING:
    from napari.viewer import ViewerModel


class Workspace:
    """It lasts as long as its viewer, so a dock that is opened again goes on where it was."""

    changed = Signal()
    """Anything in a study or in its layers may have."""

    about_to_save = Signal()
    """The last moment to notice what has just been drawn."""

    chosen_changed = Signal()
    """Another image is chosen, or it is now of another study."""

    _all: ClassVar[weakref.WeakKeyDictionary[Any, dict[bool, Workspace]]] = (
        weakref.WeakKeyDictionary()
    )

    def __init__(self, viewer: ViewerModel, *, shares: bool) -> None:
        """If it ``shares``, an image that is opened joins the study under way."""
        self._viewer, self._shares = weakref.ref(viewer), shares
        self.images: list[OpenImage] = []
        self.chosen: OpenImage | None = None

        self.other: ResultLayer | None = None
        """A selected layer of regions that is no open image's result."""

        self.shows_only_study = False
        """Whether a study was opened that no open image belongs to."""

        self.is_arranging = False
        """While this is set, layers that come, go and are selected are not the user's doing."""

        self._current = self._new_study(None)
        self._kept: weakref.WeakSet[StudyData] = weakref.WeakSet()
        self._visited: OpenImage | None = None
        viewer.layers.events.removing.connect(self._on_removing)
        viewer.layers.events.removed.connect(self._on_removed)

    @classmethod
    def of(cls, viewer: ViewerModel, *, shares: bool) -> Workspace:
        own = cls._all.setdefault(viewer, {})
        return own.get(shares) or own.setdefault(shares, cls(viewer, shares=shares))

    @property
    def viewer(self) -> ViewerModel:
        viewer = self._viewer()
        assert viewer is not None
        return viewer

    @property
    def study(self) -> StudyData:
        """The chosen image's once work has gone into that; until then the study under way."""
        image, current = self.chosen, self._current
        if image is None:
            return current
        if image.study is not None and self.is_in_use(image.study):
            return image.study
        if self._shares and self.is_in_use(current) and self._suits(image, current):
            return current
        image.study = image.study or self._new_study(current)
        return image.study

    @property
    def studies(self) -> list[StudyData]:
        """Those that have anything to save."""
        found = (self._current, *(image.study for image in self.images if image.study))
        return [
            s
            for s in dict.fromkeys(found)
            if s.contents.images or not s.is_temporary or s.storage.is_locked
        ]

    @property
    def result(self) -> ResultLayer | None:
        """The labels that a dock shows the table of."""
        if (
            self.other is not None
            and self.other.is_alive
            and self.other.layer in self.viewer.layers
        ):
            return self.other
        self.other, image = None, self.chosen
        return image.result if image is not None and image.study is self.study else None

    def is_in_use(self, study: StudyData) -> bool:
        contents = study.contents
        is_kept = not study.is_temporary or study in self._kept
        return is_kept or len(contents.images) > 1 or regions.is_in_use(contents)

    def image_of(self, layer: Image) -> OpenImage:
        """For a channel of an image that has been worked on, that image."""
        own = next((one for one in self.images if one.image is layer), None)
        other = next((one for one in self.images if one.name and layer in one.channels), None)
        if other is not None and (own is None or not own.name):
            self.images = [one for one in self.images if one is not own]
            other.lead_with(layer)
            return other
        if own is None:
            self.images.append(own := OpenImage(layer, self.viewer))
        return own

    def owning(self, layer: Layer) -> OpenImage | None:
        return next((image for image in self.images if layer in image.layers), None)

    def needed(self) -> OpenImage:
        if self.chosen is None:
            raise InputError("There is no image. Open one, or try File > Open Sample > TEAMSEG.")
        return self.chosen

    def choose(self, image: OpenImage | None) -> None:
        """Work on this image. If the study under way has its file, its work is shown."""
        with self.arranging():
            self.save_layers()
        before, self.chosen, self.other = self.chosen, image, None
        if image is not None:
            self.shows_only_study = False
            with self.arranging():
                if not image.name and (record := _record_of(image, self._current)):
                    self._show(image, self._current, record.name)
                if before is not None:
                    sight.bring_forward(image, self.images, self.viewer)
            if image.study is not None and self.is_in_use(image.study):
                self._current = image.study
        self.chosen_changed.emit()
        self.changed.emit()

    def join(self, options: Options | None = None) -> tuple[OpenImage, StudyData]:
        """Make the chosen image one of its study's, and bring the two up to date."""
        self.about_to_save.emit()
        image, study = self.needed(), self.study
        selection = image.selection(options).whole()
        with self.arranging():
            if image.record is None or image.study is not study:
                self._leave(image)
                binding.join(image, study, selection)
                if len(study.contents.images) > 1:
                    self._kept.add(study)
            binding.to_study(image, selection, closely=True)
        self._current = study
        self.update()
        return image, study

    def save_layers(self, *, report: bool = False) -> None:
        """Carry over what has been drawn or set on any image. An error only if to ``report``."""
        self.about_to_save.emit()
        for image in self.images:
            try:
                if image is self.chosen and not image.name and any(map(image.layer, DRAWN)):
                    self.join()
                elif image.record is not None:
                    with self.arranging():
                        binding.to_study(image, image.selection().whole())
            except InputError:  # which a run will report
                if report and image is self.chosen:
                    raise
        self.update()

    def update(self) -> None:
        """Let the layers follow their studies, and tell the docks."""
        if self.is_arranging or threading.current_thread() is not threading.main_thread():
            return
        with self.arranging():
            for image in self.images:
                with suppress(InputError):
                    binding.to_layers(image, self.viewer)
        self.changed.emit()

    def restore(self, image: OpenImage) -> None:
        """Bring back any closed layers of what is drawn on an image, since they still count."""
        count = len(self.viewer.layers)
        with self.arranging():
            binding.to_layers(image, self.viewer, restore=True)
        if len(self.viewer.layers) != count:
            self.update()

    def open(self, name: str) -> OpenImage:
        """Show one of the study's images. The last one that was opened in this way is closed."""
        study = self.study
        self.save_layers()
        image = next((one for one in self.images if (one.study, one.name) == (study, name)), None)
        with self.arranging():
            last = self._visited
            if image is None:
                image = self._visited = self._open_file(study, study.image(name))
            if last is not None and last is not image and last in self.images:
                family = [one for one in last.candidates if _is_of_one_file(one, last.image)]
                for layer in dict.fromkeys((*last.layers, *family, last.image)):
                    self.viewer.layers.remove(layer)
            self._show(image, study, name)
            sight.bring_forward(image, self.images, self.viewer)
        self._current = study
        if study.storage.path.exists():  # a folder of an earlier version is left as it is
            study.set_settings(in_view=name)
        self.choose(image)
        sight.fill_view(image, self.viewer)
        return image

    def remove(self, name: str) -> None:
        """Take an image out of the study, and close the layers that were made for it."""
        study = self.study
        self.save_layers()
        with self.arranging():
            for image in (one for one in self.images if (one.study, one.name) == (study, name)):
                self._close_work(image)
            images.remove(study, [name])
        self.update()

    def switch(self, study: StudyData | None) -> None:
        """Go on with another study. With None, the chosen image starts one of its own."""
        self.save_layers()
        image, self._visited = self.chosen, None
        self._current = study or self._new_study(self.study)
        self._current.changed.connect(self.update, unique=True)
        self._kept.add(self._current)
        if study is None and image is not None:
            self._leave(image)
            image.study = self._current
            self.chosen_changed.emit()
            self.save_layers()
            return
        with self.arranging():
            for one in list(self.images):
                if one.study is not study and _record_of(one, self._current):
                    self._close_work(one)
        self.chosen, self.shows_only_study = None, True
        self.choose(image if image and (image.study is study or not image.study) else None)

    @contextmanager
    def arranging(self) -> Iterator[None]:
        before, self.is_arranging = self.is_arranging, True
        try:
            yield
        finally:
            self.is_arranging = before

    def _new_study(self, like: StudyData | None) -> StudyData:
        study = recovery.new_study()
        if like is not None:
            old, new = like.contents.settings, study.contents.settings
            settings = replace(
                new,
                exclude_glass=old.exclude_glass,
                intensities=old.intensities,
                staining=old.staining,
            )
            study.load(Contents(settings))
        study.changed.connect(self.update)
        return study

    def _open_file(self, study: StudyData, record: StudyImage) -> OpenImage:
        if images.missing(study, [record.name]) or not record.file:
            raise InputError(images.not_found([record]))
        found = image_layers([Input(record.path, record.name, record.stem)])
        layers = [self.viewer.add_layer(Layer.create(*data)) for data in found]
        return self.image_of(layers[(study.contents.reading(record).channels or [0])[0]])

    def _show(self, image: OpenImage, study: StudyData, name: str) -> None:
        if (image.study, image.name) != (study, name):
            binding.attach(image, study, name)
        binding.to_layers(image, self.viewer, restore=True)

    def _close_work(self, image: OpenImage) -> None:
        for layer in image.layers:
            self.viewer.layers.remove(layer)
        self._leave(image)

    def _leave(self, image: OpenImage) -> None:
        """Part an image from its study, which keeps what it has of it."""
        if image.study is not None and image.name:
            image.study.closed.add(image.name)
        image.study, image.name, image.shown = None, "", None

    def _suits(self, image: OpenImage, study: StudyData) -> bool:
        """Whether an image has as many channels as a study's."""
        model, members = (
            study.contents.model,
            (o for o in self.images if o.study is study and o.name),
        )
        with suppress(InputError, StopIteration):
            count = model.fit.encoder.n_channels if model else _n_channels(next(members))
            return count == _n_channels(image)
        return True

    def _on_removing(self, _: object) -> None:
        if not self.is_arranging:
            self.save_layers()

    def _on_removed(self, event: Any) -> None:
        for image in [one for one in self.images if one.image is event.value]:
            self._leave(image)
            self.images.remove(image)
            self._visited = None if image is self._visited else self._visited
            if image is self.chosen:
                self.chosen = None
                if not self.is_arranging:
                    self.chosen_changed.emit()
        self.update()


def _n_channels(image: OpenImage) -> int:
    return image.selection(tiled=True).source().n_channels


def _record_of(image: OpenImage, study: StudyData) -> StudyImage | None:
    """The study's image that has the same file."""
    if (path := image.path) is None:
        return None
    alike = (
        one for one in study.contents.images.values() if one.file.endswith(path.name) or one.scene
    )
    return next((one for one in alike if one.path.resolve() == path.resolve()), None)


def _is_of_one_file(first: Layer, second: Layer) -> bool:
    own, other = from_file(first), from_file(second)
    return own is not None and other is not None and own.image == other.image
