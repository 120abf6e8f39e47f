"""Factors of safety, several modes, and stress models from solvers' files and laminates."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

pytestmark = pytest.mark.usefixtures("no_plots")

# A bar with 2 MPa for each kN at its root, and a pin with 1 MPa in shear for each kN of V.
CASES = """\
    location,load,xx [MPa],yy,zz,xy,yz,zx
    root,P [kN],2,0,0,0,0,0
    root,V [kN],0,0,0,0,0,0
    pin,P [kN],0,0,0,0,0,0
    pin,V [kN],0,0,0,1,0,0
"""
STRESS = 'stress = { model = "unit_cases", file = "unit.csv", prior_std = 0 }\n'
LOADS = "case,P [kN],V [kN]\npull,100,0\nshear,0,150\n"
DESIGN = 'design_loads.file = "loads.csv"\n'
PLY = (
    "ply = { E1 = 181e3, E2 = 10.3e3, G12 = 7.17e3, nu12 = 0.28, Xt = 1500, Xc = 1500, Yt = 40, "
    "Yc = 246, S = 68 }\n"
)
LAMINATE = f'[stress]\nmodel = "laminate"\n{PLY}angles = [0, 90, 0]\nthickness = 5\nprior_std = 0\n'


def coupons(mean, std):
    return f'coupons = {{ mean = {mean}, std = {std}, n = 30, unit = "MPa" }}\n'


def strength(mean, std, pf=0.1):
    return stats.t(29, mean, std * np.sqrt(1 + 1 / 30)).ppf(pf)


def answers(result):
    return pd.read_csv(io.StringIO(result.stdout))


def record(folder="r"):
    return json.loads(Path(folder, "results.json").read_bytes())


def report(folder="r"):
    return re.sub(
        r"(?s)<style.*?</style>|<[^>]*>", " ", Path(folder, "report.html").read_text("utf-8")
    )


def test_a_factor_of_safety_gives_margins_with_their_locations(files, envelope):
    study = f"format = 2\nfactor = 1.5\n{coupons(400, 20)}{STRESS}{DESIGN}"
    files(study_toml=study, unit_csv=CASES, loads_csv=LOADS)
    printed = envelope("fit", "study.toml", "--out", "r").stdout
    assert "1 is outside the envelope" in printed
    assert "factor of safety of 1.5, but the load tolerances do not" in printed
    reserve = strength(400, 20) / np.array([200, 150 * np.sqrt(3)])
    worst = record()["design_loads"]["worst"]
    assert [(case["case"], case["location"]) for case in worst] == [
        ("shear", "pin"),
        ("pull", "root"),
    ]
    assert worst[0]["margin_of_safety"] == pytest.approx(reserve[1] / 1.5 - 1, abs=1e-4)
    assert "They allow for a factor of safety of 1.5" in report()

    as_studied = envelope("check", "r", "loads.csv", status=1)
    assert list(answers(as_studied))[3:] == ["reserve_factor", "failure_probability", "verdict"]
    assert answers(as_studied)["reserve_factor"].to_numpy() == pytest.approx(reserve / 1.5, 1e-4)
    assert "a factor of safety of 1.5" in as_studied.stderr
    detailed = answers(envelope("check", "r", "loads.csv", "--factor", 1.2, "--details"))
    assert detailed["P [kN]"].tolist() == [100, 0]
    assert detailed["margin_of_safety"].to_numpy() == pytest.approx(reserve / 1.2 - 1, abs=1e-4)
    assert detailed["location"].tolist() == ["root", "pin"]
    for factor in (0, "nan", "inf"):
        assert not envelope("check", "r", "loads.csv", "--factor", factor, status=2).stdout


def test_each_mode_has_its_own_evidence_and_factor_and_their_chances_add(files, envelope):
    modes = f'[modes.yield]\n{coupons(300, 10)}{STRESS}[modes."net section"]\nfactor = 1.5\n'
    study = f"format = 2\n{DESIGN}{modes}{coupons(430, 20)}{STRESS.replace('unit.', 'other.')}"
    other = CASES.replace("P [kN]", "p [kN]").replace("pin", "hole")
    files(study_toml=study, unit_csv=CASES, other_csv=other, loads_csv=LOADS)
    envelope("fit", "study.toml", "--out", "r")
    alone = {case["mode"]: case for case in record()["design_loads"]["by_mode"]}
    shear = 150 * np.sqrt(3)
    assert alone["yield"]["reserve_factor"] == pytest.approx(strength(300, 10) / shear, 1e-4)
    assert alone["net section"]["reserve_factor"] == pytest.approx(
        strength(430, 20) / 1.5 / shear, 1e-4
    )

    checked = envelope("check", "r", "loads.csv", "--details")
    assert "Warning" not in checked.stderr
    assert answers(checked)[["mode", "location"]].to_numpy()[1].tolist() == ["net section", "hole"]
    stress, inflated = shear * answers(checked)["reserve_factor"][1], np.sqrt(1 + 1 / 30)
    chances = stats.t(29, [300, 430], inflated * np.array([10, 20])).cdf([stress, 1.5 * stress])
    assert chances.sum() == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (CASES.replace("V [kN]", "V [N]"), "kN in unit.csv, but in N in other.csv"),
        (CASES.replace("V [kN]", "T [kN]"), r"\[modes.b\] has the loads 'P', 'T'"),
    ],
)
def test_modes_whose_loads_differ_are_refused(fitted, other, message):
    mode = coupons(300, 10) + STRESS
    study = f"format = 2\n[modes.a]\n{mode}[modes.b]\n{mode.replace('unit.', 'other.')}"
    with pytest.raises(ValueError, match=message):
        fitted(study, unit_csv=CASES, other_csv=other)


def test_ten_thousand_cases_make_a_short_report_that_counts_them_all(files, envelope):
    loads = pd.DataFrame(np.random.default_rng(0).uniform(0, 200, (10_000, 2)), columns=["P", "V"])
    study = f"format = 2\n{coupons(400, 20)}{STRESS}{DESIGN}"
    files(study_toml=study, unit_csv=CASES, loads_csv=loads.to_csv(index=False))
    envelope("fit", "study.toml", "--out", "r")
    design, stresses = record()["design_loads"], loads.to_numpy() * [2, np.sqrt(3)]
    governed = {case["location"]: case["governs"] for case in design["by_place"]}
    assert [governed["root"], governed["pin"]] == np.bincount(stresses.argmax(axis=1)).tolist()
    assert design["margin_counts"][0] == np.sum(stresses.max(axis=1) >= strength(400, 20))
    assert sum(design["margin_counts"]) == 10_000
    assert report().index("Least margins") < report().index("The envelope and its evidence")
    assert len(report().split()) < 1200
    every = pd.read_csv("r/checked-cases.csv")
    assert every["calculated"].to_numpy() == pytest.approx(stresses.max(axis=1))
    assert every["reserve_factor"].to_numpy() == pytest.approx(
        strength(400, 20) / stresses.max(axis=1), rel=1e-4
    )


def test_each_point_of_an_element_is_a_location(fitted):
    rows = [f"7,{point},P,{xx},0,0,0,0,0\n" for point, xx in [(1, 1), (2, 4)]]
    table = "element,IP,load,xx [MPa],yy,zz,xy,yz,zx\n" + "".join(rows)
    found = fitted(coupons(400, 20) + STRESS, unit_csv=table).envelope.check([1.0], details=True)
    assert found["reserve_factor"][0] == pytest.approx(strength(400, 20) / 4, rel=1e-4)
    assert found["location"][0] == "7, IP 2"


def abaqus(s11, s12):
    return f"Node Label,S11,S22,S33,S12,S13,S23\n7,{s11},0,0,{s12},0,0\n"


def test_a_solvers_files_are_superposed_tested_and_kept(files, envelope):
    for name, text in {"a": abaqus(20, 0), "b": abaqus(0, 5), "c": abaqus(10, 10)}.items():
        Path(name).mkdir()
        Path(name, "job.csv").write_text(text)
    stress = '[stress]\nmodel = "unit_cases"\nfile = ["a/job.csv", "b/job.csv", "c/job.csv"]\n'
    stress += 'applied = { "P [kN]" = [10, 0, 5], "V [kN]" = [0, 5, 10] }\nprior_std = 0\n'
    files(study_toml=f'format = 2\n{coupons(400, 20)}{stress}unit = "MPa"', loads_csv=LOADS)
    envelope("fit", "study.toml", "--out", "r")
    assert {found["name"]: found["status"] for found in record()["diagnostics"]}[
        "superposition"
    ] == "passed"
    Path("c/job.csv").write_text(abaqus(30, 10))
    assert "Superposition fails" in envelope("fit", "study.toml", "--out", "r", status=2).stderr
    checked = envelope("check", "r", "loads.csv")
    assert "Warning" not in checked.stderr
    expected = strength(400, 20) / np.array([200, 150 * np.sqrt(3)])
    assert answers(checked)["reserve_factor"].to_numpy() == pytest.approx(expected, rel=1e-4)


def test_a_solvers_file_is_refused_without_the_loads_that_caused_it(fitted):
    with pytest.raises(ValueError, match=r"stress.applied is missing. unit.csv holds Abaqus"):
        fitted(coupons(400, 20) + STRESS, unit_csv=abaqus(20, 0))


def test_skipped_elements_stand_under_the_verdict(files, envelope, reference):
    stress = (
        f"[stress]\nmodel = 'unit_cases'\nfile = '{reference('fe/static_solid_shell_bar.f06')}'\n"
    )
    study = f"format = 2\ncoupons = {{ mean = 4e4, std = 1e3, n = 30 }}\n{stress}applied.F = 1\n"
    files(study_toml=study)
    skip = re.search(r"skip = \[.*\]", envelope("fit", "study.toml", "--out", "r", status=2).stderr)
    files(study_toml=study + skip[0])
    envelope("fit", "study.toml", "--out", "r")
    assert re.search(r"(?s)Not checked.*CROD.*The envelope and its evidence", report())


@pytest.mark.parametrize("measured", ['measured = "Yt"', ""])
def test_a_laminate_gives_the_textbooks_first_ply_failure(fitted, measured):
    mean = 40 if measured else 1
    summary = f"coupons = {{ mean = {mean}, std = {mean / 20}, n = 30 }}\n"
    fit = fitted(f'format = 2\nloads = ["Nxy", "Nx [N/mm]"]\n{summary}{LAMINATE}{measured}')
    found = fit.envelope.check([[0, 1.0]], details=True)
    assert found["reserve_factor"][0] == pytest.approx(7277 * strength(1, 0.05), rel=1e-3)  # Kaw
    assert "90" in found["location"][0]


def test_coupons_that_are_not_the_plys_strength_are_refused(fitted):
    for measured in ("", 'measured = "Xt"'):
        with pytest.raises(ValueError, match=r"stress.measured .* Name the ply's strength"):
            fitted(f'format = 2\nloads = ["Nx"]\n{coupons(40, 2)}{LAMINATE}{measured}')


def test_two_strengths_of_one_table_raise_no_doubt_and_its_check_is_listed_once(fitted):
    strengths = [400, 600] + np.random.default_rng(0).normal(size=(24, 2)) @ [[9, 12], [0, 5]]
    table = pd.DataFrame(strengths, columns=["yield", "ultimate"]).assign(rig=["x", "y"] * 12)
    modes = "".join(
        f'[modes.{name}]\ncoupons = {{ file = "c.csv", column = "{name}", unit = "MPa" }}\n{STRESS}'
        for name in ("yield", "ultimate")
    )
    fit = fitted(f"format = 2\n{modes}", unit_csv=CASES, c_csv=table.to_csv(index=False))
    details = [found.detail for name, found in fit.findings.diagnostics if name == "unused_columns"]
    assert details == ["yield, ultimate: No unused column explains the strengths."]


def compared(key="worst"):
    return np.array([[c["calculated"], c["allowed"]] for c in record()["design_loads"][key]])


@pytest.mark.parametrize("preload", [0, 20])
def test_each_design_load_has_its_factored_stress_and_the_allowed_one(files, envelope, preload):
    study = f"format = 2\nfactor = 1.5\npreload.P = {preload}\n{coupons(400, 20)}{STRESS}{DESIGN}"
    files(study_toml=study, unit_csv=CASES, loads_csv=LOADS)
    envelope("fit", "study.toml", "--out", "r")
    stresses = [1.5 * 150 * np.sqrt(3), 2 * (preload + 1.5 * (100 - preload))]
    assert compared() == pytest.approx(np.c_[stresses, [strength(400, 20)] * 2], rel=1e-4)
    assert re.search(r"Stress \[MPa\] +Allowed \[MPa\]", report())
    assert re.search(r"shear +0 +150 +389.71 +373.34 ", report())
    assert ("ratio is not the reserve factor" in report()) == bool(preload)


@pytest.mark.parametrize(
    "model",
    [
        'model = "python", file = "s.py", function = "stress"',
        'model = "quadratic", file = "runs.csv"',
    ],
)
def test_a_stress_that_is_not_linear_is_calculated_and_not_scaled(files, envelope, model):
    runs = "".join(f"{load},{load**2}\n" for load in range(0, 31, 3))
    files(
        study_toml=f'format = 2\nloads = ["P"]\n{coupons(400, 20)}{DESIGN}'
        f"stress = {{ {model}, prior_std = 0 }}",
        s_py="def stress(loads):\n    return loads[:, 0] ** 2",
        runs_csv=f"P,stress\n{runs}",
        loads_csv="P\n10\n",
    )
    envelope("fit", "study.toml", "--out", "r", "--run-code")
    assert compared()[0] == pytest.approx([100, strength(400, 20)], rel=1e-3)
    assert "Stress [MPa]" in report()


def test_the_stress_is_that_of_the_governing_mode_in_its_own_terms(files, envelope):
    metal = f"[modes.metal]\nfactor = 1.5\n{coupons(400, 20)}{STRESS}"
    skin = f'[modes.skin]\nloads = ["Nx", "Ny"]\n{coupons(40, 2)}'
    skin += LAMINATE.replace("[stress]", "[modes.skin.stress]") + 'measured = "Yt"\nunit = "MPa"'
    cases = CASES.replace("P [kN]", "Nx").replace("V [kN]", "Ny").replace("0,1,0,0", "0,0,0,0")
    loads = "case,Nx,Ny\nalong,100,0\nacross,0,3000\n"
    files(study_toml=f"format = 2\n{DESIGN}{metal}{skin}", unit_csv=cases, loads_csv=loads)
    envelope("fit", "study.toml", "--out", "r")
    for key in ("worst", "by_mode"):
        found = {case["case"]: case for case in record()["design_loads"][key]}
        assert (found["along"]["calculated"], found["along"]["unit"]) == (300, "MPa")
        assert found["along"]["allowed"] == pytest.approx(strength(400, 20), rel=1e-3)
        assert found["across"]["quantity"] == "utilisation"
        assert found["across"]["allowed"] == pytest.approx(strength(40, 2) / 40, rel=1e-3)
    assert "300 MPa" in report()
    assert "(utilisation)" in report()


def test_modes_give_tolerances_at_every_tested_condition_and_say_whose_is_narrower(files, envelope):
    heat = np.repeat([20, 70, 120], 10)
    scatter = np.random.default_rng(0).normal(0, 5, 30)
    hot = pd.DataFrame({"T": heat, "strength [MPa]": 400 - heat + scatter})
    broken = pd.DataFrame({"P [kN]": 900 + scatter, "V [kN]": np.resize([0, 300, 900], 30)})
    modes = "".join(
        f'[modes.{name}]\nconditions = ["T"]\ncoupons.file = "{name}.csv"\n{STRESS}'
        for name in ("hot", "warm")
    )
    files(
        study_toml=f'format = 2\n{modes}[modes.tear]\nfailure_points.file = "broken.csv"',
        unit_csv=CASES,
        hot_csv=hot.to_csv(index=False),
        warm_csv=hot[:20].to_csv(index=False),
        broken_csv=broken.to_csv(index=False),
    )
    envelope("fit", "study.toml", "--out", "r")
    assert {row["conditions"][0] for row in record()["tolerances"]} == {20, 70, 120}
    assert "warm: The evidence covers only T from 20 to 70." in report()


PLACED = """\
    location,x,y,z,load,xx [MPa],yy,zz,xy,yz,zx
    root,0,0,0,P [kN],2,0,0,0,0,0
    root,0,0,0,V [kN],0,0,0,0.2,0,0
    pin 1,90,5,0,P [kN],0.5,0,0,0,0,0
    pin 1,90,5,0,V [kN],0,0,0,1,0,0
"""


@pytest.mark.parametrize("where", ['locations = "PIN *"', "box = [[100, 5, 1], [80, -5, -1]]"])
def test_a_region_has_its_factor_and_a_location_its_place_and_components(files, envelope, where):
    region = f"[stress.regions.lug]\nfactor = 1.15\n{where}"
    stress = '[stress]\nmodel = "unit_cases"\nfile = "unit.csv"\nprior_std = 0\n'
    study = f"format = 3\nfactor = 1.2\n{coupons(400, 20)}{DESIGN}{stress}{region}"
    files(study_toml=study, unit_csv=PLACED, loads_csv="case,P,V\npull,100,0\nboth,40,150\n")
    envelope("fit", "study.toml", "--out", "r")
    stresses = 1.2 * np.array([200, 1.15 * np.sqrt(20**2 + 3 * 150**2)])
    checked = answers(envelope("check", "r", "loads.csv"))
    assert checked["reserve_factor"].to_numpy() == pytest.approx(strength(400, 20) / stresses, 1e-4)
    spot = record()["design_loads"]["governing"]["case"]["spot"]
    assert (spot["coordinates"], spot["region"], spot["region_factor"]) == ([90, 5, 0], "lug", 1.15)
    assert spot["components"] == pytest.approx([24, 0, 0, 180, 0, 0])
    assert re.search(r"pin 1 +both +90 +5 +0 +24 +0 +0 +180 +0 +0 +lug × 1.15", report())


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ('factor = 0.9, locations = "root"', "must be 1 or more"),
        ("factor = 1.2", "needs locations, sets or a box"),
        ('factor = 1.2, locations = ["root", "pim"]', "has 'pim', which is no location"),
        ('factor = 1.2, sets = "LUG"', "has 'LUG', but the sets"),
        ("factor = 1.2, box = [[0, 0, 0], [1, 1, 1]]", "needs the coordinates"),
    ],
)
def test_a_region_that_would_lower_a_stress_or_miss_its_place_is_refused(fitted, region, message):
    stress = STRESS.replace(" }", f", regions.lug = {{ {region} }} }}")
    with pytest.raises(ValueError, match=message):
        fitted(f"format = 3\n{coupons(400, 20)}{stress}", unit_csv=CASES)


def test_the_allowed_stress_is_traced_from_the_median_beside_the_plain_basis(files, envelope):
    values = 400 + 20 * stats.zscore(np.random.default_rng(0).normal(size=30), ddof=1)
    table = pd.DataFrame({"strength [MPa]": values}).to_csv(index=False)
    files(unit_csv=CASES, loads_csv=LOADS, c_csv=table)
    for source in (coupons(400, 20), 'coupons.file = "c.csv"\n'):
        files(study_toml=f"format = 3\nconfidence = 0.95\nfactor = 1.2\n{source}{STRESS}{DESIGN}")
        envelope("fit", "study.toml", "--out", "r")
        governing = record()["design_loads"]["governing"]
        a_basis, b_basis = 400 - 20 * np.array([3.064, 1.777])  # tabled, for n = 30
        assert [basis["value"] for basis in governing["basis"]] == pytest.approx(
            [a_basis, b_basis], abs=0.02
        )
        first, *_, last = governing["steps"]
        assert [first["allowed"], last["allowed"]] == pytest.approx([400, b_basis], abs=0.02)
        assert last["reserve_factor"] == pytest.approx(governing["case"]["reserve_factor"])
    assert "B-basis of 364.45 MPa" in report()
