"""The manual shows what its examples print, its links lead somewhere, and no name is left out."""

import ast
import builtins
import doctest
import inspect
import re
import runpy
import subprocess
import sys

import pytest

from manual._comparing import differences
from manual._pages import ROOT, examples, missing_programs, pages, renewed
from manual.sphinx_reference import public_names

PAGES = pages()
NAMES = public_names()


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def prose(page):
    return re.sub(r"(?ms)^```.*?^```$", "", page.read_text("utf-8"))


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page.name == "README.md" else pytest.mark.manual)
        for page in PAGES
        if examples(page)
    ],
    ids=name_of,
)
def test_a_page_shows_what_its_examples_print(page):
    if missing := missing_programs(page):
        pytest.skip(f"{missing[0]} is not on the PATH")
    if stale := differences(page.read_text("utf-8"), renewed(page, pictures=False)):
        pytest.fail(f"Run 'python -m manual {name_of(page)}'.\n{stale}", pytrace=False)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_pictures_lead_somewhere(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)# ]*)#?([^) ]*)[^)]*\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_examples_use_public_names_alone():
    code = "\n".join(example for page in PAGES for example in examples(page))
    assert re.findall(r"(?:from|import) (?:envelope|surrogates)\b.*\b_\w+", code) == []


def test_every_picture_is_shown():
    manual = "\n".join(map(prose, PAGES))
    pictures = (ROOT / "docs" / "images").iterdir()
    assert [picture.name for picture in pictures if f"images/{picture.name})" not in manual] == []


def test_every_public_name_is_in_the_reference():
    reference = prose(ROOT / "docs" / "reference.md")
    assert [name for name in NAMES if f"`{name.rpartition('.')[2]}`" not in reference] == []


def test_every_public_name_has_an_example():
    assert [name for name, value in NAMES.items() if ">>> " not in (value.__doc__ or "")] == []


def names_from_outside(docstring):
    """Those that an example uses and does not define. Under doctest they come from its module."""
    code = "".join(example.source for example in doctest.DocTestParser().get_examples(docstring))
    used, defined = set(), set(dir(builtins))
    for node in ast.walk(ast.parse(code)):
        match node:
            case ast.Name(name, ast.Load()):
                used.add(name)
            case (
                ast.Name(name) | ast.arg(name) | ast.FunctionDef(name) | ast.ExceptHandler(_, name)
            ):
                defined.add(name)
            case ast.alias(name, alias):
                defined.add(alias or name)
    return used - defined


def test_an_example_needs_no_import_but_that_of_its_own_name():
    lacking = {n: names_from_outside(v.__doc__) - {v.__name__} for n, v in NAMES.items()}
    assert {name: names for name, names in lacking.items() if names} == {}


def test_help_shows_signatures_as_they_are_written():
    def functions(value):
        members = inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else []
        return [value, *(f for name, f in members if name == "__init__" or name[0] != "_")]

    ours = [
        function
        for value in NAMES.values()
        for function in functions(value)
        if not inspect.isclass(function)
        and re.match("envelope|surrogates", getattr(function, "__module__", None) or "")
    ]
    assert len(ours) > len(NAMES)
    expanded = {f.__module__ for f in ours if re.search(r"numpy\.", str(inspect.signature(f)))}
    assert expanded == set()


def test_no_public_name_loads_torch_or_matplotlib_before_it_is_used():
    script = (
        "import sys, envelope, surrogates\n"
        "for package in (envelope, surrogates):\n"
        "    [getattr(package, name) for name in package.__all__ if 'Display' not in name]\n"
        "print(sorted({'torch', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("ply 4  has Pf\n0.012 at 1500.0, inside", True),
        ("ply 4 has Pf 0.013 at 1507., inside", True),
        ("ply 4 has Pf 1.2e-02 at 1500, inside", True),
        ("ply 5 has Pf 0.012 at 1500.0, inside", False),
        ("ply 4 has Pf 0.014 at 1500.0, inside", False),
        ("ply 4 has Pf 0.012 at 1530.0, inside", False),
        ("ply 4 has Pf 0.012 at -1500.0, inside", False),
        ("ply 4 has Pf nan at 1500.0, inside", False),
        ("ply 4 has Pf 0.012 at 1500.0, outside", False),
        ("ply 4 has Pf 0.012 at 1500.0, inside Warning", False),
    ],
)
def test_output_may_differ_by_rounding_and_white_space_alone(printed, agrees):
    assert (differences("ply 4 has Pf 0.012 at 1500.0, inside", printed) == "") == agrees


def test_a_page_is_rewritten_with_its_output(tmp_path):
    page = tmp_path / "page.md"
    template = (
        "```python\nprint(6 * 7)\n```\n\n```text output\n{}\n```\n\n"
        "<!-- not run -->\n```python\nraise SystemExit\n```\n\n"
        "```console\n$ envelope pf --failures 0 --trials 1 --json > pf.json\n{}```\n"
    )
    page.write_text(template.format(41, "stale\n"))
    assert renewed(page, pictures=False) == template.format(42, "")


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("```console\n$ envelope pf absent.csv\n```\n", "ended with status 2"),
        ("![A plot](images/plot.png)\n", "made no plot.png"),
    ],
)
def test_a_failed_command_or_a_missing_picture_stops_a_page(tmp_path, text, fault):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises((RuntimeError, FileNotFoundError), match=fault):
        renewed(tmp_path / "page.md", pictures=False)


def test_the_headline_figures_are_those_of_the_generated_pages():
    """Each is a link to its page, whose title is the first cell of its row there."""
    readme = prose(ROOT / "README.md")
    figures = re.findall(r'\[([\d.]+)\S*\]\((docs/\w+\.md) "([^"]+)"\)', readme)
    assert len(figures) >= 6
    for figure, page, name in figures:
        (row,) = re.findall(rf"(?m)^\| {re.escape(name)} \|(.*)", prose(ROOT / page))
        digits = len(figure.partition(".")[2])
        cells = re.findall(r"(?:^|\|) ([\d.]+) ", row)
        assert figure in [f"{float(cell):.{digits}f}" for cell in cells], name


def test_the_site_marks_cells_of_figures_so_that_they_stay_on_one_line():
    nodes = pytest.importorskip("docutils.nodes")
    cells = [nodes.entry("", nodes.paragraph(text=text)) for text in ("100.0 (≥ 90)", "2 loads")]
    runpy.run_path(str(ROOT / "docs" / "conf.py"))["_mark_figures"](None, nodes.row("", *cells))
    assert [cell["classes"] for cell in cells] == [["figures"], []]
    assert "td.figures" in (ROOT / "docs" / "site.css").read_text("utf-8")
