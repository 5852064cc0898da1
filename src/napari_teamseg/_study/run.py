"""Do what is missing or out of date in a study: label its images, count them, write their files."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from .._api import pipeline
from .._api.image_cache import ImageCache
from .._api.memory import TILE_BY_TILE, fits_in_memory
from .._base.errors import InputError, Message, prefixed
from .._base.progress import SILENT, Progress
from .._base.version import __version__
from .._core.diagnostics import coinciding, diagnose
from .._image.sampling import BUDGET
from .._io import fit_format
from .._io.file_array import close_files
from . import files, images, results, table
from .data import StudyData
from .inputs import STORE
from .publish import publish
from .records import Note, StudyImage
from .storage import StorageError

# Larger images go tile by tile even where memory would do: about 2 GB is all that a run should
# take, and a run of minutes should be resumable within an image.
MOST_PIXELS_IN_MEMORY = 2**25
_LABELLED = 0.85  # of an image's part of the progress; counting and writing take the rest

NOT_LEARNED = (
    "Strokes or images have changed since the model was fitted, so it has not learned from them. "
    "Fit it again."
)

Say = Callable[[str], object]


def run(
    study: StudyData,
    progress: Progress = SILENT,
    say: Say = lambda line: None,
    names: Sequence[str] | None = None,
) -> list[str]:
    """Bring all images up to date, or those named. Returns warnings that are no one image's.

    An image that fails is noted, and the others go on. Whatever ``progress`` raises stops the run.
    """
    if study.contents.model is None and not study.contents.settings.separately:
        raise InputError("The study has no model yet. Fit one first.")
    study.storage.lock()
    _catch_up(study, progress.span(0, 0))
    images.look(study)
    chosen = list(study.contents.images) if names is None else names
    todo = [name for name in chosen if is_due(study, study.image(name))]
    if todo and len(lost := images.missing(study, chosen)) == len(chosen):
        raise InputError(images.not_found(lost))
    if len(todo) < len(chosen):
        say(f"Keeping {len(chosen) - len(todo)} of {len(chosen)}, finished earlier.")
    with study.writing(progress.span(0, 0)):
        for partial in study.folder.glob(".partial-*"):  # what a killed run was writing
            partial.unlink(missing_ok=True)
    try:
        for index, name in enumerate(todo):
            with noting_failure(study, name, progress.part(index, len(todo)), say) as step:
                _update(study, name, step, say)
    finally:
        close_files()
    notes = _diagnose(study)
    study.commit()
    notes += publish(study, progress.span(1, 1))
    progress(1)
    return notes


def save(study: StudyData, progress: Progress = SILENT) -> list[str]:
    """Commit the study, and then let its rows and files follow. Returns warnings."""
    if study.is_saved and not study.storage.is_locked and not study.unsaved:
        return []
    study.commit()
    _catch_up(study, progress)
    study.commit()
    return publish(study, progress)


def is_due(study: StudyData, image: StudyImage) -> bool:
    if not study.contents.is_current(image) or image.failure:
        return True
    exported = image.exports_key == files.exports_key(study, image)
    return not exported or bool(results.lacking_files(study, image))


def warnings_of(study: StudyData, names: Sequence[str]) -> list[str]:
    """Those of these images, each under its name, without any that the fit has given."""
    contents, notes = study.contents, list[str]()
    general = {note.message for note in contents.fit.warnings}
    for image in map(study.image, names):
        own = (note for note in table.warnings_of(contents, image) if note not in general)
        notes += [prefixed(f"{image.name}: ", note) for note in own]
    return notes


def failures(study: StudyData) -> dict[str, str]:
    return {n: i.failure.message for n, i in study.contents.images.items() if i.failure}


@contextmanager
def noting_failure(study: StudyData, name: str, progress: Progress, say: Say) -> Iterator[Progress]:
    """Note one image's failure and go on. A full disk is every image's, and is raised."""
    raised = []

    def report(fraction: float) -> None:
        try:
            progress(fraction)
        except BaseException as error:  # the caller's way to cancel, of whatever type
            raised.append(error)
            raise

    report(0)
    try:
        yield Progress(report)
    except (InputError, MemoryError) as error:
        if error in raised or isinstance(error, StorageError):
            raise
        short = Message("There is too little memory.", "close other programs", TILE_BY_TILE)
        study.set_image(name, failure=Note.of(getattr(error, "message", short)))
        say(f"{name}: failed")


def copy_arrays(study: StudyData, progress: Progress) -> None:
    """Give a file to each open image that has none, if there is a reason to keep it."""
    for name, opened in list(study.arrays.items()):
        image = study.contents.images.get(name)
        if image and not image.file and (image.has_work or not study.is_temporary):
            with study.writing(progress):
                files.copy_array(study, image, opened)


def _catch_up(study: StudyData, progress: Progress) -> None:
    """Write what a dock has handed over. What is cancelled stays for the next time."""
    copy_arrays(study, progress)
    for name in [*study.unsaved, *study.touched]:
        contents, handed = study.contents, study.unsaved.get(name)
        if image := contents.images.get(name):
            with noting_failure(study, name, progress, lambda line: None) as step:
                if handed and handed[0] == contents.labels_key(image):
                    results.keep(study, name, *handed, step)
                elif contents.is_labelled(image) and is_due(study, image):
                    results.refresh(study, name, step)
        if study.unsaved.get(name) is handed:
            study.unsaved.pop(name, None)
        now = study.contents.images.get(name)
        if (
            now is None
            or now.failure
            or not study.contents.is_labelled(now)
            or study.contents.is_current(now)
        ):
            study.touched.discard(name)
    for name in list(study.closed):
        image = study.contents.images.get(name)
        if name in study.closed and image and not image.file and not image.has_work:
            images.remove(study, [name])
        if name in study.closed:
            study.arrays.pop(name, None)
        study.closed.discard(name)


def _update(study: StudyData, name: str, progress: Progress, say: Say) -> None:
    images.look(study, [name])
    contents, image = study.contents, study.image(name)
    opened = images.open_image(study, contents, image)
    say(f"{name}: {images.described(opened)}")
    if contents.is_labelled(image):
        readable = False
        with suppress(InputError):  # its labels are gone or damaged, and are made again
            readable = bool(results.load(study, image, opened))
        if readable:
            results.refresh(study, name, progress)
            return

    key, source, model = contents.labels_key(image), opened.source, contents.model
    options = model.chosen_options if model else contents.fit.options
    store = files.path_of(study, image, STORE)
    store_key = f"{key} {fit_format.digest(model.fit) if model else ''} {__version__}"
    is_begun = image.store_key == store_key and store.exists()
    large = source.n_pixels > MOST_PIXELS_IN_MEMORY or not fits_in_memory(source, options)
    tiled = contents.settings.tiled or is_begun or large
    if not is_begun and (tiled or image.store_key):
        with study.writing(progress.span(0, 0)):
            files.clear(study, image, [STORE])
            study.set_image(name, store_key=store_key if tiled else "")
            study.commit()
    raw = pipeline.run(
        ImageCache(source),
        model or options,
        progress.span(0, _LABELLED),
        out=store if tiled else None,
        placement=opened.placement,
        own=contents.is_own(image),
    )
    if raw.source.exposure is not None:
        say(f"{name}: normalised, {raw.source.exposure}")
    results.keep(study, name, key, raw, progress.span(_LABELLED, 1))


def _diagnose(study: StudyData) -> list[str]:
    """Check the model against all the images that it was fitted on, and flag the table if need be.

    One image may differ from the estimate as much as it likes, but together they should not.
    Each counts as it did in the fit, where the images share the sample equally.
    """
    contents, model = study.contents, study.contents.model
    fitted = (contents.images.get(name) for name in contents.fit.fitted_on)
    found = [table.measurement(contents, i) for i in fitted if i and contents.is_labelled(i)]
    if model is None or len(found) < 2:
        return []
    k = model.n_regions
    pixels = np.array([np.pad(one.whole.total, (0, k))[:k] for one in found])
    totals = np.maximum(pixels.sum(axis=1, keepdims=True), 1)
    sampled = totals if totals.sum() <= BUDGET else np.minimum(totals, BUDGET / len(totals))
    notes = coinciding(pixels / totals)
    flags = ("regions coincide with images",) if notes else ()
    if flags != contents.fit.flags:
        study.update(lambda now: replace(now, fit=replace(now.fit, flags=flags)))
    return notes + diagnose(model.fit, (pixels / totals * sampled).sum(axis=0))
