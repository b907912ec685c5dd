"""The code in the README, the manual and the docstrings runs, and the manual is whole."""

import doctest
import importlib
import pkgutil
import re
import sys
from pathlib import Path
from types import ModuleType

import pytest

import pyomo_rto as rto

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), vars(script))


def test_the_docstrings_examples_hold():
    attempted, absent = 0, []
    for info in pkgutil.walk_packages(rto.__path__, "pyomo_rto."):
        try:
            module = importlib.import_module(info.name)
        except (ImportError, rto.RTOError):  # it needs an extra
            absent.append(info.name)
            continue
        outcome = doctest.testmod(module)
        assert not outcome.failed, info.name
        attempted += outcome.attempted
    assert attempted > 20
    if absent:
        pytest.skip(f"the examples in {', '.join(absent)} need an extra")


def test_every_link_leads_somewhere_and_every_page_is_linked():
    linked = set()
    for page in PAGES:
        text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
            if page.name == "README.md":
                linked.add((page.parent / target).resolve())
    assert [page.name for page in PAGES[1:] if page.resolve() not in linked] == []


def test_every_code_of_a_record_has_its_advice():
    text = (ROOT / "docs" / "holds.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `(\w+)` \|", text, re.M)) == sorted(rto.stages.CODES)


def test_the_site_has_every_page():
    contents = set((ROOT / "docs" / "index.md").read_text(encoding="utf-8").splitlines())
    assert [page.name for page in PAGES[1:] if page.stem not in {*contents, "index"}] == []


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert sorted({*rto.__all__, *rto.blocks.__all__, *rto.stages.__all__} - listed) == []
