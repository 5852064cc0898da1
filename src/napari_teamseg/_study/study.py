"""`Study`: the public face of `StudyData`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from .._api.calls import is_list, one_each
from .._api.classes import Model, Result, data_of, model_of, result_of
from .._api.reporting import as_progress, warn
from .._base.checks import yes_or_no
from .._base.errors import InputError, InputTypeError, prefixed
from .._base.progress import SILENT
from .._core.options import Auto, Options
from .._model import legend
from .._model.data import ModelData
from . import images as image_list
from . import opening, regions, results, review, run, samples, side_files, study_check, table
from .compare import compare
from .data import StudyData
from .fit import Fitting
from .storage import BusyError, StorageError

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class Study:
    """Many images measured by one model, with all the work on them, in one folder.

    Every change is on disk when its call returns. The docks and the command open the same folder.

    Parameters
    ----------
    folder : str or path-like
        The study in this folder is opened, or one is started. A saved study or a folder of results
        of an earlier version opens too, and is left as it is until something is changed.
    images : str, path-like or a list of them, optional
        Files or folders to add. A folder's subfolders count if it holds no image itself. If the
        study's images have moved, this is also how to say where they are now.

    Warns
    -----
    TeamsegWarning
        If images cannot be found, or if another program has the study open. It can then be read,
        and a change is an `InputError`.

    Examples
    --------
    >>> import napari_teamseg as teamseg
    >>> study = teamseg.Study("study", "images")  # doctest: +SKIP
    >>> model = study.fit(3)  # doctest: +SKIP
    >>> study.run()  # doctest: +SKIP
    >>> study.table()  # doctest: +SKIP
    """

    def __init__(self, folder: str | os.PathLike[str], images: Paths | None = None) -> None:
        given = [] if images is None else _paths(images)
        paths, notes = image_list.listed(given)
        self._data = data = opening.open_study(_path(folder, "folder"))
        self._model: tuple[ModelData, Model] | None = None
        try:
            opening.claim(data)
        except BusyError as error:
            notes.append(error.message)
        except StorageError:  # a folder that cannot be written to can still be read
            pass
        before = data.contents
        with data.transaction():
            image_list.add(data, paths)
        if data.contents is not before and any(i.result for i in before.images.values()):
            notes += run.save(data)
        if lost := [image for image in image_list.missing(data) if image.file]:
            notes.append(image_list.not_found(lost))
        warn(notes)

    @property
    def images(self) -> list[str]:
        """list of str: The images' names, as the table's column ``image`` has them."""
        return list(self._data.contents.images)

    @property
    def model(self) -> Model | None:
        """Model or None: What labels the images. Setting its names or ignored labels saves them."""
        self._catch_up()
        data = self._data.contents.model
        if data is None:
            return None
        if (
            self._model is None
            or not data.same_fit(self._model[0])
            or data.legend != data_of(self._model[1]).legend
        ):
            model = model_of(data)
            model._on_change = partial(_follow, self._data.folder)
        else:
            model = self._model[1]
        self._model = data, model
        return model

    @property
    def samples(self) -> pd.DataFrame | None:
        """pandas.DataFrame or None: Which specimen and group each image is of, all as text.

        Set it to a DataFrame, or the path of a CSV or ``.xlsx`` file, with a column ``image``,
        ``file`` or ``filename``. Its other columns join the `table`. A warning names images that
        have no row, rows that have no image, and values that differ only in case or spaces.
        """
        return samples.as_frame(self._data.contents)

    @samples.setter
    def samples(self, given: pd.DataFrame | str | os.PathLike[str] | None) -> None:
        with self._changing() as notes:
            notes += samples.set_samples(self._data, given)
        warn(notes)

    def paint(self, name: str, hints: Any) -> None:
        """Replace an image's strokes. The next `fit` learns from them.

        Parameters
        ----------
        name : str
            One of `images`.
        hints : array_like of int, path-like or None
            As for `segment`: 0 where unpainted, and k for "this is region k". None removes them.
        """
        with self._changing() as notes:
            self._take(name, "hints", hints)
        warn(notes)

    def fit(self, n_regions: int | Auto = "auto", **options: Any) -> Model:
        """Fit the model. It keeps the names of the regions, and earlier results are out of date.

        If every region has strokes, it is fitted on the painted images, and otherwise on all.

        Parameters
        ----------
        n_regions : int or "auto", default "auto"
            How many regions to find, from 1 to 32.
        **options : optional
            Those of `fit`. ``axes``, ``spacing``, ``unit``, ``exclude_glass``, ``mask`` and
            ``hints`` describe the images, so they stay in force until they are given again.

        Returns
        -------
        Model
            The new `model`.
        """
        progress = as_progress(options.pop("progress", None))
        about = {name: options.pop(name) for name in _ABOUT_IMAGES if name in options}
        if unknown := options.keys() - vars(Options()).keys():
            raise InputTypeError(f"fit takes no option {min(unknown)!r}. See help(teamseg.fit).")
        with self._changing() as notes:
            self._describe_images(about)
            fitting = Fitting.of_all(self._data, Options(n_regions, **options))
            fitting.adopt(fitting.run(progress))
            notes += [note.message for note in self._data.contents.fit.warnings]
            notes += _failed(fitting.failures)
            notes += table.answers_lost(self._data.contents)
        warn(notes)
        model = self.model
        assert model is not None
        return model

    def run(self) -> None:
        """Label the images that have no result or an outdated one, and write the table.

        Call it again to resume after an interruption.

        Warns
        -----
        TeamsegWarning
            For each image that fails, or whose new result deserves a second look.
        """
        self._catch_up()
        data, before = self._data, self._data.contents.images
        notes = run.run(data)
        after = data.contents.images
        done = [name for name, image in after.items() if image.result is not before[name].result]
        if data.contents.model and not data.contents.model_is_current:
            notes.append(run.NOT_LEARNED)
        general = [*notes, *table.mixed_units(table.table(data))] if done else []
        warn([*_failed(run.failures(data)), *run.warnings_of(data, done), *general])

    def result(self, name: str) -> Result:
        """One image's labels, with its corrections.

        Parameters
        ----------
        name : str
            One of `images`.

        Returns
        -------
        Result
            A copy: editing its labels does not change the study.

        Warns
        -----
        TeamsegWarning
            If the result is out of date.
        """
        data = self._current([name])
        raw, opened = results.reopened(data, name, SILENT)
        image = data.image(name)
        final, edits = results.with_corrections(data, image, raw, opened)
        found = table.measurement(data.contents, image)
        counts = raw.counts if edits is None else results.counted(final, SILENT)
        if not data.contents.is_labelled(image):
            warn([f"The result of {name} is out of date. Run the study."])
        final = replace(final, counts=counts, flags=found.flags)
        return result_of(final, is_own=found.model.is_own, edited=found.edited)

    def table(self) -> pd.DataFrame:
        """The rows of all images that have a result, as ``proportions.csv`` holds them.

        Returns
        -------
        pandas.DataFrame
            The columns of `Result.table`, after ``image``. ``flag`` marks rows that are in doubt
            or out of date.
        """
        return table.table(self._current())

    def review(self) -> pd.DataFrame:
        """The images in the order in which they deserve a look, the least trustworthy first.

        Returns
        -------
        pandas.DataFrame
            A row for each image, with ``image``, ``reason`` (in plain words, with the remedy),
            ``flag``, ``expected_error`` (how far its worst share may be off, from 0 to 1),
            ``painted`` and ``checked_points``.
        """
        return review.review(self._current())

    def check(self, n_points: int = 300, seed: int = 0) -> pd.DataFrame:
        """Random points over all images, for an observer to `answer` without seeing the labels.

        Each specimen gets the same number, so set `samples` first. About 20 each are enough. Points
        lie inside the ROIs where there are any. Images that have no current result are run first.

        Parameters
        ----------
        n_points : int, default 300
            In all. Asking again gives the same points, and asking for more adds to them. Images
            that were added since get points of their own in any case.
        seed : int, default 0
            Chooses any new points.

        Returns
        -------
        pandas.DataFrame
            In random order: ``image``, ``y`` and ``x`` in the pixels of its labels, ``z`` and ``t``
            if any image has them, and ``answer``, which is 0 if there is none yet.
        """
        data = self._current()
        opening.claim(data)
        found = study_check.drawn(data, n_points, seed)
        warn([*run.save(data), *_failed(run.failures(data))])
        return study_check.as_frame(data.contents, found)

    def answer(self, points: pd.DataFrame) -> None:
        """Keep an observer's answers. They correct the shares, and never train the model.

        Parameters
        ----------
        points : pandas.DataFrame
            Rows from `check`, with ``answer`` set to the true label, which may be an ignored one.
            Rows in which it is 0 or empty change nothing.
        """
        with self._changing() as notes:
            study_check.answer(self._data, points)
        warn(notes)

    def compare(self, by: str, specimen: str | None = None) -> pd.DataFrame:
        """Each group's mean share of each region, and its difference from the first group.

        Parameters
        ----------
        by : str
            The column of `samples` that holds the groups. They keep the order of the sheet.
        specimen : str, optional
            The column that says which images are of one specimen. They are pooled by area. Without
            it each image is a specimen.

        Returns
        -------
        pandas.DataFrame
            A row for each region and group: ``label``, ``name``, ``group``, ``n`` (specimens),
            ``mean`` with its 95 % interval ``low`` to ``high``, ``difference`` with
            ``difference_low``, ``difference_high`` and Welch's ``p``, and ``checked`` (whether
            answers have corrected these figures). p is not adjusted for several regions or groups.
            ``attrs["notes"]`` has all that must be said with it.

        Warns
        -----
        TeamsegWarning
            If the figures are unchecked, images are left out, or a group has one specimen.
        """
        found = compare(self._current().contents, by, specimen)
        warn(found.warnings)
        return found.table()

    def report(self, by: str | None = None, specimen: str | None = None) -> Path:
        """Write ``report.html``: one page with the comparison, the overlays and the methods.

        Parameters
        ----------
        by, specimen : str, optional
            As for `compare`. With them, ``comparison.csv``, ``.svg`` and ``.png`` are written too.

        Returns
        -------
        pathlib.Path
            The page, in the study's folder.
        """
        from .report import report  # it needs matplotlib, which is slow to import

        data = self._current()
        opening.claim(data)
        path, notes = report(data, by, specimen)
        warn(notes)
        return path

    def __repr__(self) -> str:
        contents = self._data.contents
        done = sum(map(contents.is_current, contents.images.values()))
        return f"<Study in {self._data.folder}: {done} of {len(contents.images)} images measured>"

    @contextmanager
    def _changing(self) -> Iterator[list[str]]:
        """Save the changes of this block, or undo them. Warnings are added to the list."""
        notes = list[str]()
        self._catch_up()
        opening.claim(self._data)
        with self._data.transaction():
            yield notes
        notes += run.save(self._data)

    def _current(self, names: Sequence[str] | None = None) -> StudyData:
        """With any image that has changed on disk noticed, and all that a dock has handed over."""
        self._catch_up()
        if self._data.unsaved or self._data.touched:
            run.save(self._data)
        image_list.look(self._data, names)
        return self._data

    def _catch_up(self) -> None:
        """Take over names that were edited within the model's list."""
        if (
            self._model is not None
            and (now := data_of(self._model[1])).legend != self._model[0].legend
        ):
            self._model = now, self._model[1]
            _follow(self._data.folder, now)

    def _take(self, name: str, kind: side_files.Kind, given: Any) -> None:
        data, image = self._data, self._data.image(name)
        if given is None:
            data.set_image(name, **{"strokes" if kind == "hints" else kind: None})
            return
        given = Path(given).expanduser() if isinstance(given, str | os.PathLike) else given
        opened = image_list.open_plain(data, data.contents, image)
        side_files.take(data, name, opened, kind, given, is_given=False)

    def _describe_images(self, about: dict[str, Any]) -> None:
        data, names = self._data, self.images
        how = {name: about[name] for name in ("axes", "spacing", "unit") if name in about}
        if how.get("spacing") is not None:
            sizes = [how["spacing"]] if isinstance(how["spacing"], Real) else how["spacing"]
            how |= {"spacing": tuple(map(float, sizes)), "unit": how.get("unit") or ""}
        elif "spacing" in how:
            how.setdefault("unit", None)
        data.set_settings(reading=replace(data.contents.settings.reading, **how))
        if "exclude_glass" in about:
            data.set_settings(exclude_glass=yes_or_no("exclude_glass", about["exclude_glass"]))
        for kind in ("mask", "hints"):
            if about.get(kind) is not None or (kind == "mask" and kind in about):
                if kind == "hints" and not is_list(about[kind]) and len(names) > 1:
                    raise InputError(
                        "hints must be a list with an entry for each image. Or use paint."
                    )
                each = one_each(about[kind], kind, len(names))
                for name, given in zip(names, each, strict=True):
                    self._take(name, kind, given)


_ABOUT_IMAGES = ("axes", "spacing", "unit", "exclude_glass", "mask", "hints")


def _follow(folder: Path, model: ModelData) -> None:
    """Give a study the names and ticks of its model, unless it has another by now."""
    data = opening.open_study(folder)
    own, now = data.contents.model, data.contents.regions
    if (
        own
        and own.legend != model.legend
        and legend.ids_of(own.legend) == legend.ids_of(model.legend)
    ):
        with data.transaction():
            regions.edit(data, legend.following(now, model.legend))
        warn(run.save(data))


def _failed(failures: dict[str, str]) -> list[str]:
    return [prefixed(f"{name} failed: ", reason) for name, reason in failures.items()]


def _path(given: object, name: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputTypeError(
            f"{name} must be a path, not {type(given).__name__}. A study's images are files: save "
            "an array first, or measure it with fit and Model.segment."
        )
    return Path(given)


def _paths(images: Any) -> list[Path]:
    is_one = isinstance(images, str | os.PathLike) or getattr(images, "ndim", 1) != 1
    listed = images if not is_one and isinstance(images, Iterable) else [images]
    return [_path(one, "Each of images") for one in listed]
