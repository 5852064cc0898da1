"""Give an image the channels of a model or of a cohort: the same ones, in the same order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from .._base.errors import InputError
from .._image.channels import find_names, is_grey
from .._image.source import Source
from .._model.data import ModelData
from .as_displayed import as_displayed


class Channels(NamedTuple):
    number: int
    names: tuple[str, ...] = ()


def usual_channels(sources: Sequence[Source]) -> Channels:
    """The channels that most of the images have. Grey saved as RGB counts as one."""
    counts = Counter(source.n_channels for source in sources)
    number = max(counts, key=counts.__getitem__, default=0)
    if number == 3:
        coloured = (s for s in sources if s.n_channels == 3 and not _is_grey(s))
        enough = max(counts[1], 1)
        number = 3 if len(list(islice(coloured, enough))) == enough else 1
    named = (s.metadata.channels for s in sources if s.n_channels == number)
    return Channels(number, next(filter(None, named), ()))


def for_model(source: Source, model: ModelData) -> Source:
    """`with_channels` for a model, which may be one that was fitted on displayed colours."""
    number = model.fit.encoder.n_channels
    if not model.origin.stored_values:
        source = as_displayed(source, number)
    names = source.metadata.channels or ()
    if source.metadata.other_reader and len(names) == number > 1 and not model.origin.channels:
        note = f"The model does not name its channels, so this order is used: {', '.join(names)}."
        source = _picked(source, list(range(number)), (), note)
    return with_channels(source, Channels(number, model.origin.channels))


def with_channels(source: Source, wanted: Channels) -> Source:
    """The source with these channels; unchanged if it has too few, or there is no telling which."""
    names = source.metadata.channels
    if wanted.number == 1 and _is_grey(source):
        return _picked(source, [0], ())
    if not wanted.names or names is None or names == wanted.names:
        return source
    found = find_names(wanted.names, names)
    if None in found and source.n_channels != wanted.number:
        return source
    spare = [index for index in range(source.n_channels) if index not in found]
    missing = [name for name, index in zip(wanted.names, found, strict=True) if index is None]
    notes = []
    if missing and names:
        pairs = ", ".join(f"{names[i]} for {name}" for i, name in zip(spare, missing, strict=True))
        notes.append(
            f"Its channels are not named as the model's, so their order decided: it took {pairs}. "
            "If these are other stains, the shares are wrong."
        )
    elif len(missing) > 1:
        notes.append(
            f"Its channels have no names, so they were taken to be {', '.join(missing)}, in that "
            "order, as in the model."
        )
    elif spare and not missing:
        notes.append(f"The model does not use {', '.join(names[index] for index in spare)}.")
    picks = [spare.pop(0) if index is None else index for index in found]
    return _picked(source, picks, wanted.names, *notes)


def _picked(source: Source, picks: list[int], names: tuple[str, ...], *notes: str) -> Source:
    stored = tuple(source.picks[index] if source.picks else index for index in picks)
    in_order = stored == tuple(range(source.n_stored - source.alpha))
    metadata = replace(source.metadata, channels=names, notes=(*source.metadata.notes, *notes))
    return replace(source, picks=() if in_order else stored, metadata=metadata)


def _is_grey(source: Source) -> bool:
    with suppress(InputError):  # a damaged file is reported when its turn comes
        return is_grey(source)
    return False
