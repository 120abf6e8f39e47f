import re
import tomllib
import warnings
from contextlib import suppress
from copy import deepcopy
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from envelope.study.routes._inputs import Inputs
from envelope.study.schema._toml import Section, read_toml
from envelope.study.whole._fitting import fit_study
from envelope.study.whole._format import (
    SECTIONS,
    TOP,
    as_stored,
    checked_study,
    study_text,
    study_with_options,
)

SAMPLES = '[samples]\nfile = "a.csv"\n'
POINTS = '[failure_points]\nfile = "a.csv"\n'
COUPONS = "[coupons]\nmean = 5\nstd = 1\nn = 9\n"
STRESS = '[stress]\nmodel = "unit_cases"\nfile = "u.csv"\n'
TESTS = '[element_tests]\nfile = "t.csv"\nmeasured_stress = "m"\n'
PART = '[part_tests]\nfile = "p.csv"\n'
MODE = '[modes.a]\nsamples.file = "a.csv"\n'


def parse(text):
    return checked_study(Section(tomllib.loads(text), Path("study.toml")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("confidense = 0.95\n" + SAMPLES, "Did you mean 'confidence'"),
        ('[sample]\nfile = "a.csv"', "Did you mean 'samples'"),
        (SAMPLES + 'outcom = "y"', "samples.outcom .* Did you mean 'outcome'"),
        (SAMPLES + 'link = "probitt"', "Did you mean 'probit'"),
        (SAMPLES + "pf = 0.001", "samples.pf belongs at the top"),
        ("format = 4\nnew_key = 1\n" + SAMPLES, "format is 4.*Upgrade"),
        ("pf = 10\n" + SAMPLES, "pf must be .* between 0 and 1"),
        ("pf = 0.1", "exactly one of .* it has none"),
        (SAMPLES + POINTS, r"it has \[samples\] and \[failure_points\]"),
        ("[samples]", "samples.file is missing"),
        (SAMPLES + 'tested = "n"', "samples.failed is missing"),
        (SAMPLES + STRESS, "stress does not go with"),
        (POINTS + STRESS, "strength is missing"),
        (POINTS + "strength = 3", "strength does not go with"),
        (POINTS + "strength = 3\n" + STRESS + "prior_std = 0.1", "prior_std does not go with"),
        (COUPONS, "stress is missing"),
        (COUPONS + 'file = "c.csv"\n' + STRESS, "mean does not go with a file"),
        (COUPONS + 'distribution = "weibull"\n' + STRESS, "must be normal for a summary"),
        (COUPONS + STRESS + 'column = "s"', "column does not go with"),
        (COUPONS + STRESS + "prior_std = 10", "10% is 0.1"),
        (COUPONS + STRESS.replace("unit_cases", "python") + 'function = "f"', "loads is missing"),
        (COUPONS + STRESS + TESTS, "calculated_stress is missing"),
        (COUPONS + STRESS + TESTS + 'calculated_failure_load = "c"', "measured_failure_load is"),
        (COUPONS + STRESS + "prior_std = 0\n" + TESTS, "nothing to find"),
        ('scope = "envelope"\n' + SAMPLES, "scope is not known in format 1. Put format = 2"),
        (POINTS + 'held = ["N"]', "failure_points.held is not known in format 1"),
        (MODE, "modes is not known in format 1"),
        ('format = 2\nscope = "envelope"\n' + SAMPLES, "confidence is missing"),
        (f'format = 2\n{SAMPLES}link = "logit"\ndistribution = "normal"', "does not go with link"),
        (f"format = 2\n{SAMPLES}{MODE}", r"samples does not go with \[modes\]"),
        (f"format = 2\n{MODE}pf = 0.01", "modes.a.pf belongs at the top"),
        (f"format = 2\n{MODE}samples.factor = 2", r"factor belongs under \[modes.a\]"),
        (f"format = 2\n{MODE}[modes.b]\nfactor = 2", r"\[modes.b\] needs exactly one"),
        ("format = 2\n[modes]", "modes is empty"),
        (f'format = 2\n{COUPONS}{STRESS}skip = "CROD"', "stress.applied is missing"),
        (
            f"format = 2\n{COUPONS}{STRESS}applied = {{ P = [1, 0], V = [1] }}",
            "a list of 2 numbers",
        ),
        (f"format = 2\n{SAMPLES}{PART}", "part_tests is not known in format 2"),
        (f"format = 3\n{SAMPLES}{COUPONS}", r"it has \[samples\] and \[coupons\]"),
        (f"format = 3\n{MODE}factor = 1.5\n{PART}", "factor would be undone"),
        (f'format = 3\nsymmetry = "P"\n{COUPONS}{STRESS}', "symmetry does not go with"),
        (f"format = 2\n{COUPONS}{STRESS}angles = [0]", "angles does not go with"),
    ],
)
def test_a_faulty_study_is_refused_by_key(text, message):
    with pytest.raises(ValueError, match=f"^study.toml: .*{message}"):
        parse(text)


def test_the_defaults_of_format_1_do_not_change():
    assert parse(COUPONS + STRESS + TESTS + 'calculated_stress = "c"').values == {
        "format": 1,
        "pf": 0.1,
        "seed": 0,
        "coupons": {"mean": 5, "std": 1, "n": 9, "distribution": "normal"},
        "stress": {
            "model": "unit_cases",
            "file": "u.csv",
            "criterion": "von_mises",
            "prior_std": 0.1,
        },
        "element_tests": {
            "file": "t.csv",
            "measured_stress": "m",
            "calculated_stress": "c",
            "noise": 0,
        },
    }
    assert parse(SAMPLES).values["samples"]["link"] == "probit"


@given(st.text(), st.lists(st.text(), min_size=1, max_size=3), st.floats(-1e300, 1e300))
def test_a_written_study_reads_back_the_same(title, loads, preload):
    values = parse(SAMPLES).values
    values |= {"title": title, "loads": loads, "preload": dict.fromkeys(loads, preload)}
    assert parse(study_text(values)).values == values


def test_format_2_takes_the_lowest_bound_unless_told_otherwise():
    for section, text in {"samples": SAMPLES, "failure_points": POINTS}.items():
        assert parse(f"format = 2\n{text}").values[section]["distribution"] == "auto"


@pytest.mark.parametrize(
    ("text", "kept"),
    [(SAMPLES, {"link": "probit"}), (POINTS, {"distribution": "lognormal"})],
)
def test_an_option_of_format_2_leaves_an_old_study_its_distribution(tmp_path, text, kept):
    (path := tmp_path / "study.toml").write_text(text)

    def stored(**options):
        written = study_text(as_stored(study_with_options(path, options)).values)
        values = parse(written).values
        return values["format"], values.get("samples") or values["failure_points"], written

    assert stored(pf=0.01)[0] == 1
    assert "distribution" not in stored(pf=0.01)[2]
    assert stored(scope="envelope", confidence=0.9)[:2] == (2, {"file": "a.csv", **kept})
    assert stored(distribution="weibull")[:2] == (2, {"file": "a.csv", "distribution": "weibull"})


@given(st.text(min_size=1).filter(lambda name: name.strip() and name.isprintable()))
def test_a_mode_of_any_name_is_written_and_read_back(name):
    values = parse(f'format = 2\nloads = ["P"]\n{MODE}').values
    values["modes"][name] = values["modes"].pop("a")
    assert parse(study_text(values)).values == values
    assert values["modes"][name]["loads"] == ["P"]


def test_every_key_is_documented():
    page = (Path(__file__).parents[4] / "docs" / "study-files.md").read_text("utf-8")
    quoted = set(re.findall(r"`\[?(\w+)\]?`", page))
    assert {*TOP, *SECTIONS, *(key for form in SECTIONS.values() for key in form.keys)} <= quoted


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "a.csv").write_text("P,result\n95,broke\n98,broke\n100,broke\n102,run-out\n")
    (folder / "u.csv").write_text("load,xx,yy,zz,xy,yz,zx\nP,1,0,0,0,0,0\n")
    (folder / "t.csv").write_text("P,m,c\n2,1.9,2\n")
    return folder


VALID = [SAMPLES, POINTS, COUPONS + STRESS + TESTS + 'calculated_stress = "c"']
WORDS = ["a.csv", "u.csv", "t.csv", "P", "m", "result", "python", "quadratic", "comma", "", ".."]
VALUES = st.recursive(
    st.sampled_from([*WORDS, 0, 1, 2, 0.5, 1e-300, 1e300, 10**400, "x" * 5000, "\x00"])
    | st.booleans()
    | st.floats()
    | st.dates()
    | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(WORDS), inner),
    max_leaves=3,
)


@settings(max_examples=150)
@given(st.sampled_from(VALID), st.data())
def test_any_values_give_a_fit_or_our_own_error(tables, text, data):
    values = tomllib.loads(text)
    for _ in range(data.draw(st.integers(1, 2))):
        name = data.draw(st.sampled_from(["", *(n for n in SECTIONS if n in tomllib.loads(text))]))
        keys, table = (SECTIONS[name].keys, values[name]) if name else ([*TOP, *SECTIONS], values)
        if isinstance(table, dict):
            table[data.draw(st.sampled_from(list(keys)))] = data.draw(VALUES)
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        study = checked_study(Section(deepcopy(values), tables / "study.toml"))
        fit = fit_study(Inputs(study, run_code=False))
        assert fit.envelope.reserve_factor([[1.0]]) >= 0


@settings(max_examples=150)
@given(st.sampled_from(VALID), st.integers(0, 200), st.integers(0, 6), st.binary(max_size=4))
def test_any_damage_to_the_text_gives_a_study_or_names_the_file(tables, text, at, cut, junk):
    path, data = tables / "damaged.toml", text.encode()
    path.write_bytes(data[: at % len(data)] + junk + data[at % len(data) + cut :])
    with warnings.catch_warnings(action="ignore"):
        try:
            outcome = checked_study(read_toml(path)).file
        except ValueError as error:
            outcome = error
    assert str(outcome).startswith(str(path))


def test_a_stress_at_the_top_serves_the_modes_with_coupons_that_have_none():
    stress = '[stress]\nmodel = "unit_cases"\nfile = "unit.csv"\n'
    coupons = "[modes.a.coupons]\nmean = 300\nstd = 9\nn = 30\n"
    own = stress.replace("[stress]", "[modes.a.stress]")
    shared, spelt_out = (parse(f"format = 2\n{coupons}{text}").values for text in (stress, own))
    assert shared == spelt_out
    with pytest.raises(ValueError, match="no stress of its own"):
        parse(f"format = 2\n{coupons}{own}{stress}")
