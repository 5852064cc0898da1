"""Tell a slide's label, macro picture and thumbnails from its specimen, by their names."""

from __future__ import annotations

import re
from collections.abc import Sequence

_PREVIEW = re.compile(
    r"thumbnail|label|macro|(.*\W)?(thumbnail|label|macro|overview|preview)[ _]image\W?"
)


def named_as_previews(names: Sequence[str | None]) -> list[bool]:
    """For each image of one file whether it is a preview. Never all of them."""
    plain_names = [str(name or "").strip().lower() for name in names]
    is_preview = [bool(_PREVIEW.fullmatch(name)) for name in plain_names]
    if any(is_preview):  # elsewhere an overview may be all that was taken of a specimen
        is_preview = [
            matched or name == "overview"
            for matched, name in zip(is_preview, plain_names, strict=True)
        ]
    if all(is_preview):
        return [False] * len(is_preview)
    return is_preview
