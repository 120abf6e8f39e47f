"""The report, as a browser shows it. A script in a copy of the page reports what was laid out."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from envelope.study.result._record import Case, DesignLoads
from envelope.study.routes._wording import say

HOSTILE = '<img src=x onerror="document.title=1"> {{ 7*7 }} $\\frac$'
PROBE = """<script>addEventListener("load", () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  document.body.dataset.seen = JSON.stringify({
    title: document.title,
    text: document.body.innerText,
    sections: all("section").map((s) => s.id),
    verdictBottom: document.getElementById("verdict").getBoundingClientRect().bottom,
    pictures: all("img").map((i) => i.naturalWidth),
    addresses: all("[src], [href]").map((e) => (e.src || e.getAttribute("href")).slice(0, 15)),
    clipped: all("html, .wide").filter((e) => e.scrollWidth > e.clientWidth).length,
  });
});</script>"""


@pytest.fixture
def browse(tmp_path):
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if program is None:
        pytest.skip("Chromium is not installed")

    def look(report):
        page, pdf = tmp_path / "alone.html", tmp_path / "printed.pdf"
        source = report.read_text("utf-8")
        assert "<script" not in source
        page.write_text(re.sub("<meta http-equiv=.*", lambda _: PROBE, source), "utf-8")
        flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
        flags += " disable-component-update disable-sync window-size=800,600 dump-dom"
        flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [program, *(f"--{flag}" for flag in flags.split()), f"--print-to-pdf={pdf}"]
        command += [f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
        shown = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout
        seen = json.loads(html.unescape(re.search('data-seen="(.*?)"', shown.decode())[1]))
        assert all(address.startswith(("data:image/png", "#")) for address in seen["addresses"])
        assert not seen["clipped"]
        return seen | {"pages": len(re.findall(rb"/Type\s*/Page\b", pdf.read_bytes()))}

    return look


def test_the_report_shows_everything_with_the_verdict_first_and_prints(demo, browse):
    seen = browse(demo[0] / "report.html")
    order = "verdict governing envelope design-loads tolerances gain cautions assumptions record"
    assert seen["sections"] == order.split()
    assert seen["verdictBottom"] < 400
    assert seen["pictures"][0] > 600
    assert 2 <= seen["pages"] <= 5
    record = json.loads((demo[0] / "results.json").read_bytes())
    expected = ["All 5 design loads are inside", "+16.2%", "Seed 0", *record["assumptions"]]
    expected += [entry["sha256"] for entry in record["inputs"]]
    expected += [finding["detail"] for finding in record["diagnostics"]]
    for text in (*expected, *record["versions"].values()):
        assert text in seen["text"]


def test_users_text_stays_text_in_page_plot_and_table(files, envelope, browse):
    rays = np.random.default_rng(0).normal(size=(16, 3))
    radii = np.resize([97, 100, 103], 16) / np.linalg.norm(rays, axis=1)
    names = ["=A1 $\\nope$", "<b>y", "z"]
    points = pd.DataFrame(rays * radii[:, None], columns=names)
    files(
        study_toml=f"""\
            title = '{HOSTILE}'
            notes = '{HOSTILE}'
            failure_points.file = "points.csv"
            design_loads.file = "loads.csv"
        """,
        points_csv=points.to_csv(index=False),
        loads_csv=(2 * points[:1]).assign(case=HOSTILE, **{"<i>x": 1.5}).to_csv(index=False),
    )
    envelope("fit", "study.toml", "--out", "result")
    assert Path("result/boundary.csv").read_text().startswith("'=A1")
    seen = browse(Path("result/report.html"))
    assert seen["title"] == HOSTILE
    assert len(seen["pictures"]) == 3
    assert all(seen["pictures"])
    assert re.search(r"1 is outside the envelope.*\(<img src", seen["text"])
    assert re.search(r"Warning\. .*<i>x", seen["text"])
    assert "before relying on this" in seen["text"]


def test_a_gain_in_loads_of_different_units_is_shown_by_one_load(files, envelope, no_plots):
    files(
        study_toml="""\
            pf = 0.5
            coupons = { mean = 100, std = 5, n = 30 }
            stress = { model = "unit_cases", file = "u.csv" }
            element_tests = { file = "t.csv", measured_stress = "m", calculated_stress = "c" }
        """,
        u_csv="load,xx,yy,zz,xy,yz,zx\nP [kN],1,0,0,0,0,0\nM [Nm],2,0,0,0,0,0\n",
        t_csv="P [kN],M [Nm],m,c\n0,62.5,100,125\n",
    )
    printed = envelope("fit", "study.toml", "--out", "r").stdout
    before, after = re.search(r"\+M +M \[Nm\] +(\S+) +(\S+) +\+2", printed).groups()
    assert [float(before), float(after)] == pytest.approx([100 / 2, 100 / 1.6], rel=0.005)


@pytest.mark.parametrize(
    ("case", "headline"),
    [
        ((0.99996, True, "outside"), "1 is outside the envelope. .* is 0.999 "),
        ((0.5, False, "unknown"), "1 is beyond the evidence. .* evidence supports is 0.500 "),
        ((np.inf, True, "inside"), "design load is inside .* is ∞ "),
    ],
)
def test_the_verdict_never_rounds_or_words_a_load_into_safety(case, headline):
    answer = dict(zip(("reserve_factor", "boundary_found", "verdict"), case, strict=True))
    worst = Case(
        case="A", loads=[1], conditions=[], failure_probability=0, margin_of_safety=0, **answer
    )
    counts = {"inside": 0, "outside": 0, "unknown": 0, case[2]: 1}
    design = DesignLoads(counts, 1.0, [], [worst], [], [], None, [])
    result = SimpleNamespace(design_loads=design, failed=[])
    assert re.search(headline, say("summary.headline", result=result))


@pytest.fixture
def drawn(monkeypatch):
    """The figures that are saved, after their layout."""
    figures = []

    def keep(figure, *arguments, **keywords):
        figure.draw_without_rendering()
        figures.append(figure)

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", keep)
    return figures


def marked(ax, label):
    lines = [line for line in ax.lines if line.get_label() == label]
    return [point for line in lines for point in line.get_xydata().tolist()]


DIAMOND = """\
    format = 3
    coupons = { mean = 100, std = 5, n = 30 }
    stress = { model = "python", file = "s.py", function = "stress", prior_std = 0 }
    design_loads.file = "loads.csv"
"""
SUM = "def stress(loads):\n    return abs(loads).sum(axis=1)"


def test_the_slices_pass_through_the_governing_case_and_no_failure_is_drawn_inside(
    files, envelope, drawn
):
    # Projected onto any plane of two loads, both of the failing cases would look inside.
    cases = "a,b,c\n10,20,40\n30,35,40\n32,32,32\n"
    files(study_toml=f'    loads = ["a", "b", "c"]\n{DIAMOND}', s_py=SUM, loads_csv=cases)
    envelope("fit", "study.toml", "--out", "result", "--run-code")
    slices, bars = drawn
    outside = [marked(ax, "Design load, outside") for ax in slices.axes]
    assert outside == [[[30, 35]], [[30, 40]], [[35, 40]]]
    assert [marked(ax, "Design load, inside") for ax in slices.axes] == [[[10, 20]], [], []]
    allowed = stats.t(29, 100, 5 * np.sqrt(1 + 1 / 30)).ppf(0.1)
    for ax, held in zip(slices.axes, (40, 35, 30), strict=True):
        edge = next(line for line in ax.lines if line.get_label().startswith("Envelope"))
        assert np.abs(edge.get_xydata()).sum(axis=1) == pytest.approx(allowed - held, rel=2e-3)
    widths = [bar.get_width() for bar in bars.axes[0].patches]
    assert widths == pytest.approx(np.array([105, 96, 70]) / allowed, rel=1e-3)
    assert slices.get_figwidth() < 8.5  # or the page would shrink its text
    assert slices.legends[0].get_window_extent().width <= slices.bbox.width


def test_the_names_of_cases_that_lie_close_together_do_not_overlap(files, envelope, drawn):
    cases = "case,a,b\n" + "".join(f"manoeuvre {k},{40 + k},{40 - k / 2}\n" for k in range(6))
    files(study_toml=f'    loads = ["a", "b"]\n{DIAMOND}', s_py=SUM, loads_csv=cases)
    envelope("fit", "study.toml", "--out", "result", "--run-code")
    texts = drawn[0].axes[0].texts
    assert texts[0].get_text() == "manoeuvre 5"
    assert len(texts) >= 4
    boxes = [text.get_window_extent() for text in texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_diverged_runs_and_solver_errors_are_drawn_with_marks_of_their_own(files, envelope, drawn):
    loads = pd.DataFrame(np.random.default_rng(0).uniform(5, 110, (20, 2)), columns=["a", "b"])
    runs = loads.assign(index=np.hypot(loads["a"], loads["b"]) / 100).to_csv(index=False)
    files(
        study_toml="""\
            format = 3
            margins = { file = "runs.csv", margin = "index", kind = "failure_index" }
            solver_errors.file = "errors.csv"
        """,
        runs_csv=runs + "140,30,collapse\n",
        errors_csv="a,b\n20,160\n",
    )
    envelope("fit", "study.toml", "--out", "result")
    (ax,) = drawn[0].axes
    assert marked(ax, "Diverged") == [[140, 30]]
    assert marked(ax, "Solver error") == [[20, 160]]
    assert ax.get_xlim()[1] > 140
    assert ax.get_ylim()[1] > 160


def test_the_headline_warns_of_answers_well_beyond_runs_that_all_passed(files, envelope, no_plots):
    for top in (60, 130):
        files(runs_csv="P,index\n" + "".join(f"{p},{p / 100}\n" for p in range(10, top, 10)))
        options = ("--margin", "index", "--kind", "failure_index")
        headline = envelope("fit", "runs.csv", *options, "--out", "r").stdout.splitlines()[0]
        assert ("beyond runs that all passed" in headline) == (top < 100)
        assert f'"headline">{headline}<' in Path("r/report.html").read_text("utf-8")


@pytest.mark.parametrize("third", ["", ",c"])
def test_a_failing_case_in_a_pocket_between_the_rays_is_not_drawn_inside(
    files, envelope, drawn, third
):
    from matplotlib.path import Path as Polygon

    pocket = "def stress(x):\n    near = abs(x[:, 1] - 0.517 * x[:, 0]) < 0.002 * x[:, 0]\n"
    loads = ["a", "b", "c"][: 2 + bool(third)]
    files(
        study_toml=f"    loads = {loads}\n{DIAMOND}",
        s_py=pocket + "    return abs(x).sum(axis=1) * (1 + near)",
        loads_csv=f"a,b{third}\n40,20.68{',5' if third else ''}\n",
    )
    envelope("fit", "study.toml", "--out", "result", "--run-code")
    ax = drawn[0].axes[0]
    assert marked(ax, "Design load, outside") == [[40, 20.68]]
    inside = Polygon(ax.patches[0].get_xy()).contains_points([[40, 20.68], [20, 40], [-30, -30]])
    assert inside.tolist() == [False, True, True]
