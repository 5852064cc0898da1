"""A study as the command makes one: these images, this model, this folder, in one go."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from .._api.reporting import as_progress
from .._base.errors import InputError, Message, Use
from .._base.files import check_can_create, check_not_held
from .._base.progress import SILENT, Progress
from .._base.words import plural, some
from .._core.options import Options
from .._core.pretrained.weights import download_note
from .._io import fit_format, model_file
from .._io.companions import checked_pixels
from .._io.contents import UnreadableError
from .._io.formats import NAMES
from .._io.read import check_axes, check_spacing
from .._measure.stains import stains_text, white_text
from .._model import legend
from .._model.data import ModelData
from .._tiled.store import status
from . import files, images, opening, regions, run, samples, side_files
from .data import StudyData
from .fit import Fitting, take_model
from .inputs import (
    ENDINGS,
    MODEL,
    REPORT,
    REPORTED,
    STORE,
    TABLE,
    Input,
    each_scene,
    find_images,
    fingerprint,
)
from .publish import publish, was_edited
from .records import FitRecord, Reading, Settings, StudyImage, digest
from .side_files import Kind, SideFiles
from .storage import StorageError

Existing = Literal["refuse", "overwrite", "resume"]

_OPENED, _FITTED = 0.02, 0.08  # where opening and fitting end on the progress bar
_START_AGAIN = Use("existing", "overwrite", "to start again"), "choose another folder"


class _NothingReadable(Exception):
    """Undoes what a batch has begun."""


@dataclass(eq=False)
class Batch:
    """Without a ``model``, one is fitted with ``options``. ``say`` gets a line for each step."""

    inputs: Sequence[str | Path]
    out: str | Path
    options: Options = field(default_factory=Options)
    model: ModelData | None = None
    settings: Settings = field(default_factory=Settings)
    sides: Mapping[Kind, Path] = field(default_factory=dict)
    ignore: Sequence[int] = ()
    recursive: bool = False
    existing: Existing = "refuse"
    samples: Path | None = None
    say: run.Say = lambda line: None

    failures: dict[str, str] = field(default_factory=dict)
    """Once it has run: the reason for each image that has no results."""

    warnings: list[str] = field(default_factory=list)

    def run(self, progress: Progress = SILENT) -> StudyData | None:
        """None if no image could be read. An image that fails does not stop the others.

        Whatever ``progress`` raises stops the batch, which can then be resumed.
        """
        self._check_settings()
        progress, sides = as_progress(progress), [SideFiles(*side) for side in self.sides.items()]
        inputs, study = self._find(sides), opening.open_study(self.out)
        self._check_protected(study, inputs)
        contents = study.contents
        resumes = self.existing == "resume" and bool(contents.model or contents.settings.separately)
        if resumes:
            self._check_resumable(study, inputs)
        elif self.existing != "overwrite":
            self._check_unused(study, inputs)
        self._check_writable(study.folder, inputs)
        opening.claim(study)
        try:
            with study.transaction():
                self._begin(study, inputs, sides, resumes, progress.span(0, _FITTED))
        except _NothingReadable:
            return None
        self.warnings += [note.message for note in study.contents.fit.warnings]
        self.warnings += publish(study, progress.span(_FITTED, _FITTED), with_table=False)
        names = [name for name in study.contents.images if name not in self.failures]
        notes = run.run(study, progress.span(_FITTED, 1), self.say, names)
        self.failures |= run.failures(study)
        notes += self._report(study)
        self.warnings = list(
            dict.fromkeys([*self.warnings, *run.warnings_of(study, names), *notes])
        )
        return study

    def _begin(
        self,
        study: StudyData,
        inputs: list[Input],
        sides: list[SideFiles],
        resumes: bool,
        progress: Progress,
    ) -> None:
        """All that comes before the first file is touched, and then the clearing of old ones."""
        before = study.contents
        settings = replace(
            before.settings, geojson=self.settings.geojson, tiled=self.settings.tiled
        )
        if not resumes:
            expects = tuple(kind for kind in self.sides if kind != "hints")
            settings = replace(self.settings, expects=expects, published=settings.published)
            if not before.has_work:
                study.set(regions=(), model=None, fit=FitRecord())
            if self.model is not None:
                study.set(regions=self.model.legend)
        study.set(settings=settings)
        self._list(study, inputs, resumes)
        self._take_samples(study, before.settings if resumes else self.settings)
        listed = list(study.contents.images.values())
        for done, image in enumerate(listed):
            step = progress.span(0, _OPENED / _FITTED).part(done, len(listed))
            with run.noting_failure(study, image.name, step, self.say):
                self._open(study, image, sides, resumes)
        self._stop_if_all_failed(study)
        self.warnings += [note for side in sides for note in side.unused(listed, sides)]
        if resumes:
            fitted = study.contents.fit.fitted_on
            known = {n for n, image in before.images.items() if image.result or n in fitted}
            new = [i.name for i in listed if i.name not in known and i.name not in self.failures]
            if new and fitted and not study.contents.painted:
                self.warnings.append(f"The model was fitted without {some(new)}.")
            return
        self._get_model(study, progress.span(_OPENED / _FITTED, 1))
        study.set_settings(flags=self._flags())
        if self.existing != "overwrite":  # another run may have begun here during the fit
            self._check_unused(study, inputs)
        self._clear(study)

    def _take_samples(self, study: StudyData, earlier: Settings) -> None:
        """A mistake in the sheet or in a column's name shows now, and not after the run."""
        if self.samples is not None:
            self.warnings += samples.set_samples(study, self.samples)
        chosen = self.settings if self.settings.by else earlier
        by, specimen = (
            t and samples.titled(study.contents, t) for t in (chosen.by, chosen.specimen)
        )
        study.set_settings(by=by, specimen=specimen)

    def _report(self, study: StudyData) -> list[str]:
        """A report that is there already is kept up to date."""
        is_there = study.contents.samples and (study.folder / REPORT).exists()
        if not (self.samples or self.settings.by or is_there):
            return []
        from .report import report  # it needs matplotlib, which is slow to import

        by, specimen = study.contents.settings.by, study.contents.settings.specimen
        try:
            path, notes = report(study, by or None, (by and specimen) or None)
        except InputError as error:
            self.failures[REPORT] = error.message
            return []
        self.say(f"Wrote {path}")
        return notes

    def _find(self, sides: list[SideFiles]) -> list[Input]:
        paths, others = find_images(self.inputs, self.recursive)
        paths = [path for path in paths if not any(side.includes(path) for side in sides)]
        skipped = some(f"{path.name}/" if path.is_dir() else path.name for path in others)
        has_folders = any(map(Path.is_dir, others))
        deeper = [Use("recursive", True, "to look in subfolders")] if has_folders else []
        if not paths:
            raise InputError(
                f"There is no {NAMES} image in {some(self.inputs)}"
                + (f", only {skipped}." if others else ". Check the path."),
                *deeper,
            )
        if others:
            self.say(Message(f"Skipping {skipped}: not {NAMES} files.", *deeper))
        return each_scene(paths)

    def _list(self, study: StudyData, inputs: list[Input], resumes: bool) -> None:
        """Make the inputs the study's images. One that it has keeps its work."""
        old = _known(study, inputs)
        kept = {image.name for image in old.values()}
        others = [name for name, image in study.contents.images.items() if name not in kept]
        arrays = [i for i in map(study.image, others) if resumes and i.is_array]
        images.remove(study, set(others) - {image.name for image in arrays})
        listed = [images.at(old[one], one) for one in inputs if one in old]
        if not resumes:
            listed = [replace(image, reading=Reading()) for image in listed]
        study.set(images={i.name: replace(i, failure=None) for i in (*listed, *arrays)})
        new = [one for one in inputs if one not in old]
        names = dict(zip(new, images.append(study, new), strict=True))
        order = [old[one].name if one in old else names[one] for one in inputs]
        study.set(images={name: study.image(name) for name in (*order, *(i.name for i in arrays))})

    def _open(
        self, study: StudyData, image: StudyImage, sides: list[SideFiles], resumes: bool
    ) -> None:
        """Find out now whether an image can be read, and take in its mask, strokes and ROIs."""
        if image.is_array:
            return
        opened = images.open_file(image.path, study.contents.reading(image))
        assert opened.file is not None
        paths = {side.kind: side.of(image) for side in sides}
        if "mask" in paths and paths["mask"] is None:
            raise InputError(
                f"It has no mask in {self.sides['mask']}. "
                f"Add one named {image.stem}_mask.png or .tif."
            )
        checked_pixels(opened.file)
        try:
            given = digest(
                " ".join(map(fingerprint, filter(None, (*opened.file.files, *paths.values()))))
            )
        except OSError as error:
            raise UnreadableError(error.filename, f"{error.strerror}. Copy it again.") from error
        images.look(study, [image.name])
        if resumes and (given == image.given or (image.result and not image.given and not sides)):
            return
        if resumes and image.result and image.given:
            raise StorageError(
                f"Cannot resume the run in {study.folder}: the results named {image.stem} come "
                f"from another image, mask, hints or ROIs than {image.name} has now.",
                *_START_AGAIN,
            )
        for kind in ("mask", "hints", "rois"):
            if kind in paths or not resumes:
                side_files.take(study, image.name, opened, kind, paths.get(kind), is_given=True)
        study.set_image(image.name, given=given)

    def _stop_if_all_failed(self, study: StudyData) -> None:
        self.failures |= run.failures(study)
        if len(self.failures) == len(study.contents.images):
            raise _NothingReadable

    def _get_model(self, study: StudyData, progress: Progress) -> None:
        tokens = self.model and self.model.fit.network
        if note := download_note(tokens.network if tokens else self.options.pretrained):
            self.say(note)
        if self.model is not None:
            take_model(study, self.model)
        elif self.settings.separately:
            study.set(model=None, fit=FitRecord(digest(self.options), self.options))
            return
        else:
            fitting = Fitting.of_all(study, self.options)
            self.say(f"Fitting one model to {plural(len(fitting.names), 'image')}.")
            try:
                fitting.adopt(fitting.run(progress))
            except InputError:
                self.failures |= fitting.failures
                self._stop_if_all_failed(study)
                raise
            self.failures |= fitting.failures
            if self.ignore:
                regions.edit(study, legend.ignoring(study.contents.regions, self.ignore))
        assert study.contents.model is not None
        self.say(_described(study.contents.model))

    def _clear(self, study: StudyData) -> None:
        """Remove the results that this run replaces."""
        with study.writing(SILENT):
            check_not_held(study.folder / TABLE)
            listed = study.contents.images.values()
            for image in listed:
                files.clear(study, image, ENDINGS)
            for name in REPORTED if study.contents.samples else ():
                (study.folder / name).unlink(missing_ok=True)
            for name in (TABLE, MODEL):
                if not was_edited(study, name) or self._is_given_model(study.folder / name):
                    (study.folder / name).unlink(missing_ok=True)
            study.set(images={i.name: replace(i, result=None, store_key="") for i in listed})
        left = (path.name for path in sorted(study.folder.iterdir()))
        if left_names := [name for name in left if name.endswith(ENDINGS) and name[0] != "."]:
            self.warnings.append(
                f"The folder also holds results of an earlier run, which {TABLE} and {MODEL} "
                f"do not describe: {some(left_names)}."
            )

    # What is refused

    def _check_settings(self) -> None:
        how, count = self.settings.reading, self.options.n_regions
        if how.axes is not None:
            check_axes(how.axes)
        if how.spacing is not None:
            check_spacing(how.spacing)
        if (how.level or 0) < 0:
            raise InputError(f"There is no level {how.level}: 0 is the finest, 1 the next.")
        if self.ignore and self.model is None:
            if self.settings.separately or count == "auto":
                raise InputError(
                    "Labels can only be ignored if it is known what they mean. Give the number of "
                    "regions and fit one model to all images, or apply a saved one."
                )
            legend.ignoring(legend.default_legend(count, ""), self.ignore)  # before the fit

    def _check_protected(self, study: StudyData, inputs: list[Input]) -> None:
        """Refuse what not even an overwrite may replace."""
        given = {os.path.realpath(one.path) for one in inputs}
        for path in _results(study.folder, inputs):
            if os.path.realpath(path) in given:
                raise InputError(f"The input {path} would be overwritten. Choose another folder.")
            if status(path) == "foreign" if path.name.endswith(STORE) else path.is_dir():
                raise InputError(f"{path} is in the way, and not ours to replace. Move it.")

    def _check_unused(self, study: StudyData, inputs: list[Input]) -> None:
        found = [path for path in _results(study.folder, inputs) if not self._is_given_model(path)]
        found += [p for n in REPORTED if self.samples and (p := study.folder / n).exists()]
        begun = opening.holds_study(study.folder) and self.existing == "refuse"
        if found or begun:
            example = f", such as {found[0].name}" if found else ""
            raise InputError(
                f"{study.folder} already holds results{example}.",
                *([Use("existing", "resume", "to finish that run")] if begun else []),
                Use("existing", "overwrite", "to replace them"),
                "choose another folder",
            )

    def _check_resumable(self, study: StudyData, inputs: list[Input]) -> None:
        """Refuse a run whose results would not be those of the run that was begun."""
        contents, now = study.contents, self._flags()
        refusal, earlier = f"Cannot resume the run in {study.folder}:", contents.settings.flags
        if earlier is None:  # a study from the dock or a script: only flags that are given count
            usual = Batch((), "")._flags()
            now = {name: value for name, value in now.items() if value != usual[name]}
            ignored = legend.ignored_in(contents.regions)
            own = Batch(
                (), "", contents.fit.options, contents.model, contents.settings, {}, ignored
            )
            earlier = {
                name: value for name, value in own._flags().items() if name[2:] not in self.sides
            }
        if changed := [name for name in now if earlier.get(name, now[name]) != now[name]]:
            changes = "; ".join(_change(name, earlier[name], now[name]) for name in changed)
            raise InputError(
                f"{refusal} its settings differ ({changes}).",
                "repeat the earlier ones",
                *_START_AGAIN,
            )
        for name in (MODEL, TABLE):
            if was_edited(study, name):
                raise InputError(f"{refusal} {name} has been changed. Move it elsewhere first.")
        kept = {image.name for image in _known(study, inputs).values()}
        for image in contents.images.values():
            if image.name not in kept and not image.is_array and (image.result or image.has_work):
                raise InputError(
                    f"{refusal} it has results for {image.stem}, which is not among the inputs.",
                    "give the same inputs",
                    *_START_AGAIN,
                )

    def _check_writable(self, folder: Path, inputs: list[Input]) -> None:
        """Find out now, not after an hour of work."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
            longest = max((one.stem for one in inputs), key=len)
            check_can_create(folder / (longest + max(ENDINGS, key=len)))
        except OSError as error:
            raise InputError(
                f"Cannot write results to {folder}: {error.strerror}. Choose another folder."
            ) from error
        check_not_held(folder / TABLE)

    def _flags(self) -> dict[str, Any]:
        """What decides the results, under the command's names. Side files go with their images."""
        how, settings = self.settings.reading, self.settings
        found = {
            "model": self.model and _model_digest(self.model),
            **asdict(self.options),
            **{"axes": how.axes, "spacing": how.spacing, "unit": how.unit, "level": how.level or 0},
            **{kind: "given" if kind in self.sides else None for kind in ("mask", "hints", "rois")},
            **{
                name: getattr(settings, name)
                for name in ("separately", "intensities", "exclude_glass")
            },
            "ignore": self.ignore,
            "stains": stains_text(settings.staining.stains),
            "white": white_text(settings.staining.white),
        }
        plain = json.loads(json.dumps(found, default=vars))
        return {f"--{name.replace('_', '-')}": value for name, value in plain.items()}

    def _is_given_model(self, path: Path) -> bool:
        """A model may be applied into the folder that it was saved in."""
        try:
            is_model = self.model is not None and path.name == MODEL
            return is_model and _model_digest(model_file.read(path)) == self._flags()["--model"]
        except InputError:
            return False


def _known(study: StudyData, inputs: Sequence[Input]) -> dict[Input, StudyImage]:
    """The study's image for each input that has one: by its path, or else by its stem."""
    listed = [image for image in study.contents.images.values() if not image.is_array]
    by_path = {image.path: image for image in listed}
    found = {one: by_path[one.path] for one in inputs if one.path in by_path}
    taken = {image.name for image in found.values()}
    by_stem = {image.stem: image for image in listed if image.name not in taken}
    return {one: by_stem[one.stem] for one in inputs if one.stem in by_stem} | found


def _results(folder: Path, inputs: Sequence[Input]) -> list[Path]:
    """The files that exist under the names that a run on these images may write."""
    names = [TABLE, MODEL, *(one.stem + ending for one in inputs for ending in ENDINGS)]
    return [folder / name for name in names if os.path.lexists(folder / name)]


def _model_digest(model: ModelData) -> str:
    shown = [model.names, model.colors.tolist(), model.options.normalize, model.ignored]
    content = json.dumps([fit_format.write(model.fit), *shown], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:16]


def _change(name: str, *values: object) -> str:
    before, after = ("not given" if value is None else value for value in values)
    return f"{name.lstrip('-')} was {before} and is now {after}"


def _described(model: ModelData) -> str:
    return (
        f"The model has {plural(model.n_regions, 'region')}, radius {model.fit.radius}, smoothness "
        f"{model.fit.smoothness:g} and texture {'on' if model.fit.texture else 'off'}. "
        f"{model.agreement}"
    ).strip()
