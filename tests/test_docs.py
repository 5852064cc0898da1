"""The examples in the README and in docs/ run, and their links lead somewhere."""

import re
import textwrap
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

BLOCK = re.compile(
    r"(?P<skipped><!-- not run -->\s*)?^[ ]*```(?P<language>\w*)\n(?P<code>.*?)^[ ]*```$",
    re.DOTALL | re.MULTILINE,
)


def examples(text):
    """Each Python block and whether it is to run, padded so that errors give the page's line."""
    for block in BLOCK.finditer(text):
        if block["language"] == "python":
            padding = "\n" * text.count("\n", 0, block.start("code"))
            yield padding + textwrap.dedent(block["code"]), not block["skipped"]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_examples_are_found_and_marked_ones_skipped():
    text = "```sh\nls\n```\n- x\n  ```python\n  a\n  ```\n<!-- not run -->\n\n```python\nb\n```\n"
    assert list(examples(text)) == [("\n" * 5 + "a\n", True), ("\n" * 10 + "b\n", False)]


# An example may rightly show a doubt about its result.
@pytest.mark.filterwarnings("default::napari_teamseg.TeamsegWarning")
@each_page
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, runs in examples(page.read_text(encoding="utf-8")):
        compiled = compile(code, str(page), "exec")
        if runs:
            exec(compiled, namespace)


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = prose(ROOT / "README.md")
    assert [
        page.name
        for page in PAGES[1:]
        if page.stem != "index" and f"(docs/{page.name})" not in readme
    ] == []


def test_the_citation_names_this_version():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {version('napari-teamseg')}\n" in citation
