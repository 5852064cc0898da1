"""An open study: its contents of the moment, and their way to disk. The public `Study` wraps it."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from psygnal import Signal

from .._api.pipeline import ResultData
from .._base.errors import InputError
from .._base.progress import Progress
from .._base.threads import HEARTBEAT
from .._base.words import some
from .._image.source import Source
from .._io.read import ImageFile
from .._tiled.layout import Placement
from .records import Contents, Shape4, StudyImage
from .storage import Storage

if TYPE_CHECKING:
    from .._measure.table import Columns


class Opened(NamedTuple):
    """One of a study's images, ready to be read."""

    source: Source
    full_shape: Shape4
    """At full resolution."""

    placement: Placement
    file: ImageFile | None = None


class StudyData:
    """Any thread may use it. A change replaces `contents` at once, and `commit` saves it."""

    changed = Signal()
    """Emitted in the thread that made the change."""

    def __init__(self, folder: Path) -> None:
        self.storage = Storage(folder)
        self.contents = Contents()
        self.is_temporary = False
        """Whether it lies in the user's data directory, for want of a folder of its own."""

        self.arrays: dict[str, Opened] = {}
        """Open images that have no file."""

        self.closed: set[str] = set()
        """Those of them that are let go of once they have been saved."""

        self.unsaved: dict[str, tuple[str, ResultData]] = {}
        """Labels that a dock has made, with their key, until they have been written."""

        self.touched: set[str] = set()
        """Images whose rows and files are to follow a change without waiting for a run."""

        self.merges: list[Contents] = []
        """The contents before each merge that can still be undone."""

        self.rows: dict[str, tuple[tuple[object, ...], Columns]] = {}
        """Each image's rows of the table, with what they were made from."""

        self._blobs: dict[str, bytes] = {}
        self._changing, self._saving, self._writing = (threading.RLock() for _ in range(3))
        self._depth = 0
        self._clean: Contents | None = None

    @property
    def folder(self) -> Path:
        return self.storage.folder

    def image(self, name: object) -> StudyImage:
        images = self.contents.images
        if not isinstance(name, str) or name not in images:
            known = f"Its images are {some(images)}." if images else "It has none yet."
            raise InputError(f"The study has no image {name!r}. {known}")
        return images[name]

    @property
    def is_saved(self) -> bool:
        return self.contents is self._clean

    def load(self, contents: Contents) -> None:
        """Begin with what the folder holds."""
        self.contents = self._clean = contents

    def update(self, change: Callable[[Contents], Contents], *, save: bool = True) -> None:
        """Without ``save``, this change alone is no reason to write to the folder."""
        with self._changing:
            was_saved = self.is_saved
            self.contents = change(self.contents)
            if was_saved and not save:
                self._clean = self.contents
        self.changed.emit()

    def set(self, **fields: Any) -> None:
        self.update(lambda now: replace(now, **fields))

    def set_settings(self, **fields: Any) -> None:
        if replace(self.contents.settings, **fields) != self.contents.settings:
            self.update(lambda now: replace(now, settings=replace(now.settings, **fields)))

    def update_image(self, name: str, change: Callable[[StudyImage], StudyImage]) -> None:
        """Does nothing to an image that has been removed meanwhile."""

        def changed(now: Contents) -> Contents:
            if name not in now.images:
                return now
            return replace(now, images={**now.images, name: change(now.images[name])})

        self.update(changed)

    def set_image(self, name: str, /, **fields: Any) -> None:
        self.update_image(name, lambda image: replace(image, **fields))

    def add_blob(self, content: bytes) -> str:
        key = hashlib.sha256(content).hexdigest()[:20]
        self._blobs[key] = content
        return key

    def blob(self, key: str) -> bytes:
        return self._blobs.get(key) or self.storage.blob(key)

    def commit(self) -> None:
        with self._saving:
            contents, blobs = self.contents, dict(self._blobs)
            if self._depth or contents is self._clean:
                return
            self.storage.write(contents, blobs)
            self._clean = contents
            for key in blobs:
                del self._blobs[key]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """The changes of this block are committed together, or undone if anything fails."""
        before = self.contents
        try:
            self._depth += 1
            try:
                yield
            finally:
                self._depth -= 1
            self.commit()
        except BaseException:
            self.update(lambda _: before)
            raise

    @contextmanager
    def writing(self, progress: Progress) -> Iterator[None]:
        """Only one thread at a time writes the visible files. The wait can be cancelled."""
        while not self._writing.acquire(timeout=HEARTBEAT):
            progress(0)
        try:
            self.storage.lock()
            yield
        finally:
            self._writing.release()

    def move_to(self, storage: Storage, moved: Callable[[Contents], Contents]) -> None:
        """Save everything in another storage, and keep to that. ``moved`` mends the paths."""
        with self._saving, self._changing:
            contents = moved(self.contents)
            storage.write(contents, {key: self.blob(key) for key in contents.blobs})
            self.storage.unlock()
            self.storage, self.contents, self._clean = storage, contents, contents
