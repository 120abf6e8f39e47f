"""The README and docs/ hold code that runs and links that lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import envelope
import surrogates

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    pattern = r"(?<!<!-- not run -->\n)^```python\n(.*?)^```"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p)], ids=lambda p: p.name)
def test_the_examples_run_on_public_names(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(code_blocks(page))
    assert not re.search(r"(envelope|surrogates)\.\S*\b_", code)
    exec(compile(code, page.name, "exec"), {"__name__": "example"})
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_public_name_is_in_the_manual():
    manual = "\n".join(page.read_text("utf-8") for page in PAGES)
    names = [*envelope.__all__, *surrogates.__all__, *envelope.datasets.__all__]
    assert [name for name in names if name not in manual] == []


def test_no_public_name_loads_torch_or_matplotlib_before_it_is_used():
    script = (
        "import sys, envelope, surrogates\n"
        "for package in (envelope, surrogates):\n"
        "    [getattr(package, name) for name in package.__all__ if 'Display' not in name]\n"
        "print(sorted({'torch', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
