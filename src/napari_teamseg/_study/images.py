"""A study's list of images: add them, find them again, notice a changed file, and open one."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from .._base.errors import InputError, Message, Use
from .._base.words import plural, some
from .._image.source import Source
from .._io.formats import NAMES
from .._io.read import ImageFile, asks_for, read_image
from .._io.sources import source_of
from .._tiled.layout import Placement
from . import drawings
from .data import Opened, StudyData
from .inputs import Input, each_scene, find_images, fingerprint, folded, named, stem_of
from .painting import shape_of
from .records import Contents, Reading, StudyImage

FIND_THEM = Use("images", None, "to say which folder has them now")


def listed(given: Sequence[str | Path]) -> tuple[list[Path], list[str]]:
    """The image files in these files and folders, and warnings.

    A folder's subfolders count if it holds no image itself.
    """
    paths, notes = list[Path](), []
    for each in (Path(one).expanduser() for one in given):
        found, others = find_images([each], recursive=False)
        folders = [other for other in others if other.is_dir()]
        if not found:
            found = find_images([each], recursive=True)[0]
        elif skipped := [one.name for one in folders if find_images([one], recursive=True)[0]]:
            notes.append(f"The images in the subfolders {some(skipped)} were not added.")
        if not found or not all(path.exists() or path.parent.is_file() for path in found):
            raise InputError(f"There is no {NAMES} image at {each}. Check the path.")
        paths += found
    return list(dict.fromkeys(paths)), notes


def add(study: StudyData, paths: Sequence[Path]) -> None:
    """Add files to the list. One that the study was missing takes its old place."""
    contents = study.contents
    known = {image.file for image in contents.images.values() if not image.scene}
    there = {image.path for image in contents.images.values()}
    fresh = [path for path in paths if path.as_posix() not in known]
    new = [one for one in each_scene(fresh) if one.path not in there] if fresh else []
    if new and known:  # the same file, reached through a link
        real = {os.path.realpath(path) for path in there}
        new = [one for one in new if os.path.realpath(one.path) not in real]
    if not new:
        return
    found = _relinked(missing(study), new)
    taken = {image.path for image in found.values()}
    study.set(images={**contents.images, **found})
    append(study, [one for one in new if one.path not in taken])


def append(study: StudyData, new: Sequence[Input], *, is_array: bool = False) -> list[str]:
    """Give each a name and a stem that no other has. A removed image gets its work back."""
    images, removed = dict(study.contents.images), study.contents.removed
    stems, names = {folded(image.stem) for image in images.values()}, []
    earlier = {image.path: image for image in removed if image.file}
    for one in new:
        name, stem = one.name, one.stem
        if name in images and not is_array:
            name = named([one.path, images[name].path.absolute()])[0].name
        name = next(own for own in _numbered(name) if own not in images)
        stem = next(own for own in _numbered(stem) if folded(own) not in stems)
        image = replace(
            earlier.get(one.path) or StudyImage("", ""), name=name, stem=stem, is_array=is_array
        )
        images[image.name] = image if is_array else at(image, one)
        stems.add(folded(image.stem))
        names.append(image.name)
    back = {one.path for one in new}
    study.set(images=images, removed=tuple(i for i in removed if not i.file or i.path not in back))
    return names


def _numbered(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name}_{number}" for number in count(2))


def at(image: StudyImage, place: Input) -> StudyImage:
    scene = place.path.relative_to(place.file).as_posix() if place.file else ""
    return replace(image, file=(place.file or place.path).as_posix(), scene=scene)


def remove(study: StudyData, names: Iterable[str]) -> None:
    """Take images out of the list. Their files stay, and so does a person's work on them."""
    contents, gone = study.contents, set(names)
    kept = {name: image for name, image in contents.images.items() if name not in gone}
    worked = (image for name, image in contents.images.items() if name in gone and image.has_work)
    study.set(images=kept, removed=(*contents.removed, *(replace(i, result=None) for i in worked)))
    for name in gone:
        study.arrays.pop(name, None)


def missing(study: StudyData, names: Iterable[str] | None = None) -> list[StudyImage]:
    """The images, of all or of those named, whose files are not where they were."""
    images = study.contents.images
    return [
        image
        for image in (images.values() if names is None else map(images.__getitem__, names))
        if image.name not in study.arrays and not (image.file and os.path.lexists(image.file))
    ]


def not_found(images: Sequence[StudyImage]) -> Message:
    names = f"{plural(len(images), 'image')} of the study ({some(image.name for image in images)})"
    if all(image.is_array for image in images):
        return Message(f"There is no file of {names}.", "open each in the viewer under its name")
    where = f" in {Path(images[0].file).parent}" if images[0].file else ""
    return Message(f"Cannot find {names}{where}.", FIND_THEM)


def relink(study: StudyData, paths: Sequence[Path]) -> None:
    """Find missing images among these files, and add none."""
    if lost := missing(study):
        found = _relinked(lost, each_scene(paths))
        study.set(images={**study.contents.images, **found})


def _relinked(lost: Sequence[StudyImage], new: Sequence[Input]) -> dict[str, StudyImage]:
    """Those of the lost images that are among the new: by name, and by content if that is known."""
    by_name, found = defaultdict[str, list[Input]](list), {}
    for one in new:
        for name in {one.path.name, one.stem, stem_of(one.path)}:
            by_name[name].append(one)
    taken = set[Path]()
    for image in (image for image in lost if not image.is_array):
        old = image.path if image.file else Path(image.name)

        def shared_folders(one: Input, old: Path = old) -> int:
            pairs = zip(reversed(one.path.parts), reversed(old.parts), strict=False)
            return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))

        alike = (one for one in by_name[old.name] if one.path not in taken)
        for one in sorted(alike, key=shared_folders, reverse=True):
            with suppress(OSError):
                known = image.fingerprint.partition(" ")[0]
                if not known or known == fingerprint(one.file or one.path):
                    found[image.name] = at(image, one)
                    taken.add(one.path)
                    break
    return found


def look(study: StudyData, names: Iterable[str] | None = None) -> None:
    """Take the fingerprints of these images, or renew all that there are, where files changed."""
    images = study.contents.images
    chosen = (
        [i for i in images.values() if i.fingerprint] if names is None else map(study.image, names)
    )
    found = {}
    for image in chosen:
        if image.file and not image.is_array:
            with suppress(OSError, InputError):  # it is reported when it is opened
                found[image.name] = _identity(image)
    if changed := {name: fields for name, fields in found.items() if fields}:

        def renewed(now: Contents) -> Contents:
            own = {n: replace(now.images[n], **changed[n]) for n in changed if n in now.images}
            return replace(now, images={**now.images, **own})

        study.update(renewed, save=False)


def _identity(image: StudyImage) -> dict[str, Any]:
    """The fields that say which pixels the image has; none if they are as they were."""
    file = Path(image.file)

    def stamp(parts: Sequence[str]) -> tuple[int, ...]:
        stats = (path.stat() for path in (file, *(file.parent / part for part in parts)))
        return tuple(number for stat in stats for number in (stat.st_size, stat.st_mtime_ns))

    parts = image.parts
    if image.stamp != stamp(parts):
        files = read_image(image.path, guess=True).files
        parts = tuple(Path(os.path.relpath(path, file.parent)).as_posix() for path in files[1:])
    elif not file.is_dir():  # a folder's time does not follow the files within
        return {}
    found = " ".join(map(fingerprint, (file, *(file.parent / part for part in parts))))
    if image.fingerprint and found.startswith(image.fingerprint):  # version 0.2 knew one file
        found = image.fingerprint
    fields = {"fingerprint": found, "parts": parts, "stamp": stamp(parts)}
    return {name: value for name, value in fields.items() if value != getattr(image, name)}


def open_file(path: Path, how: Reading) -> Opened:
    file = read_image(
        path, level=how.level or 0, axes=how.axes, spacing=how.spacing, unit=how.unit or None
    )
    source = source_of([file])
    if how.unit == "":
        source = replace(source, unit=None)
    if how.channels:
        names = tuple(file.channels[index] for index in how.channels if file.channels)
        metadata = replace(source.metadata, channels=names)
        source = replace(source, picks=how.channels, metadata=metadata)
    sides = dict(zip(file.axes, file.shapes[0], strict=True))
    t, z, y, x = (sides.get(axis, 1) for axis in "TZYX")
    return Opened(source, (t, z, y, x), Placement(file.downsample, file.origin), file)


def axes_for(file: ImageFile, letters: str) -> str | None:
    """The axes with which to read a file so that it has those of its layers; None for its own."""
    if not file.guessed:
        return None
    letters = letters.strip().upper()
    if "C" in file.axes and "C" not in file.guessed:  # layers have that last, or one each
        letters, place = letters.replace("C", ""), file.axes.index("C")
        letters = f"{letters[:place]}C{letters[place:]}"
    return letters


def open_plain(study: StudyData, contents: Contents, image: StudyImage) -> Opened:
    """An image with nothing that is drawn on it. No pixel is read."""
    opened = study.arrays.get(image.name)
    if opened is None:
        if missing(study, [image.name]):
            raise InputError(not_found([image]))
        how = contents.reading(image)
        how = Reading(spacing=how.spacing, unit=how.unit) if image.is_array else how
        opened = open_file(image.path, how)
    mask = image.mask.name if image.mask else ""
    metadata = replace(opened.source.metadata, name=image.name, mask=mask)
    glass = contents.settings.exclude_glass
    return opened._replace(source=replace(opened.source, metadata=metadata, exclude_glass=glass))


def open_image(study: StudyData, contents: Contents, image: StudyImage) -> Opened:
    """An image with its mask and its strokes."""
    opened = open_plain(study, contents, image)
    source, notes = opened.source, opened.source.metadata.notes
    if image.mask is not None:
        source = source.with_mask(drawings.mask_on(study, image.mask, opened))
        notes = tuple(note for note in notes if not asks_for(note, "mask"))
    elif "mask" in contents.settings.expects:
        raise InputError(f"It has no mask. Add one named {image.stem}_mask.png or .tif.")
    if image.strokes is not None:
        strokes = drawings.fitting(image.strokes, opened, "strokes")
        hints = drawings.in_labels(study, strokes, contents.regions)
        source = source.with_hints(hints.on(shape_of(source), source.label_axes))
    notes += tuple(note.message for one in (image.mask, image.strokes) if one for note in one.notes)
    return opened._replace(source=replace(source, metadata=replace(source.metadata, notes=notes)))


def described(opened: Opened) -> str:
    """How an image was read, so that a user sees a wrong axis or pixel size at once."""
    source: Source = opened.source
    shape = " x ".join(map(str, source.image.shape))
    shape += f" ({', '.join(source.metadata.channels)})" if source.metadata.channels else ""
    if source.spacing is None:
        return f"{source.axes} {shape}, no pixel size"
    sides = dict(zip("ZYX", source.spacing, strict=True))
    size = " x ".join(f"{sides[axis]:.4g}" for axis in source.axes if axis in sides)
    word = "voxels" if "Z" in source.axes else "pixels"
    return f"{source.axes} {shape}, {word} of {size} {source.unit or 'units'}"
