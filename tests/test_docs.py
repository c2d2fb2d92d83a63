"""Every Python block of the README and the docs runs, a page's blocks in one namespace."""

import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
LOCAL_LINK = re.compile(r"\]\(([\w./-]+)(?:#[\w-]+)?\)")
SECTION_LINK = re.compile(r"\]\(([\w./-]*)#([\w-]+)\)")


def run_blocks(text, origin):
    torch.manual_seed(0)
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback point at the right line of the page.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, origin, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_blocks(page.read_text("utf-8"), str(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_local_links_exist(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    assert [link for link in LOCAL_LINK.findall(prose) if not (page.parent / link).exists()] == []


def anchors(page):
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_linked_sections_exist(page):
    links = SECTION_LINK.findall(page.read_text("utf-8"))
    targets = [(page.parent / (name or page.name), section) for name, section in links]
    assert [(path.name, section) for path, section in targets if section not in anchors(path)] == []


def test_the_readme_lists_every_page():
    listed = LOCAL_LINK.findall(PAGES[0].read_text("utf-8"))
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in listed] == []
