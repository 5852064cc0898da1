"""Tell a slide's label, macro picture and thumbnails from its specimen, by their names."""

from __future__ import annotations

import re
from collections.abc import Sequence

_PREVIEW = re.compile(
    r"thumbnail|label|macro|(.*\W)?(thumbnail|label|macro|overview|preview)[ _]image\W?"
)


def named_as_previews(names: Sequence[str | None]) -> list[bool]:
    """For each image of one file whether it is a preview. Never all of them."""
    plain = [str(name or "").strip().lower() for name in names]
    found = [bool(_PREVIEW.fullmatch(name)) for name in plain]
    if any(found):  # elsewhere an overview may be all that was taken of a specimen
        found = [known or name == "overview" for known, name in zip(found, plain, strict=True)]
    return [False] * len(found) if all(found) else found
