"""What a label store says about itself, in the ``teamseg`` attribute of its ``zarr.json``."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._base.files import atomic_write
from .layout import Layout

# Raise this when the format changes, and keep reading every older one (docs/stored-formats.md).
FORMAT = 1
ROOT_FILE = "zarr.json"


@dataclass(frozen=True)
class Manifest:
    """Which image and model a store's labels come from, and whether they are finished."""

    release: str
    """The version of this package that began the store."""

    layout: Layout

    model: str
    """A digest of the model."""

    image: str | None = None
    """A digest of the analysed pixels and hints; until the store is finished, of a sample."""

    labels: str | None = None
    """A digest of the labels, once they are finished."""

    counts: list[list[int]] | None = None
    """Pixels for each frame and region, once the labels are finished."""

    definition: str | None = None
    """The text of the model's file, once the labels are finished. Early stores lack it."""

    @property
    def finished(self) -> bool:
        return self.labels is not None

    def write(self, folder: Path, ome: dict[str, Any] | None = None) -> None:
        """Replace the store's ``zarr.json`` in one step. Without ``ome`` it is no OME-Zarr."""
        state = "finished" if self.finished else "unfinished"
        attributes = {"teamseg": {"format": FORMAT, "state": state, **asdict(self)}}
        if ome is not None:
            attributes["ome"] = ome
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        write_json(folder / ROOT_FILE, group)

    @classmethod
    def read(cls, folder: Path) -> Manifest:
        """The manifest of a store. Raises `InputError` if it is missing, damaged or too new."""
        saved = attributes(folder).get("teamseg")
        if saved is None:
            raise InputError(f"{folder} is not a label store that napari-teamseg wrote.")
        try:
            if saved["format"] <= FORMAT:
                return cls(
                    release=saved["release"],
                    model=saved["model"],
                    image=saved["image"],
                    labels=saved["labels"],
                    layout=Layout.from_dict(saved["layout"]),
                    counts=saved["counts"],
                    definition=saved.get("definition"),
                )
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(folder, error) from error
        raise InputError(
            f"{folder} is in format {saved['format']}, and this napari-teamseg reads up to format "
            f"{FORMAT}. Upgrade napari-teamseg."
        )


def attributes(folder: Path) -> dict[str, Any]:
    """The attributes of the Zarr group in ``folder``; none if it is not one."""
    try:
        return dict(json.loads((folder / ROOT_FILE).read_bytes())["attributes"])
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        return {}


def damaged(folder: Path, error: Exception) -> InputError:
    """The error to raise for a store whose ``zarr.json`` cannot be understood."""
    return InputError(
        f"The {ROOT_FILE} of {folder} is damaged ({error!r}). Label the image into another folder."
    )


def write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1), encoding="utf-8")
