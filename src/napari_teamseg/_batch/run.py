"""A batch from start to end: open the inputs, get one model, label each, gather the table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._api import fitting, match_channels, pipeline
from .._api.image_cache import ImageCache
from .._api.memory import TILE_BY_TILE
from .._api.reporting import as_progress
from .._base.errors import InputError, Message, Use, prefixed
from .._base.progress import SILENT, Progress
from .._core.options import Auto, Options
from .._io import model_file
from .._io.contents import UnreadableError
from .._io.file_array import close_files
from .._io.formats import NAMES
from .._model import legend
from .._model.data import ModelData
from .folder import Folder
from .inputs import (
    IMAGE_MODEL,
    LABELS,
    MODEL,
    OUTLINES,
    OVERLAY,
    TABLE,
    Input,
    each_scene,
    find_images,
)
from .one_image import label_image, record_of, with_edits, write_files
from .opening import Companions, Drawn, Opened, Reading
from .settings import holds, recorded
from .tables import diagnose_cohort, gathered

Existing = Literal["refuse", "overwrite", "resume"]

# Where opening and fitting end on the progress bar, and labelling and writing in an image's part.
_OPENED, _FITTED, _LABELLED, _WRITTEN = 0.02, 0.08, 0.85, 0.97
# Names quoted in a message; more would bury it.
_LISTED = 5


@dataclass(frozen=True)
class BatchReport:
    table: pd.DataFrame
    """The rows of every finished image, as in proportions.csv."""

    model: ModelData | None
    """None if each image got its own, or none could be read."""

    failures: dict[str, str]
    """The reason for each image that has no results, by its name."""

    warnings: list[str]


def run_batch(
    inputs: Sequence[str | Path],
    out: str | Path,
    *,
    options: Options | None = None,
    model: ModelData | None = None,
    smoothness: float | Auto | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    unit: str | None = None,
    level: int = 0,
    mask: str | Path | None = None,
    hints: str | Path | None = None,
    rois: str | Path | None = None,
    drawn: Mapping[Path, Drawn] | None = None,
    exclude_glass: bool | None = None,
    ignore: Sequence[int] | None = None,
    intensities: bool = False,
    for_review: bool = False,
    separately: bool = False,
    recursive: bool = False,
    geojson: bool = False,
    tiled: bool = False,
    existing: Existing = "refuse",
    progress: Progress = SILENT,
    say: Callable[[str], object] | None = None,
) -> BatchReport:
    """Segment image files and folders of them into the folder ``out``.

    Without a ``model``, one is fitted to all images with ``options``; with one, ``smoothness``
    and ``exclude_glass`` default to its own. ``say`` gets a line for each step. An image that
    fails is reported and the others go on; whatever ``progress`` raises stops the batch, which
    can then be resumed. ``for_review`` also records how unsure each image's labels are.
    """
    if model is not None:
        model = model if smoothness is None else model.with_smoothness(smoothness)
        model = model if ignore is None else model.ignoring(ignore)
        exclude_glass = model.origin.exclude_glass if exclude_glass is None else exclude_glass
    reading = Reading(
        axes=axes and axes.upper(),
        spacing=None if spacing is None else tuple(map(float, spacing)),
        unit=unit,
        level=level,
        masks=None if mask is None else Companions("mask", Path(mask).expanduser()),
        hints=None if hints is None else Companions("hints", Path(hints).expanduser()),
        exclude_glass=bool(exclude_glass),
        rois=None if rois is None else Companions("rois", Path(rois).expanduser()),
        drawn=drawn or {},
    )
    if ignore and model is None:
        count = options.n_regions if options else "auto"
        if separately or count == "auto":
            raise InputError(
                "Labels can only be ignored if it is known what they mean. Give the number of "
                "regions and fit one model to all images, or apply a saved one."
            )
        legend.ignoring(legend.default_legend(count, ""), ignore)  # refused now, not after the fit
    batch = _Batch(
        Folder(Path(out).expanduser().absolute()),
        reading,
        options or Options(),
        model,
        separately,
        (LABELS, OVERLAY, OUTLINES) if geojson else (LABELS, OVERLAY),
        tiled,
        say or (lambda line: None),
        list(ignore or ()),
        intensities,
        for_review,
    )
    try:
        return batch.run(batch.find(inputs, recursive), existing, batch.watched(progress))
    finally:
        close_files()


@dataclass
class _Batch:
    folder: Folder
    reading: Reading
    options: Options
    given: ModelData | None
    separately: bool
    endings: tuple[str, ...]
    tiled: bool
    say: Callable[[str], object]
    ignore: list[int]
    intensities: bool
    for_review: bool

    failures: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    cancellation: BaseException | None = None

    def find(self, inputs: Sequence[str | Path], recursive: bool) -> list[Input]:
        paths, others = find_images(inputs, recursive)
        paths = [path for path in paths if not self.reading.is_companion(path)]
        skipped = _some([path.name + "/" * path.is_dir() for path in others])
        deeper = [Use("recursive", True, "to look in subfolders")] * any(map(Path.is_dir, others))
        if not paths:
            raise InputError(
                f"There is no {NAMES} image in {_some(inputs)}"
                + (f", only {skipped}." if others else ". Check the path."),
                *deeper,
            )
        if others:
            self.say(Message(f"Skipping {skipped}: not {NAMES} files.", *deeper))
        return each_scene(paths)

    def run(self, inputs: list[Input], existing: Existing, progress: Progress) -> BatchReport:
        folder = self.folder
        folder.check_protected(inputs)
        earlier = folder.run() if existing == "resume" else None
        if earlier is not None:
            folder.check_resumable(self.settings(), inputs, {})  # what needs no image, at once
        elif existing != "overwrite":
            folder.check_unused(inputs, self.is_given_model)
        folder.check_writable(inputs)

        images = self.open(inputs, progress.span(0, _OPENED))
        if earlier is not None:
            model = self.resume(earlier, inputs, images)
        else:
            model = self.given
            if model is None and not self.separately:
                model, images = self.fit(self.alike(images), progress.span(_OPENED, _FITTED))
            if not images:
                return BatchReport(pd.DataFrame(), None, self.failures, self.warnings)
            if existing != "overwrite":  # another run may have begun here during the fit
                folder.check_unused(inputs, self.is_given_model)
            self.begin(model, inputs, images)

        self.label_all(images, model, progress.span(_FITTED, 1))
        table = self.finish(inputs, model)
        progress(1)
        return BatchReport(table, model, self.failures, list(dict.fromkeys(self.warnings)))

    def open(self, inputs: list[Input], progress: Progress) -> list[Opened]:
        images = []
        for done, image in enumerate(inputs):
            progress(done / len(inputs))
            with self.reporting(image):
                images.append(self.reading.open(image))
        for given, used in (
            (self.reading.hints, [image.source.hints is not None for image in images]),
            (self.reading.rois, [image.rois is not None for image in images]),
        ):
            if given and images and not any(used):
                example = "hints.png" if given.kind == "hints" else "rois.geojson"
                raise InputError(
                    f"No file in {given.path} belongs to an image. "
                    f"Name each after its image, as in {images[0].input.stem}_{example}."
                )
        return images

    def alike(self, images: list[Opened]) -> list[Opened]:
        """The images that have the most usual channels, since a model has only one set."""
        channels = match_channels.usual_channels([image.source for image in images])
        usual = channels.number
        for image in images:
            if (own := match_channels.with_channels(image.source, channels).n_channels) != usual:
                self.fail(
                    image.input,
                    Message(
                        f"It has {own} channel{'s' * (own != 1)}, and the model has {usual}.",
                        "run it in a batch of its own",
                        Use("separately", True, "for a model per image"),
                    ),
                )
        return [image for image in images if image.input.name not in self.failures]

    def fit(
        self, images: list[Opened], progress: Progress
    ) -> tuple[ModelData | None, list[Opened]]:
        """The model, and the images less any that turn out to be damaged."""
        while images:
            self.say(f"Fitting one model to {len(images)} image{'s' * (len(images) > 1)}.")
            try:
                sessions, names = (
                    [ImageCache(i.source) for i in images],
                    [i.input.name for i in images],
                )
                model = fitting.fit(sessions, self.options, progress, names)[0]
                return model.ignoring(self.ignore), images
            except UnreadableError as error:
                damaged = [image for image in images if error.path in image.paths]
                if not damaged:
                    raise
                for image in damaged:
                    self.fail(image.input, error.message)
                images = [image for image in images if image.input.name not in self.failures]
        return None, []

    def begin(self, model: ModelData | None, inputs: list[Input], images: list[Opened]) -> None:
        folder = self.folder
        if left := folder.clear(inputs, self.is_given_model):
            self.warnings.append(
                f"The folder also holds results of an earlier run, which {TABLE} and {MODEL} "
                f"do not describe: {_some([path.name for path in left])}."
            )
        if model is not None:
            model_file.write(model, folder.record_path(MODEL))
        self.warnings += [] if model is None or model is self.given else model.warnings
        prints = {image.input.stem: image.fingerprint for image in images}
        folder.record_run(
            {"settings": self.settings(), "images": prints, "warnings": self.warnings}
        )
        if model is not None:
            folder.publish(MODEL)
            self.say(_described(model))

    def resume(
        self, run: dict[str, Any], inputs: list[Input], images: list[Opened]
    ) -> ModelData | None:
        prints = {image.input.stem: image.fingerprint for image in images}
        self.folder.check_resumable(self.settings(), inputs, prints)
        model = None if self.separately else model_file.read(self.folder.record_path(MODEL))
        new = [i.input.name for i in images if run["images"].get(i.input.stem) != i.fingerprint]
        self.warnings += run["warnings"]
        if new and model is not None and self.given is None:
            self.warnings.append(f"The model was fitted without {_some(new)}.")
        self.folder.record_run(run | {"images": run["images"] | prints, "warnings": self.warnings})
        if model is not None:
            self.folder.publish(MODEL)
        return model

    def label_all(self, images: list[Opened], model: ModelData | None, progress: Progress) -> None:
        endings = (*self.endings, IMAGE_MODEL) if self.separately else self.endings
        todo = []
        for image in images:
            paths = {ending: self.folder.result(image.input, ending) for ending in endings}
            # What exists is whole and comes from this run, and may have been edited since.
            missing = {ending: path for ending, path in paths.items() if not path.exists()}
            if missing or self.folder.finished(image.input) is None:
                todo.append((image, missing))
        if len(todo) < len(images):
            self.say(f"Keeping {len(images) - len(todo)} of {len(images)}, finished earlier.")

        total, done = sum(image.source.n_pixels for image, _ in todo), 0
        for image, missing in todo:
            part = progress.span(done / total, (done + image.source.n_pixels) / total)
            done += image.source.n_pixels
            self.say(f"{image.input.name}: {image}")
            with self.reporting(image.input):
                self.label_one(image, model, missing, len(images) == 1, part)

    def label_one(
        self,
        image: Opened,
        model: ModelData | None,
        paths: dict[str, Path],
        alone: bool,
        progress: Progress,
    ) -> None:
        own, step = alone and self.given is None, progress.span(0, _LABELLED)
        result = label_image(image, model or self.options, own, self.folder, self.tiled, step)
        model = result.model
        if IMAGE_MODEL in paths:
            model_file.write(model, paths[IMAGE_MODEL])
        result, edited = with_edits(image, result, self.folder)
        if self.reading.rois and not image.rois:
            result = result.warning("It has no ROIs, so it was measured as a whole.")
        write_files(image, result, paths, progress.span(_LABELLED, _WRITTEN))
        if result.source.exposure is not None:
            self.say(f"{image.input.name}: normalised, {result.source.exposure}")
        record = record_of(image, result, self.intensities, edited, progress.span(_WRITTEN, 1))
        if self.for_review:
            record["unsure"] = pipeline.unsure_share(result, progress.span(1, 1))
        self.folder.record_finished(image.input, record)

    def finish(self, inputs: list[Input], model: ModelData | None) -> pd.DataFrame:
        records = {image: record for image in inputs if (record := self.folder.finished(image))}
        if not records:
            return pd.DataFrame()
        for image, record in records.items():
            notes = [note for note in record["warnings"] if note not in self.warnings]
            self.warnings += [prefixed(f"{image.name}: ", note) for note in notes]
        flags: list[str] = []
        if model is not None and self.given is None and len(records) > 1:
            flags, notes = diagnose_cohort(model, np.array([r["pixels"] for r in records.values()]))
            self.warnings += notes
        self.folder.record_run((self.folder.run() or {}) | {"flags": flags})
        table, notes = gathered({i.name: record["table"] for i, record in records.items()}, flags)
        self.warnings += notes
        self.folder.publish_table(table)
        return table

    def settings(self) -> dict[str, Any]:
        return recorded(
            self.reading,
            self.options,
            self.given,
            self.separately,
            ignore=self.ignore,
            intensities=self.intensities,
        )

    def is_given_model(self, path: Path) -> bool:
        """A model may be applied into the folder that it was saved in."""
        return self.given is not None and path.name == MODEL and holds(path, self.given)

    def watched(self, progress: Progress) -> Progress:
        """Remember what the caller's hook raises, so as not to take it for an image's fault."""

        def report(fraction: float) -> None:
            try:
                progress(fraction)
            except BaseException as error:
                self.cancellation = error
                raise

        return as_progress(report)

    @contextmanager
    def reporting(self, image: Input) -> Iterator[None]:
        """Note one image's failure and go on. A full disk is every image's, and stops the batch."""
        try:
            yield
        except (InputError, MemoryError) as error:
            if error is self.cancellation:
                raise
            short = Message("There is too little memory.", "close other programs", TILE_BY_TILE)
            self.fail(image, error.message if isinstance(error, InputError) else short)

    def fail(self, image: Input, reason: str) -> None:
        self.failures[image.name] = reason
        self.say(f"{image.name}: failed")


def _described(model: ModelData) -> str:
    return (
        f"The model has {model.n_regions} region{'s' * (model.n_regions != 1)}, radius "
        f"{model.fit.radius}, smoothness {model.fit.smoothness:g} and texture "
        f"{'on' if model.fit.texture else 'off'}. {model.agreement}"
    ).strip()


def _some(names: Sequence[object]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(map(str, names[:_LISTED])) + more
