"""Finding and naming the roles of columns, and checking the columns that have none."""

import numpy as np
import pytest

from envelope.io.tables._dependence import FALSE_ALARMS
from surrogates.base._warnings import collected

pytestmark = pytest.mark.filterwarnings("error")

VALUES = [51.2, 48.3, 53.0, 49.9, 47.5, 52.1, 50.4, 54.8]


def columns(**named):
    return [list(named), *zip(*named.values(), strict=True)]


def failed_checks(reading):
    return {name: f"{d.detail} {d.remedy}" for name, d in reading.diagnostics.items() if d.failed}


def stepped(ids):
    """Each specimen is loaded to 10, 20, ... until it breaks."""
    rows = [
        (own, 10 * (s + 1), s == k % 3 + 1) for k, own in enumerate(ids) for s in range(k % 3 + 2)
    ]
    return [[own, load, "fail" if broke else "pass"] for own, load, broke in rows]


@pytest.mark.parametrize("kind", ["strengths", "failure_points"])
@pytest.mark.parametrize(
    ("name", "broke", "ran_out"),
    [
        ("Status", "Fail", "Pass"),
        ("QC", "NOK", "OK"),
        ("passed", 0, 1),
        ("event", 1, 0),
        ("edge_failure", "yes", "no"),
        ("Tabs", "cracked", "intact"),
        ("Result", "A", "B"),
        ("Zustand", "F", "S"),
        ("note", "", "stopped, no failure"),
        ("Comment", "broke", "still going"),
    ],
)
def test_words_that_may_or_may_not_mark_run_outs_wait_for_an_option(
    read, kind, name, broke, ran_out
):
    marks = [f'"{mark}"' for mark in [broke] * 6 + [ran_out] * 2]
    as_kind = getattr(read(columns(P=VALUES, **{name: marks})), kind)
    with pytest.raises(ValueError, match=f"column '{name}'.*--ignore {name}"):
        as_kind()
    assert as_kind(ignore=[name]).failed.all()
    assert as_kind(outcome=name, survival_label=ran_out).failed.tolist() == [True] * 6 + [False] * 2


def test_specimens_stopped_at_one_load_are_noticed_in_any_language(read):
    table = read(columns(P=[*VALUES, 60, 60, 60], tila=["murtui"] * 8 + ["ehjä"] * 3))
    with pytest.raises(ValueError, match="'ehjä' marks just the specimens at 60"):
        table.strengths()
    reading = table.strengths(outcome="tila", failure_label="murtui")
    assert reading.understood == "8 failures, 3 run-outs (tila = ehjä)."


def test_a_stored_table_is_settled_by_its_recorded_columns_with_a_warning(read):
    table = read(columns(P=VALUES, Status=["Fail"] * 6 + ["Pass"] * 2), recorded=True)
    for outcome, failures in [("Status", 6), (None, 8)]:
        with collected() as held:
            assert table.failure_points(loads=["P"], outcome=outcome).failed.sum() == failures
        assert [warning.diagnostic for warning in held] == ["ambiguous_table"]


@pytest.mark.parametrize(
    "text",
    [
        "Case,P\nx,5\n\nCase,P,Note\na,6,y\nb,7,y\n",
        "P,unit\n5,kN\n6,kips\n",
        "P,qty\n5,3\n6,2\n",
        "Lot,Batch,P\n1,1,6\n1,2,7\n",
    ],
)
def test_a_stored_table_opens_where_a_new_one_is_refused(read, text):
    with pytest.raises(ValueError, match=r"lab\.csv"):
        read(text).failure_points(loads=["P"])
    with collected() as held:
        assert len(read(text, recorded=True).failure_points(loads=["P"]).loads) == 2
    assert {warning.diagnostic for warning in held} == {"ambiguous_table"}


def test_the_loads_settle_a_header_that_asks_no_clear_question_or_it_is_refused(read):
    loads, ones = list(range(10, 130, 10)), [0] * 5 + [1, 0] + [1] * 5
    assert read(columns(P=loads, leak=ones)).samples(outcome="leak").failed.tolist() == ones
    for name in ("dicht", "result"):
        table = read(columns(P=loads, **{name: ones[::-1]}))
        with pytest.raises(ValueError, match=r"lower loads.*--failure-label"):
            table.samples(outcome=name)
        assert table.samples(outcome=name, failure_label=0).failed.sum() == 6
        with pytest.raises(ValueError, match="--failure-label"):
            read(columns(**{name: [1, 1, 1, 0]})).samples(loads=(), outcome=name)


@pytest.mark.parametrize(
    ("name", "ids"), [("Specimen", range(11, 17)), ("ID", "ABCDEF"), ("Koekappale", "ABCDEF")]
)
def test_an_id_that_repeats_is_one_specimen_in_steps(read, name, ids):
    reading = read([[name, "P [kN]", "result"], *stepped(ids)]).samples()
    assert (reading.roles.specimen, list(reading.loads)) == (name, ["P"])
    assert np.bincount(reading.specimen).tolist() == [2, 3, 4, 2, 3, 4]


def test_numbers_that_may_be_ids_or_a_held_load_are_not_guessed_at(read):
    with pytest.raises(ValueError, match="could be a load, or the ID"):
        read([["H", "V", "result"], *stepped(range(1, 7))]).samples()
    held = read([["H", "V", "result"], *stepped(range(0, 60, 10))]).samples()
    assert (list(held.loads), held.specimen) == (["H", "V"], None)


def test_ids_start_afresh_in_each_batch(read):
    rows = [[lot, k, 10 * k + lot, "fail" if k > 2 else "pass"] for lot in (1, 2) for k in range(5)]
    reading = read([["Lot", "Specimen", "P", "result"], *rows]).samples()
    assert reading.specimen is None
    assert reading.understood == "4 failures (result = fail), 6 survivals; 2 batches (Lot)."


def test_an_id_that_repeats_but_cannot_be_steps_is_refused(read):
    table = read("Specimen,P,result\n1,10,fail\n2,10,pass\n1,20,pass\n2,20,fail\n")
    with pytest.raises(ValueError, match=r"row 4, column 'Specimen'.*--ignore Specimen"):
        table.samples()
    with pytest.raises(ValueError, match="this specimen has several rows"):
        read("ID,P,result\n1,10,intact\n1,20,broke\n2,25,broke\n").failure_points()


@pytest.mark.parametrize(
    ("name", "law"),
    [("Failure index", lambda u: u), ("RF", lambda u: 1 / u), ("kennzahl", lambda u: 1 - u)],
)
def test_a_margin_is_neither_an_id_nor_a_load(read, name, law):
    loads = np.linspace(20, 80, 14)
    results = np.where(loads > 50, "fail", "pass")
    table = read(columns(P=loads, **{name: law(loads / 50)}, result=results))
    reading = table.samples()
    assert list(reading.loads) == ["P"]
    assert "--margin" in failed_checks(reading)["margin_column"]
    with pytest.raises(ValueError, match="--margin"):
        table.without(["result"]).samples()


def test_margins_may_be_infinite_or_collapsed(read):
    table = read("P,FI,result\n1,0.5,pass\n9,inf,fail\n8,Collapse,fail\n7,,fail\n6,-Inf,pass\n")
    found = table.margins(margin=["FI"]).margins["FI"]
    np.testing.assert_array_equal(found, [0.5, np.inf, np.nan, np.nan, -np.inf])
    with pytest.raises(ValueError, match="row 3, column 'FI': the cell is empty"):
        read("P,FI\n1,0.5\n2,\n").margins(margin=["FI"])


@pytest.mark.parametrize(
    ("text", "roles"),
    [
        (
            "P,Lot,Env,result\n1,a,x,pass\n5,b,x,fail\n2,a,x,pass\n3,b,y,pass\n6,a,y,fail\n7,b,y,fail",
            {},
        ),
        ("P,n,passed\n1,5,5\n2,5,1\n", {}),
        ("P,fails,survivors\n1,0,5\n2,4,1\n", {}),
        ("P,result,Stk\n1,pass,4\n2,fail,3\n3,fail,0\n", {"count": "Stk"}),
    ],
)
def test_the_roles_that_a_study_records_give_the_same_reading(read, text, roles):
    first = read(text).samples(**roles)
    again = read(text).samples(**first.roles.given())
    assert (again.understood, again.used) == (first.understood, first.used)
    assert again.inputs.equals(first.inputs)


@pytest.mark.parametrize("failed", ["failed [%]", "pct_failed"])
def test_a_share_that_failed_is_of_those_tested(read, failed):
    table = read(f"P,tested,{failed}\n1,20,5\n2,20,15\n")
    assert table.samples(failed=failed).weight.tolist() == [1, 19, 3, 17]
    with pytest.raises(ValueError, match="no whole number"):
        read(f"P,tested,{failed}\n1,4,10\n").samples(failed=failed)


@pytest.mark.parametrize(
    ("extra", "names"),
    [("fibre", ["7, fibre Z1", "7, fibre Z2"]), ("x", ["7, point 1", "7, point 2"])],
)
def test_each_row_of_an_element_is_a_location(read, extra, names):
    cells = ["Z1", "Z2"] * 2 if extra == "fibre" else [0] * 4
    table = read(columns(element=[7] * 4, load=list("PPQQ"), xx=[1, 2, 3, 4], **{extra: cells}))
    with collected() as held:
        assert table.locations("load", ["xx"])[0] == names * 2
    assert len(held) == (extra == "x")


def irrelevant(rng, n):
    made = {f"t{k}": rng.choice(list("uvwxyz"[: k + 2]), n) for k in range(4)}
    made |= {"x1": rng.normal(size=n), "x2": rng.lognormal(size=n), "x3": rng.integers(0, 4, n)}
    rare = np.where(rng.random(n) < 0.1, "scratch", "")
    return made | {"rare": rare, "rig": rng.choice(["R1", "R2"], n), "day": rng.integers(1, 9, n)}


def generated(read, rng, kind, effect=0.0):
    n = 30 if kind == "strengths" else 120
    extra = irrelevant(rng, n)
    strength = 50 * rng.weibull(20, n) * (1 - effect * (extra["t0"] == "u"))
    if kind == "strengths":
        return read(columns(P=strength, lot=np.arange(n) % 3, **extra)).strengths(column="P")
    loads = rng.uniform(-60, 60, (2, n))
    results = np.where(np.hypot(*loads) > strength, "fail", "pass")
    return read(columns(P=loads[0], Q=loads[1], result=results, **extra)).samples(loads=["P", "Q"])


@pytest.mark.parametrize(("kind", "effect"), [("strengths", 0.15), ("samples", 0.4)])
def test_a_column_that_explains_the_result_is_named_among_ten(read, kind, effect):
    found = failed_checks(generated(read, np.random.default_rng(0), kind, effect))
    assert "'t0' is not used, but explains" in found["unused_columns"]
    assert "--conditions t0" in found["unused_columns"]


def test_ten_irrelevant_columns_seldom_raise_an_alarm(read):
    checks = [generated(read, np.random.default_rng(seed), "strengths") for seed in range(30)]
    chances = [reading.diagnostics["unused_columns"].p_value for reading in checks]
    assert np.mean(np.less_equal(chances, FALSE_ALARMS)) <= 0.05
    assert 0.35 < np.mean(chances) < 0.65


def test_groups_that_show_only_in_the_ids_are_named(read):
    ids = [f"{stem}-{k}" for stem in ("RTD", "ETW") for k in range(8)]
    reading = read(columns(ID=ids, P=VALUES + [value - 20 for value in VALUES])).strengths()
    assert "the start of the IDs in 'ID'" in failed_checks(reading)["unused_columns"]


def test_a_row_that_the_laboratory_rejected_is_named(read):
    reading = read(columns(P=VALUES, Valid=["yes"] * 7 + ["no"])).strengths()
    assert "row 9, column 'Valid'" in failed_checks(reading)["rejected_rows"]


@pytest.mark.parametrize(
    "extra",
    [
        {"ID": [f"{stem}-{k}" for stem in ("AB", "SD") for k in range(4)]},
        {"Number": [1, 2, 3, 4] * 2, "lot": list("aaaabbbb")},
        {"Operator": ["KN"] * 8},
        {"level": ["max", "min"] * 4},
        {"Operator": ["Kim"] * 7 + ["Lee"]},
        {"ID": range(1, 9), "Note": [""] * 7 + ["average"]},
    ],
)
def test_an_ordinary_column_is_no_reason_to_refuse_or_drop_a_row(read, extra):
    values = [98, 102, 99, 101, 100, 97, 103, 100]
    reading = read(columns(**extra, **{"P [MPa]": values})).strengths()
    assert reading.loads["P"].tolist() == values


@pytest.mark.parametrize("name", ["Charge", "Sa", "RF"])
def test_a_load_is_not_lost_to_its_name_or_its_size(read, name):
    loads = np.linspace(0.3, 1.7, 14)
    table = read(columns(**{name: loads}, failed=1 * (loads > 1)))
    assert list(table.samples().loads) == [name]


def test_a_group_is_one_however_its_name_is_typed(read):
    lots = ["Süd", "Su\u0308d", "SÜD", "Süd.", "a", "a", "A", "A"]
    assert read(columns(P=VALUES, lot=lots)).strengths().batch.tolist() == ["Süd"] * 4 + lots[4:]


def test_a_load_that_was_left_out_is_named(read):
    rng = np.random.default_rng(0)
    axial, shear = rng.uniform(0, 60, (2, 100))
    table = read(columns(P=axial, shear_load=shear, failed=np.hypot(axial, shear) > 50))
    assert "'shear_load' is not used" in failed_checks(table.samples(loads=["P"]))["unused_columns"]


@pytest.mark.parametrize(
    ("written", "filler"), [([0], ""), ([0], "〃"), ([0, 5], ""), ([4], ""), ([9], "")]
)
@pytest.mark.parametrize(("name", "levels"), [("Temp", (-65, 75, 250)), ("Cure", "ABC")])
def test_an_unused_column_is_tested_if_it_is_written_once_a_block(
    read, name, levels, written, filler
):
    cells = [level if row in written else filler for level in levels for row in range(10)]
    values = np.random.default_rng(0).normal(np.repeat([16, 14, 11], 10), 0.4).round(2)
    reading = read(columns(SBS=values, **{name: cells})).strengths(column="SBS")
    assert f"'{name}' is not used, but explains" in failed_checks(reading)["unused_columns"]


@pytest.mark.parametrize(("label", "figure"), [("Max", max), ("Minimum", min)])
def test_a_closing_extreme_is_left_out_only_if_it_is_true(read, label, figure):
    second = [value / 100 for value in VALUES[::-1]]
    runs = columns(LC=range(1010, 1090, 10), P=range(3, 27, 3), a=VALUES, b=second)
    assert len(read([*runs, [label, "", figure(VALUES), figure(second)]])) == len(VALUES)
    with pytest.raises(ValueError, match="looks like a summary"):
        read([*runs, [label, figure(range(3, 27, 3)), figure(VALUES), 0.9]])
