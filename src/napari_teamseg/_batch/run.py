"""A batch from start to end: open the inputs, get one model, label each, gather the table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from .._api.model import Model
from .._api.reporting import as_progress
from .._api.run import fit_sources, with_doubts
from .._core.options import Auto, Options
from .._core.progress import SILENT, Progress
from .._io.contents import UnreadableError
from .._io.lazy import close_files
from .._io.table import write_table
from .folder import Folder
from .inputs import LABELS, MODEL, OUTLINES, OVERLAY, OWN_MODEL, TABLE, Input, find_images, named
from .one_image import label_image, write_files
from .opening import Companions, Opened, Reading
from .settings import holds, recorded
from .tables import cohort_doubts, gathered

Existing = Literal["refuse", "overwrite", "resume"]

# Where opening and fitting end on the progress bar, and labelling ends within one image's part.
_OPENED, _FITTED, _LABELLED = 0.02, 0.08, 0.85
# Names quoted in a message; more would bury it.
_LISTED = 5


@dataclass(frozen=True)
class BatchReport:
    table: pd.DataFrame
    """The rows of every finished image, as in proportions.csv."""

    model: Model | None
    """None if each image got its own, or none could be read."""

    failures: dict[str, str]
    """The reason for each image that has no results, by its name."""

    warnings: list[str]


def run_batch(
    inputs: Sequence[str | Path],
    out: str | Path,
    *,
    options: Options | None = None,
    model: Model | None = None,
    smoothness: float | Auto | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    unit: str | None = None,
    level: int = 0,
    mask: str | Path | None = None,
    hints: str | Path | None = None,
    exclude_glass: bool | None = None,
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
    can then be resumed.
    """
    if model is not None:
        if separately:
            raise ValueError("A saved model serves every image. Drop --separately or --model.")
        model = model._with_smoothness(smoothness)
        exclude_glass = model._origin.exclude_glass if exclude_glass is None else exclude_glass
    reading = Reading(
        axes=axes and axes.upper(),
        spacing=None if spacing is None else tuple(map(float, spacing)),
        unit=unit,
        level=level,
        masks=None if mask is None else Companions("mask", Path(mask).expanduser()),
        hints=None if hints is None else Companions("hints", Path(hints).expanduser()),
        exclude_glass=bool(exclude_glass),
    )
    batch = _Batch(
        Folder(Path(out).expanduser().absolute()),
        reading,
        options or Options(),
        model,
        separately,
        (LABELS, OVERLAY, OUTLINES) if geojson else (LABELS, OVERLAY),
        tiled,
        say or (lambda line: None),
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
    given: Model | None
    separately: bool
    endings: tuple[str, ...]
    tiled: bool
    say: Callable[[str], object]

    failures: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    cancellation: BaseException | None = None

    def find(self, inputs: Sequence[str | Path], recursive: bool) -> list[Input]:
        paths, others = find_images(inputs, recursive)
        paths = [path for path in paths if not self.reading.is_companion(path)]
        skipped = _some([path.name + "/" * path.is_dir() for path in others])
        deeper = " Pass --recursive to look in subfolders." * any(map(Path.is_dir, others))
        if not paths:
            raise ValueError(
                f"There is no PNG, JPEG, TIFF, SVS or OME-Zarr image in {_some(inputs)}"
                + (f", only {skipped}.{deeper}" if others else ". Check the path.")
            )
        if others:
            self.say(f"Skipping {skipped}: not PNG, JPEG, TIFF, SVS or OME-Zarr.{deeper}")
        return named(paths)

    def run(self, inputs: list[Input], existing: Existing, progress: Progress) -> BatchReport:
        folder = self.folder
        folder.check_spares(inputs)
        earlier = folder.run() if existing == "resume" else None
        if earlier is not None:
            folder.check_resumable(self.settings(), inputs, {})  # what needs no image, at once
        elif existing != "overwrite":
            folder.check_unused(inputs, self.is_given_model)
        folder.check_writable()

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
        if self.reading.hints and images and all(i.source.hints is None for i in images):
            raise ValueError(
                f"No file in {self.reading.hints.path} belongs to an image. "
                f"Name each after its image, as in {images[0].input.stem}_hints.png."
            )
        return images

    def alike(self, images: list[Opened]) -> list[Opened]:
        """The images with the most usual number of channels, since a model has only one."""
        counts = Counter(image.source.n_channels for image in images)
        usual = max(counts, key=counts.__getitem__, default=0)
        for image in images:
            if (own := image.source.n_channels) != usual:
                self.fail(
                    image.input,
                    f"It has {own} channel{'s' * (own != 1)}, and the batch's model has {usual}. "
                    "Run it in a batch of its own, or pass --separately for a model per image.",
                )
        return [image for image in images if image.source.n_channels == usual]

    def fit(self, images: list[Opened], progress: Progress) -> tuple[Model | None, list[Opened]]:
        """The model, and the images less any that turn out to be damaged."""
        while images:
            self.say(f"Fitting one model to {len(images)} image{'s' * (len(images) > 1)}.")
            try:
                return fit_sources([i.source for i in images], self.options, progress), images
            except UnreadableError as error:
                damaged = [image for image in images if error.args[0] in image.paths]
                if not damaged:
                    raise
                for image in damaged:
                    self.fail(image.input, str(error))
                images = [image for image in images if image.input.name not in self.failures]
        return None, []

    def begin(self, model: Model | None, inputs: list[Input], images: list[Opened]) -> None:
        folder = self.folder
        if left := folder.clear(inputs, self.is_given_model):
            self.warnings.append(
                f"The folder also holds results of an earlier run, which {TABLE} and {MODEL} "
                f"do not describe: {_some([path.name for path in left])}."
            )
        if model is not None:
            model.save(folder.kept(MODEL))
        notes = [] if model is None or model is self.given else model._warnings
        self.warnings += [_with_name(note, images) for note in notes]
        prints = {image.input.stem: image.fingerprint for image in images}
        folder.record_run(
            {"settings": self.settings(), "images": prints, "warnings": self.warnings}
        )
        if model is not None:
            folder.publish(MODEL)
            self.say(_described(model))

    def resume(
        self, run: dict[str, Any], inputs: list[Input], images: list[Opened]
    ) -> Model | None:
        prints = {image.input.stem: image.fingerprint for image in images}
        self.folder.check_resumable(self.settings(), inputs, prints)
        model = None if self.separately else Model.load(self.folder.kept(MODEL))
        new = [i.input.name for i in images if run["images"].get(i.input.stem) != i.fingerprint]
        self.warnings += run["warnings"]
        if new and model is not None and self.given is None:
            self.warnings.append(f"The model was fitted without {_some(new)}.")
        self.folder.record_run(run | {"images": run["images"] | prints, "warnings": self.warnings})
        if model is not None:
            self.folder.publish(MODEL)
        return model

    def label_all(self, images: list[Opened], model: Model | None, progress: Progress) -> None:
        endings = (*self.endings, OWN_MODEL) if self.separately else self.endings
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
        model: Model | None,
        paths: dict[str, Path],
        alone: bool,
        progress: Progress,
    ) -> None:
        if model is None:
            model = fit_sources([image.source], self.options, progress.span(0, _FITTED))
            progress = progress.span(_FITTED, 1)
        result = label_image(image, model, self.folder, self.tiled, progress.span(0, _LABELLED))
        if self.separately or (alone and self.given is None):
            result = with_doubts(result)
        if OWN_MODEL in paths:
            model.save(paths[OWN_MODEL])
        write_files(image, result, paths, progress.span(_LABELLED, 1))
        notes = [*image.file.notes, *result._warnings]
        record = {"table": result.table.to_dict("list"), "warnings": notes}
        self.folder.record_finished(image.input, record)

    def finish(self, inputs: list[Input], model: Model | None) -> pd.DataFrame:
        tables = {}
        for image in inputs:
            if record := self.folder.finished(image):
                tables[image.name] = pd.DataFrame(record["table"])
                notes = [note for note in record["warnings"] if note not in self.warnings]
                self.warnings += [f"{image.name}: {note}" for note in notes]
        if not tables:
            return pd.DataFrame()
        table, notes = gathered(tables)
        self.warnings += notes
        if model is not None and self.given is None and len(tables) > 1:
            self.warnings += cohort_doubts(model, table)
        (self.folder.path / TABLE).unlink(missing_ok=True)  # or a kill would make it seem edited
        write_table(table, self.folder.kept(TABLE))
        self.folder.publish(TABLE)
        return table

    def settings(self) -> dict[str, Any]:
        return recorded(self.reading, self.options, self.given, self.separately)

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
        except (ValueError, MemoryError) as error:
            if error is self.cancellation:
                raise
            short = "There is too little memory. Close other programs, or pass --tiled."
            self.fail(image, short if isinstance(error, MemoryError) else str(error))

    def fail(self, image: Input, reason: str) -> None:
        self.failures[image.name] = reason
        self.say(f"{image.name}: failed")


def _described(model: Model) -> str:
    return (
        f"The model has {model.n_regions} region{'s' * (model.n_regions != 1)}, radius "
        f"{model.radius}, smoothness {model.smoothness:g} and texture "
        f"{'on' if model.texture else 'off'}."
    )


def _with_name(note: str, images: list[Opened]) -> str:
    """The fit knows its images only by number."""
    return re.sub(r"^Image (\d+)(?=: )", lambda found: images[int(found[1]) - 1].input.name, note)


def _some(names: Sequence[object]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(map(str, names[:_LISTED])) + more
