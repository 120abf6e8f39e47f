"""The report, as a browser shows it. A script in a copy of the page reports what was laid out."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from envelope.study.result import _grids, _wording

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
    order = "verdict envelope design-loads tolerances gain cautions assumptions record"
    assert seen["sections"] == order.split()
    assert seen["verdictBottom"] < 400
    assert seen["pictures"][0] > 600
    assert 2 <= seen["pages"] <= 4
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
    assert len(seen["pictures"]) == 2
    assert all(seen["pictures"])
    assert re.search(r"1 is outside the envelope.*\(<img src", seen["text"])
    assert re.search(r"Warning\. .*<i>x", seen["text"])
    assert "before relying on this" in seen["text"]


def test_a_gain_in_loads_of_different_units_is_shown_by_one_load():
    row = {"direction": "+M", "through": [5.0, 2.0], "loads": [5.0, 3.0], "boundary_found": True}
    row |= {"reserve_factor": 1.5, "untested_factor": 1.2, "error_mean": 0.2, "error_std": 0.01}
    loads = [{"name": "P", "unit": "kN"}, {"name": "M", "unit": "Nm"}]
    record = {"settings": {"element_tests": {}}, "origin": [5.0, 0.0], "loads": loads}
    grid = _grids.gain_grid(record | {"tolerances": [row]})
    assert grid.rows == [["+M", "M [Nm]", "2.4", "3", "+25.0%", "+20.0% ± 1.0%"]]


@pytest.mark.parametrize(
    ("case", "headline"),
    [
        ((0.99996, True, "outside"), "1 is outside the envelope. .* is 0.999 "),
        ((0.5, False, "unknown"), "1 is beyond the evidence. .* evidence supports is 0.500 "),
        ((None, True, "inside"), "design load is inside .* is ∞ "),
    ],
)
def test_the_verdict_never_rounds_or_words_a_load_into_safety(case, headline):
    worst = {"case": "A", "reserve_factor": case[0], "boundary_found": case[1]}
    counts = {"inside": 0, "outside": 0, "unknown": 0, case[2]: 1}
    record = {"settings": {"pf": 0.1}, "warnings": [], "diagnostics": [{"status": "failed"}]}
    record |= {"loads": [{"name": "P", "unit": "kN"}], "origin": [2.5]}
    verdict = _wording.verdict(record | {"design_loads": {"counts": counts, "worst": [worst]}})
    assert re.search(headline, verdict.headline)
    assert (verdict.tone == "good") == (case[2] == "inside")
    assert verdict.cautions == 1
    assert "preload P [kN] = 2.5" in verdict.meaning


def test_design_loads_are_drawn_on_every_slice_with_their_verdicts(files, envelope, monkeypatch):
    figures = []
    monkeypatch.setattr("envelope.study.result._figures._png", lambda f: figures.append(f) or b"")
    files(
        study_toml="""\
            format = 2
            confidence = 0.95
            scope = "envelope"
            loads = ["a", "b", "c"]
            coupons = { mean = 100, std = 5, n = 30 }
            stress = { model = "python", file = "s.py", function = "stress", prior_std = 0 }
            design_loads.file = "loads.csv"
        """,
        s_py="def stress(loads):\n    return abs(loads).sum(axis=1)",
        loads_csv="a,b,c\n10,20,30\n30,35,40\n",  # the second looks inside on every slice
    )
    envelope("fit", "study.toml", "--out", "result", "--run-code")
    (figure,) = figures
    for verdict, expected in {
        "inside": [[10, 20], [10, 30], [20, 30]],
        "outside": [[30, 35], [30, 40], [35, 40]],
    }.items():
        label = f"Design load (projected), {verdict}"
        lines = [line for ax in figure.axes for line in ax.lines if line.get_label() == label]
        assert [line.get_xydata()[0].tolist() for line in lines] == expected
    assert figure.get_figwidth() < 8.5  # or the page would shrink its text
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width
