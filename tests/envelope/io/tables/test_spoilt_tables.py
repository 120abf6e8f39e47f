"""Whatever is added to a clean table, the result is the clean one or a refusal."""

import numpy as np
import pytest

from surrogates.base._warnings import collected

TRIES = 30
IDS = ["S-{:02}", "{}", "C{}", "A1-{}", "10{:02}", "Prov {}"]
LABELS = {
    "mean": ["Mean", "Avg.", "Moyenne", "Ø", "x̄", "平均", "Keskiarvo", "Batch average", ""],
    "std": ["SD", "s", "Std. Dev.", "Écart-type", "Hajonta", "σ", ""],
    "min": ["Min", "Lowest", "Kleinstwert", "Pienin"],
    "max": ["Maximum", "Highest", "Suurin"],
    "median": ["Median", "Mediaani"],
    "sum": ["Total", "Yhteensä", "Σ"],
}
MARKS = ["({})", "[{}]", "{}*", ">{}", "±{}", "~{}", "{} N/mm2", "ca. {}", "{} (grip)", "P={}"]


def clean(rng):
    count, form = rng.integers(6, 25), rng.choice(IDS)
    values = rng.normal(1, 0.05, count) * 10 ** rng.uniform(1, 3.5)
    rows = [[form.format(k + 1), f"{value:.2f}"] for k, value in enumerate(values)]
    return [[rng.choice(["Specimen", "No.", "Koe"]), rng.choice(["Strength [MPa]", "Fmax"])], *rows]


def add_summaries(rng, rows):
    at = rng.choice([len(rows), rng.integers(5, len(rows) + 1)])
    values = np.array([float(row[1]) for row in rows[1:at]])
    added = [[]] * rng.integers(2)
    for kind in rng.choice(list(LABELS), rng.integers(1, 4), replace=False):
        value = values.std(ddof=1) if kind == "std" else getattr(np, kind)(values)
        added.append([rng.choice(LABELS[kind]), f"{value:.{rng.integers(1, 4)}f}"])
    return rows[:at] + added + rows[at:]


def stack(rng, rows):
    at = rng.integers(2, len(rows) - 1)
    header = [rows[0], ["Probe", "Last"], rows[0][::-1]][kind := rng.integers(3)]
    tables = [rows[:at], [header] + [row[:: -1 if kind == 2 else 1] for row in rows[at:]]]
    wider = rng.integers(2)
    tables[wider] = [[*row, "x" if k else "Note"] for k, row in enumerate(tables[wider])]
    return tables[0] + [[]] * rng.integers(3) + [["Second series"]] * rng.integers(2) + tables[1]


def mark(rng, rows):
    form = rng.choice(MARKS)
    for k in [[1], [len(rows) - 1], range(1, len(rows))][rng.integers(3)]:
        rows[k][1] = form.format(rows[k][1])
    return rows


def add_columns(rng, rows):
    extras = {
        "Operator": ["Kim", "Lee"],
        "Date": ["2024-03-01", "04.03.2024"],
        "Started": ["09:30", "14:05:10"],
        "Remark": ["", "", "average quality", "max grip pressure"],
        "Rig": ["R-1", "R-2"],
        "Unit": [rows[0][1][-4:-1] if "[" in rows[0][1] else "kN"],
    }
    for name in rng.choice(list(extras), rng.integers(1, 4), replace=False):
        first = len(rows[0])
        for k, row in enumerate(rows):
            if len(row) == first:
                row.append(rng.choice(extras[name]) if k else name)
    return rows


def add_titles(rng, rows):
    titles = [["Tensile tests"], ["Temperature:", "23"], ["Speed", "2", "mm/min"], ["# rig 2"], []]
    return [titles[k] for k in rng.choice(len(titles), rng.integers(1, 4))] + rows


def outcome(read, rng, changes, **options):
    rows = clean(rng)
    expected = sorted(float(row[1]) for row in rows[1:])
    for change in changes:
        rows = change(rng, rows)
    try:
        with collected():
            found = read(rows, **options).strengths().loads.iloc[:, 0]
    except ValueError as error:
        assert "lab.csv" in str(error)  # noqa: PT017
        return "refused"
    assert sorted(found) == expected, rows
    return "right"


@pytest.mark.parametrize(
    ("changes", "least_right"),
    [
        ([add_columns, add_titles], 1.0),
        ([add_summaries], 0.3),
        ([add_summaries, add_columns, add_titles], 0.3),
        ([stack], 0.0),
        ([stack, add_titles], 0.0),
        ([mark], 0.0),
        ([mark, add_columns, add_titles], 0.0),
    ],
    ids=lambda value: "+".join(f.__name__ for f in value) if isinstance(value, list) else "",
)
def test_a_changed_table_gives_the_clean_values_or_is_refused(read, changes, least_right):
    outcomes = [outcome(read, np.random.default_rng(seed), changes) for seed in range(TRIES)]
    assert outcomes.count("right") >= least_right * TRIES


def test_stacked_load_cases_are_all_read_or_refused(read):
    for seed in range(TRIES):
        outcome(read, np.random.default_rng(seed), [stack, add_titles], cases=True)


@pytest.mark.parametrize(
    "form", [*MARKS, "{}±0.1", "{} kN/m2", "<{} mm", "$ {}", "{}†", "{} x 10^3", "F({})"]
)
def test_a_load_that_is_marked_throughout_is_refused_and_never_left_out(read, form):
    rows = [[k + 0.5, form.format(2.98 + k), "fail" if k > 2 else "pass"] for k in range(6)]
    with pytest.raises(ValueError, match="row 2, column 'Q'"):
        read([["P", "Q", "result"], *rows]).samples()


@pytest.mark.parametrize("form", IDS)
@pytest.mark.parametrize("at", [5, 6])
def test_a_specimen_that_equals_the_mean_stays_a_specimen(read, form, at):
    values = [96, 104, 99, 101, 100, 100, 100][: at + 1]
    rows = [[form.format(k + 1), value] for k, value in enumerate(values)]
    assert read([["Specimen", "P"], *rows]).strengths().loads["P"].tolist() == values
    assert read([["P"], *([value] for value in values)]).numbers("P").tolist() == values


@pytest.mark.parametrize("between", ["Hot wet,", "Specimen,P [ksi]"])
def test_what_opens_another_group_is_not_skipped_with_the_mean_before_it(read, between):
    text = f"Specimen,P [MPa]\nS1,98\nS2,103\nS3,99\nMean,100\n\n{between}\nS4,14\nS5,15\nS6,13"
    with pytest.raises(ValueError, match="row 7"):
        read(text).strengths()


STRENGTHS = [540.8, 448.9, 508.4, 488.6, 490.9, 495.7, 459.6, 495.4]  # their mean is 491.04


@pytest.mark.parametrize(
    ("label", "row", "at"),
    [
        ("S-{k}", "5% fractile,452.3", 8),
        ("S-{k}", "Requirement,420", 4),
        ("S-{k}", "Nominal,500", 4),
        ("S-{k}", "Class 8.8,475", 8),
        ("A1-{k}", "A1,491.0", 8),
        ("S-{k}", "Mittel,491.0", 0),
        ("{letter}", "Keskiarvo,491.0", 8),
        ("{letter}", "Hajonta,28.25", 8),
        ("", "gemiddeld,491.0", 8),
        ("{letter}{letter}", "first,slipped", 0),
    ],
)
def test_a_row_that_may_be_no_specimen_is_refused_wherever_it_stands(read, label, row, at):
    rows = [f"{label.format(k=k, letter=chr(65 + k))},{v}" for k, v in enumerate(STRENGTHS)]
    with pytest.raises(ValueError, match=f"row {at + 2}"):
        read("\n".join(["Name,UTS", *rows[:at], row, *rows[at:]])).strengths()


@pytest.mark.parametrize(("label", "warns"), [("S-3b", False), ("Spare", True), ("Retest 1", True)])
def test_a_specimen_with_an_odd_id_is_read_and_counts_towards_the_mean(read, label, warns):
    rows = [[label if k == 3 else f"S-{k}", value] for k, value in enumerate(STRENGTHS)]
    with collected() as held:
        assert read([["Name", "UTS"], *rows]).numbers("UTS").tolist() == STRENGTHS
    assert [warning.diagnostic for warning in held] == ["odd_row"] * warns
    if not warns:
        closed = read([["Name", "UTS"], *rows, ["Keskiarvo", 491.0]])
        assert closed.numbers("UTS").tolist() == STRENGTHS


@pytest.mark.parametrize("label", ["Panel {}", "P{}", "P{}-M"])
def test_means_of_groups_are_noticed_in_whole_numbers(read, label):
    rows = [["Coupon", "P"]]
    for panel, values in enumerate([[48, 53, 50, 45], [51, 56, 54, 47], [44, 52, 49, 43]], 1):
        rows += [[f"P{panel}-{k}", value] for k, value in enumerate(values, 1)]
        rows.append([label.format(panel), sum(values) // 4])
    with pytest.raises(ValueError, match="row 6"):
        read(rows)


@pytest.mark.parametrize(
    ("row", "remedy"),
    [
        ("Loads in MN,", "first convert them"),
        ("-,kip", "first convert them"),
        ("C2,62.8*", "write run-out in a new column"),
    ],
)
def test_a_remedy_keeps_what_a_heading_or_a_mark_says(read, row, remedy):
    with pytest.raises(ValueError, match=remedy):
        read(f"Case,P [kN]\nC1,10.5\n{row}\nC3,12.5\nC4,9.5", cases=True).numbers("P")
