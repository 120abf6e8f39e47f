"""Result folders, opened from Python and compared with each other."""

import io
import json
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from envelope.study.result._refit import load_result

pytestmark = pytest.mark.usefixtures("no_plots")

FIXTURES = Path(__file__).parents[3] / "fixtures"
STORED = sorted(path.parent for path in FIXTURES.glob("format-[12]/*/results.json"))
EXACT = {"format-1/coupons", "format-2/laminate"}
# Specimens loaded in steps now get the answer of failure points, from which the release's differed
# by up to 23%. One direction falls by 7.9%. A tolerance that rises is held to the usual limit.
CORRECTED = {"format-2/samples": 0.085}


def opened(folder, **options):
    """The envelope, and the names of the warnings that came with it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        envelope = load_result(folder, **options)
    return envelope, {getattr(warning.message, "diagnostic", "") for warning in caught}


@pytest.mark.parametrize("stored", STORED, ids=lambda path: "/".join(path.parts[-2:]))
def test_a_stored_folder_opens_whole_and_says_so_if_it_has_moved(stored, tmp_path):
    record = json.loads((stored / "results.json").read_bytes())
    envelope, warned = opened(shutil.copytree(stored, tmp_path / "kept"))
    assert not warned & {"changed_inputs", "damaged_record"}
    settings = record["settings"]
    assert (envelope.pf, envelope.confidence) == (settings["pf"], settings.get("confidence"))

    rows = [row for row in record["tolerances"] if row["boundary_found"]]
    names = [column["name"] for column in (*record["loads"], *record.get("conditions", ()))]
    edge = pd.DataFrame([[*row["loads"], *row.get("conditions", ())] for row in rows], None, names)
    with warnings.catch_warnings(action="ignore"):
        changes = envelope.reserve_factor(edge) - 1
    name = "/".join(stored.parts[-2:])
    allowed = 1e-3 if name in EXACT else 0.03 if "confidence" in settings else 0.02
    assert -CORRECTED.get(name, allowed) <= changes.min() <= changes.max() <= allowed
    assert np.abs(changes).max() <= 1e-3 or "changed_tolerances" in warned
    assert name not in EXACT or "changed_tolerances" not in warned


def test_load_result_runs_no_code_unless_asked(files, envelope):
    files(
        study_toml="""\
            loads = ["P [kN]"]
            coupons = { mean = 400, std = 20, n = 30 }
            stress = { model = "python", file = "model.py", function = "stress", prior_std = 0 }
        """,
        model_py='open("ran", "w").close()\nstress = lambda loads: abs(loads[:, 0])',
    )
    envelope("fit", "study.toml", "--out", "r", "--run-code")
    Path("ran").unlink()
    with pytest.raises(ValueError, match=r"run.code"):
        load_result("r")
    assert not Path("ran").exists()
    found = load_result("r", run_code=True).reserve_factor(pd.DataFrame({"P [kN]": [100]}))
    assert found == pytest.approx(strength(400) / 100, rel=1e-4)
    for folder in (".", "nowhere", "study.toml"):
        with pytest.raises(ValueError, match="is not a result folder"):
            load_result(folder)


def strength(mean):
    return stats.t(29, mean, 20 * np.sqrt(1 + 1 / 30)).ppf(0.1)


@pytest.fixture
def part(files, envelope):
    """Fit a bar whose stress is P + 2 V, or that with other loads."""
    files(cases_csv="case,V [kN],P [kN]\ntow,0,300\nturn,150,100\ncrash,200,120\n")

    def fit(name, mean, top="", loads=(("P [kN]", 1), ("V [kN]", 2))):
        files(
            u_csv="load,xx,yy,zz,xy,yz,zx\n" + "".join(f"{n},{s},0,0,0,0,0\n" for n, s in loads),
            study_toml=f"format = 3\n{top}\ncoupons = {{ mean = {mean}, std = 20, n = 30 }}\n"
            'stress = { model = "unit_cases", file = "u.csv", prior_std = 0 }',
        )
        envelope("fit", "study.toml", "--out", name)

    return fit


def test_compare_gives_each_margin_the_changes_and_the_parts_that_carry_all(part, envelope):
    means = {"light": 400, "medium": 500, "heavy": 600}
    part("light", 400)
    part("medium", 500, loads=(("v [kN]", 2), ("p [kN]", 1)))
    part("heavy", 600)
    printed = envelope("compare", *means, "--cases", "cases.csv", "--out", "both.html")
    table = pd.read_csv(io.StringIO(printed.stdout))
    assert table["case"].tolist() == ["tow", "turn", "crash"]
    for name, mean in means.items():
        expected = strength(mean) / np.array([300, 400, 520]) - 1
        assert table[f"{name} margin_of_safety"].to_numpy() == pytest.approx(expected, abs=1e-4)
        assert (table[f"{name} verdict"] == "inside").tolist() == (expected > 0).tolist()
    assert table["verdict_changes"].tolist() == [False, True, True]
    page = Path("both.html").read_text("utf-8")
    for text in (printed.stderr, page):
        assert "Only heavy carries all 3 cases. The verdict changes for 2 case(s)." in text
    assert "Warning:" not in printed.stderr
    assert "data:image/png" in page

    factored = envelope("compare", "light", "heavy", "--cases=cases.csv", "--factor=1.5", status=1)
    assert "No part carries" in factored.stderr


def test_compare_points_out_other_levels_and_keeps_each_parts_own(part, envelope):
    part("a/r", 600)
    part("b/r", 600, "factor = 1.5\npf = 0.1\npreload.P = 0")
    printed = envelope("compare", "a/r", "b/r", "--cases", "cases.csv")
    (warning,) = re.findall("Warning: .*", printed.stderr)
    assert re.search(r"differ in their level: a/r has Pf = 0.1 .*; b/r has .* of 1.5", warning)
    table = pd.read_csv(io.StringIO(printed.stdout))
    assert (table["a/r reserve_factor"] / table["b/r reserve_factor"]).tolist() == pytest.approx(
        [1.5] * 3
    )


def test_compare_refuses_what_cannot_be_compared(part, files, envelope):
    part("a", 400)
    part("newtons", 400, loads=(("P [N]", 1), ("V [kN]", 2)))
    part("torque", 400, loads=(("P [kN]", 1), ("T [kN]", 2)))
    files(cases_csv="P,V,T\n1,1,1\n")
    for arguments, message in {
        ("a", "newtons"): "'P' is in kN in a, but in N in newtons",
        ("a", "torque"): "torque has the loads 'P', 'T', but a has 'P', 'V'",
        ("a", "./a"): "named twice",
        ("a",): "two or more",
        ("a", "newtons", "--out", "a/report.html"): "that result's own report",
        ("a", "newtons", "--out", "cases.csv"): "must be an .html file",
    }.items():
        refused = envelope("compare", *arguments, "--cases", "cases.csv", status=2)
        assert message in refused.stderr
        assert not refused.stdout
