"""The manual's examples run, its links lead somewhere, and it covers the public names."""

import re
from pathlib import Path

import matplotlib
import pytest

import markovrel as mr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.M | re.S)
TEXT = {page: page.read_text(encoding="utf-8") for page in PAGES}


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(TEXT[page])], ids=name)
def test_examples(page, tmp_path, monkeypatch):
    """A page's blocks share their names. A comment such as `# 7.97...` gives what is printed."""
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    printed = []
    names = {"__name__": "example", "print": lambda *args: printed.append(" ".join(map(str, args)))}
    for block in BLOCK.finditer(TEXT[page]):
        padding = "\n" * TEXT[page].count("\n", 0, block.start(1))  # for true line numbers
        printed.clear()
        exec(compile(padding + block[1], str(page), "exec"), names)
        for shown in re.findall(r"^print\(.*\)  # (-?\d[-\d. e]*)$", block[1], re.M):
            pattern = re.escape(shown).replace(re.escape("..."), r"\d*")
            assert any(re.fullmatch(pattern, line) for line in printed), (shown, printed)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", TEXT[page], re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links(page):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", TEXT[page], flags=re.M | re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = (page.parent / path).resolve() if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target.resolve()), anchor


def test_every_page_and_image_is_linked():
    everything = "".join(TEXT.values())
    for path in [*PAGES[1:], *(ROOT / "docs" / "images").iterdir()]:
        assert re.search(rf"[(/]{re.escape(path.name)}[)#]", everything), path.name


def test_the_api_page_has_every_public_name():
    members = [member for member in dir(mr.Solution) if not member.startswith("_")]
    words = set(re.findall(r"`\.?(\w+)", TEXT[ROOT / "docs" / "api.md"]))
    assert {*mr.__all__, *members} - words == set()
