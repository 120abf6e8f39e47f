"""Workbooks, whose formulas LibreOffice works out."""

import hashlib
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

from envelope import (
    AssumptionWarning,
    CouponStrength,
    FailurePointEnvelope,
    LimitState,
    LinearStress,
    MarginEnvelope,
)
from envelope.cli._export import command
from envelope.cli._main import main
from envelope.export._formulas import reserve_factor
from envelope.export._workbook import export
from experiments._spreadsheet import MISSING, recalculated

pytestmark = pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning")
needs_calc = pytest.mark.skipif(bool(MISSING), reason=MISSING)
NAMES = ["=1+1", "V [kN]", "T"]
SIZES = np.array([1e3, 1.0, 1e-3])


def von_mises(d=3, origin=None):
    unit = np.random.default_rng(0).normal(size=(12, d, 6)) * 50 / SIZES[:d, None]
    part = LimitState(
        LinearStress(unit, load_names=NAMES[:d]), CouponStrength.from_summary(355, 14, 30)
    )
    return part.envelope(confidence=0.95, origin=origin)


def one_quadrant():
    angles = np.linspace(0.1, 1.5, 14)
    scatter = np.exp(0.05 * np.random.default_rng(0).normal(size=(14, 1)))
    broke_at = np.column_stack([100 * np.cos(angles), 7 * np.sin(angles)]) * scatter
    return FailurePointEnvelope(confidence=0.95, distribution="lognormal").fit(broke_at)


def with_conditions():
    runs = pd.DataFrame(
        [(env, p, t) for env in ("dry", "wet") for p in (20, 60, 100, 140) for t in (20, 50, 80)],
        columns=["env", "P", "T"],
    )
    index = runs["P"] / np.where(runs["env"] == "wet", 60, 100) * (1 + runs["T"] / 400)
    return MarginEnvelope(kind="failure_index", conditions=["env", "T"]).fit(runs, index)


def loads(count, sizes):
    return np.random.default_rng(1).normal(size=(count, len(sizes))) * sizes


@pytest.fixture(scope="module")
def books(tmp_path_factory):
    """By name: the envelope, its cases, its formulas, and its workbook as LibreOffice has it."""
    folder = tmp_path_factory.mktemp("books")
    asked = pd.DataFrame({"P": [50, 50, 50, 50, -50], "T": [20, 80, 20, 500, 20]})
    parts = {
        "exact": (von_mises(), pd.DataFrame(loads(200, SIZES), columns=NAMES)),
        "one load": (
            von_mises(1, [300]),
            pd.DataFrame(loads(20, SIZES[:1] * 2), columns=NAMES[:1]),
        ),
        "fitted": (one_quadrant(), np.vstack([loads(200, [60, 4]), [[50, 0], [0, 3], [0, 0]]])),
        "conditions": (with_conditions(), asked.assign(env=["dry", "wet", "icy", "dry", "dry"])),
    }
    found = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("envelope.export._workbook._SPARE_ROWS", 8)
        for name, (envelope, cases) in parts.items():
            found[name] = envelope, cases, export(envelope, folder / f"{name}.xlsx", cases)
    book = openpyxl.load_workbook(folder / "fitted.xlsx")
    pasted = [(30, 1), (30, None), ("30", 1), ("n/a", 1), ("=1/0", 1), (1e300, 1e300)]
    for row, values in enumerate(pasted, start=205):
        book["Cases"].cell(row, 1).value, book["Cases"].cell(row, 2).value = values
    book.save(folder / "pasted.xlsx")
    for name, factor in {"factor": 1.5, "no factor": None}.items():
        book["About"]["B2"] = factor
        book.save(folder / f"{name}.xlsx")
    paths = recalculated(*folder.glob("*.xlsx"))
    sheets = {path.stem: pd.read_excel(path, sheet_name=None) for path in paths}
    return {name: (*found.get(name, [None] * 3), own) for name, own in sheets.items()}


@needs_calc
@pytest.mark.parametrize("name", ["exact", "one load"])
def test_a_von_mises_limit_state_is_exported_exactly(books, name):
    envelope, cases, _, sheets = books[name]
    expected, found = envelope.check(cases), sheets["Cases"][: len(cases)]
    assert list(found) == [*cases, "reserve_factor", "verdict"]
    assert found["reserve_factor"].tolist() == pytest.approx(expected["reserve_factor"], rel=1e-4)
    assert found["verdict"].tolist() == expected["verdict"].tolist()
    assert "give away no load" in sheets["About"].to_csv()


@needs_calc
def test_a_spreadsheet_works_out_the_formulas_as_python_does(books):
    _, cases, formulas, sheets = books["fitted"]
    found = sheets["Cases"][: len(cases)]
    expected = reserve_factor(formulas[()].pieces, cases[:-1])
    assert found["reserve_factor"][:-1].tolist() == pytest.approx(expected, rel=1e-9)
    assert set(found["verdict"]) == {"inside", "outside", "unknown"}
    assert found["verdict"][-3:].tolist() == ["inside"] * 3


@needs_calc
def test_fitted_formulas_never_allow_more_and_say_what_they_give_away(books):
    envelope, _, formulas, _ = books["fitted"]
    rays = loads(20_000, [100, 7])
    allowed, found = reserve_factor(formulas[()].pieces, rays), envelope.reserve_factor(rays)
    assert np.all(allowed <= 1.001 * found)
    tested = (rays > 0).all(axis=1)
    assert 1 - np.mean(allowed[tested] / found[tested]) <= min(
        0.035, formulas[()].given_away + 0.01
    )


@needs_calc
def test_a_blank_or_text_cell_is_not_inside(books):
    verdicts = books["pasted"][3]["Cases"]["verdict"][203:209].tolist()
    assert verdicts[:5] == ["inside", *["not a number"] * 4]
    assert verdicts[5] in ("outside", "unknown")


@needs_calc
def test_the_factor_of_safety_acts_on_every_case_and_cannot_be_blank(books):
    plain, factored, blank = (books[name][3]["Cases"] for name in ("pasted", "factor", "no factor"))
    assert factored["reserve_factor"][:200].tolist() == pytest.approx(
        plain["reserve_factor"][:200] / 1.5
    )
    assert set(blank["verdict"].dropna()) == {"not a number"}


@needs_calc
def test_each_case_is_judged_at_its_own_conditions(books):
    found = books["conditions"][3]["Cases"][:5]
    assert list(found) == ["P", "env", "T", "reserve_factor", "verdict"]
    assert found["reserve_factor"][:2].tolist() == pytest.approx([2 / 1.05, 1.2 / 1.2], rel=0.02)
    assert found["verdict"][2:].tolist() == ["unknown"] * 3


def test_conditions_that_cannot_be_exported_are_refused_or_named(tmp_path):
    envelope, path = with_conditions(), tmp_path / "part.xlsx"
    for conditions, message in [({"t": 20}, "no condition 't'"), ({"T": 500}, "carries no load")]:
        with pytest.raises(ValueError, match=message):
            export(envelope, path, conditions=conditions)
    assert not path.exists()
    with pytest.warns(AssumptionWarning, match="No load is inside at env = wet, T = 500"):
        formulas = export(envelope, path, conditions={"env": "wet", "T": [35, 500]})
    assert list(formulas) == [("wet", 35)]


def test_the_command_states_level_units_and_sources_and_keeps_names_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = "".join(f"{load},{load / 100}\n" for load in range(10, 150, 10))
    Path("runs.csv").write_text(f"P [kN],index\n{runs}")
    Path("cases.csv").write_text("case,P [kN]\n=cmd|x,50\n")
    margins = '[margins]\nfile = "runs.csv"\nmargin = "index"\nkind = "failure_index"'
    Path("study.toml").write_text(f"format = 3\nconfidence = 0.95\nfactor = 1.5\n{margins}")
    monkeypatch.setattr("envelope.study.result._result.envelope_png", lambda *_: b"png")
    assert CliRunner().invoke(main, "fit study.toml --out result").exit_code == 0
    done = CliRunner().invoke(command, "result --out part.xlsx --cases cases.csv")
    assert done.exit_code == 0, done.output
    book = openpyxl.load_workbook("part.xlsx")
    assert [cell.value for cell in book["Cases"][1]] == [
        "P [kN]",
        "reserve_factor",
        "verdict",
        "case",
    ]
    assert (book["Cases"]["D2"].value, book["Cases"]["D2"].data_type) == ("=cmd|x", "s")
    about = [row[1] for row in book["About"].values]
    assert about[1] == 1.5
    digest = hashlib.sha256(Path("runs.csv").read_bytes()).hexdigest()
    assert all(text in str(about) for text in (digest, "0.1 at 95% confidence", "P [kN] from 0 to"))
    assert not [name for name in zipfile.ZipFile("part.xlsx").namelist() if "vba" in name.lower()]
