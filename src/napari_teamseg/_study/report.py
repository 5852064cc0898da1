"""One HTML page about a study, which needs no other file, and the comparison's own files."""

from __future__ import annotations

import base64
import datetime
import io
import math
from contextlib import suppress
from importlib.resources import files as package_files
from pathlib import Path

import jinja2
from PIL import Image

from .._base.errors import InputError
from .._base.files import whole_file
from .._base.progress import SILENT, Progress
from .._io.model_file import checksum_of
from .._io.table import write_table
from . import figure, files, images, review, run, samples
from .compare import Comparison, compare
from .data import StudyData
from .inputs import COMPARISON, OVERLAY, REPORT
from .methods import methods
from .records import StudyImage

# A page may have this many pixels of overlays, about 12 MB; many images get smaller ones.
_PIXELS, _LEAST_SIDE, _MOST_SIDE = 50_000_000, 200, 640
_QUALITY = 70


def report(
    study: StudyData, by: str | None, specimen: str | None, progress: Progress = SILENT
) -> tuple[Path, list[str]]:
    """Write the page, and with ``by`` the comparison's table and figure. Also gives warnings."""
    if by is None and specimen is not None:
        raise InputError("A specimen column serves a comparison. Give the groups' column too.")
    contents = study.contents
    if not any(image.result for image in contents.images.values()):
        raise InputError("The study has no results to report. Run it first.")
    lost = {image.name for image in images.missing(study)}
    labelled = (n for n, i in contents.images.items() if contents.is_labelled(i) and n not in lost)
    study.touched.update(labelled)  # their overlays may show earlier names
    notes, contents = run.save(study, progress.span(0, 0.4)), study.contents
    comparison = None if by is None else compare(contents, by, specimen)
    entries, cards = review.entries(study), []
    side = max(_LEAST_SIDE, min(math.isqrt(_PIXELS // len(entries)), _MOST_SIDE))
    titles = [comparison.by, comparison.specimen] if comparison else []
    about = [samples.column(contents, title) for title in titles if title]
    for done, entry in enumerate(entries):
        progress(0.4 + 0.5 * done / len(entries))
        cells = [column[entry.name] for column in about if entry.name in column]
        cards.append((entry, cells, _overlay(study, contents.images[entry.name], side)))

    text, references = methods(contents, comparison)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"percent": _percent, "p_value": _p_value}
    template = package_files(__package__).joinpath("report.html").read_text("utf-8")
    page = environment.from_string(template).render(
        title=study.folder.name,
        date=datetime.date.today(),
        checksum=checksum_of(contents.model) if contents.model else "",
        regions=contents.model.legend if contents.model else (),
        comparison=comparison,
        rows=comparison and comparison.table().to_dict("records"),
        figure=comparison and _inline("svg+xml", figure.rendered(comparison, "svg")),
        caption=comparison and figure.caption(comparison),
        cards=cards,
        methods=text,
        references=references,
    )
    with study.writing(progress):
        if comparison is not None:
            _write_comparison(comparison, study.folder)
            study.set_settings(by=comparison.by, specimen=comparison.specimen or "")
            study.commit()
        with whole_file(study.folder / REPORT) as partial:
            partial.write_bytes(page.encode("utf-8", "backslashreplace"))
    progress(1)
    return study.folder / REPORT, [*notes, *(comparison.warnings if comparison else ())]


def _write_comparison(comparison: Comparison, folder: Path) -> None:
    """The table's last column has all that must be said with it."""
    path = folder / COMPARISON
    write_table(
        comparison.table().assign(notes=" ".join(comparison.notes)), path.with_suffix(".csv")
    )
    for suffix in (".svg", ".png"):
        figure.save(comparison, path.with_suffix(suffix))


def _overlay(study: StudyData, image: StudyImage, side: int) -> tuple[str, int, int] | None:
    with suppress(OSError), Image.open(files.path_of(study, image, OVERLAY)) as picture:
        picture.thumbnail((side, side))
        picture.convert("RGB").save(out := io.BytesIO(), "JPEG", quality=_QUALITY)
        return (_inline("jpeg", out.getvalue()), *picture.size) if image.result else None
    return None


def _inline(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _percent(share: float, sign: str = "") -> str:
    return "\N{EN DASH}" if math.isnan(share) else f"{100 * share:{sign}.1f}"


def _p_value(p: float) -> str:
    return "\N{EN DASH}" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"
