"""Each fault is named, and each option that the message offers gives the right answer."""

import io
import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

from envelope.io.tables._table import read_table
from surrogates.base._warnings import collected

FIXTURES = Path(__file__).parents[3] / "fixtures"
VALUES = [540.8, 448.9, 508.4, 488.6, 490.9, 495.7, 459.6, 495.4]
ROWS = "".join(f"S{k},{value}\n" for k, value in enumerate(VALUES, 1))
FLAG = r"""--[a-z-]+(?: (?:"[^"]+"|(?!(?:and|or|with|to|if|in|for)\b)[\w#-]+(?:[,.][\w-]+)*))?"""


@pytest.fixture(autouse=True)
def cases(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FIXTURES / "cases", tmp_path, dirs_exist_ok=True)


def offered(message):
    """Return the options that a message spells out."""
    return re.findall(FLAG, message)


def b_basis(values):
    n = len(values)
    factor = stats.nct.ppf(0.95, n - 1, stats.norm.ppf(0.9) * np.sqrt(n)) / np.sqrt(n)
    return np.mean(values) - factor * np.std(values, ddof=1)


def basis(envelope, line):
    result = envelope(f"basis {line} --method normal --json")
    return json.loads(result.stdout)["value"], result.stderr


def failed(reading):
    return {name: f"{d.detail} {d.remedy}" for name, d in reading.diagnostics.items() if d.failed}


def workbook(rows, number_format):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for row in book.active.iter_rows(min_row=2, min_col=2):
        row[0].number_format = number_format
    book.save("lab.xlsx")
    return read_table("lab.xlsx")


@pytest.mark.parametrize(
    ("text", "remedies"),
    [
        (
            f"Report\nS0,500.1,x\n\nnotes\n\nID,UTS,Note\n-----,-----,-----\n{ROWS}",
            {"--header-row 6": VALUES},
        ),
        (
            f"ID,UTS\n{ROWS}Spare,471.3\n",
            {"--data-rows 2-9": VALUES, "--data-rows 2-10": [*VALUES, 471.3]},
        ),
        (
            f"ID,UTS\n{ROWS}Required,450\nMean,491.0\n",
            {"--data-rows 2-9": VALUES, "--data-rows 2-10": [*VALUES, 450]},
        ),
        (
            "Specimen,"
            + ",".join("ABCDEFGH")
            + f"\nt (mm){',2.5' * 8}\nUTS (MPa),{str(VALUES)[1:-1]}",
            {"--transposed": VALUES},
        ),
    ],
)
def test_each_layout_that_a_refusal_offers_is_read_so(envelope, text, remedies):
    Path("lab.csv").write_text(text)
    assert set(remedies) <= set(offered(envelope("basis lab.csv", 2).stderr))
    for remedy, values in remedies.items():
        assert basis(envelope, f"lab.csv {remedy}")[0] == pytest.approx(b_basis(values))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"ID,UTS\nA,1\nB,2\n\nID,UTS\n{ROWS}\nID,UTS\nC,3\n", {"data_rows": "6-13"}),
        (f'ID,UTS\n{ROWS}end,of,the,"file\n', {"data_rows": "2-9"}),
        ("ID,UTS,Strain\n" + ROWS.replace("\n", ",0.5\n"), {"data_rows": "2-9"}),
        ("1,2\n" * 900 + f"ID,UTS\n{ROWS}", {"header_row": 901}),
        ("ID,UTS\n" + "x,1\n" * 900 + ROWS, {"data_rows": "902-"}),
        (f"ID,UTS\nFormula,P/A\n,MPa\n{ROWS}", {"header_row": 1, "data_rows": "4-11"}),
        (f"ID,UTS\n{ROWS}".replace("S4", "X,lost\nS4"), {"data_rows": "2-4, 6-"}),
        (f"Step 1 of 2\nID   UTS\n{ROWS}CPU 3 s".replace(",", "  "), {"data_rows": "3:10"}),
        (
            f"Lap shear\nID;{';'.join('ABCDEFGH')}\nUTS;{';'.join(map(str, VALUES))}",
            {"transposed": True},
        ),
        (
            f"ID,{','.join('ABCDEFGH')},z\nUTS,{str(VALUES)[1:-1]},9",
            {"transposed": True, "data_rows": "2-9"},
        ),
    ],
)
def test_a_named_layout_overrides_every_guess(read, text, options):
    with collected() as held:
        table = read(text, **options)
        assert table.numbers("UTS").tolist() == VALUES
    assert not held
    assert table.units["UTS"] == ("MPa" if "MPa" in text else None)


def test_a_named_header_may_be_numbers_or_repeat_a_name(read):
    assert read("ID,20,80\na,5,6\nb,7,8\n", header_row=1).numbers("80").tolist() == [6, 8]
    with pytest.raises(ValueError, match="add --header-row to have it called 'P 2'"):
        read("P,P,Q\n1,2,3\n")
    with pytest.raises(ValueError, match="side by side"):
        read("P,Q,,P,Q\n1,2,,3,4\n")
    assert read("P,P,Q\n1,2,3\n", header_row=1).numbers("P 2") == 2
    assert read("1,2\n3,4\n", data_rows="1-").numbers("column 2").tolist() == [2, 4]


def test_named_rows_are_all_read_but_a_plain_mean_among_them_is_named(read):
    with collected() as held:
        assert len(read(f"ID,UTS\n{ROWS}Mean,491.0\n", data_rows="2-")) == 9
    assert offered(str(held[0])) == ["--data-rows 2-9"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data_rows": "9-2"}, "rising rows"),
        ({"data_rows": "2-5,4"}, "rising rows"),
        ({"data_rows": "all"}, "rising rows"),
        ({"header_row": 3, "data_rows": "2-5"}, "below row 3"),
        ({"header_row": 50}, "row 50 is blank, or lies beyond the end"),
        ({"data_rows": "50-"}, "row 50 is blank|no rows of data"),
    ],
)
def test_a_layout_that_cannot_be_is_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(f"ID,UTS\n{ROWS}", **options)


def test_a_result_folder_remembers_the_layout(envelope):
    Path("lab.csv").write_text(f"n,9\n\nID,{','.join('ABCDEFGH')},Spare\nP,{str(VALUES)[1:-1]},9")
    layout = "--transposed --header-row 1 --data-rows 2-9"
    envelope(
        f"fit lab.csv --failure-points --distribution normal --confidence 0.95 {layout} --out r"
    )
    stored = tomllib.loads(Path("r/study.toml").read_text())["failure_points"]
    assert (stored["header_row"], stored["data_rows"], stored["transposed"]) == (1, "2-9", True)
    Path("cases.csv").write_text("Case,Mean,b\nP,100,200\n")
    result = envelope("check r cases.csv --transposed --data-rows 2")
    factors = pd.read_csv(io.StringIO(result.stdout))["reserve_factor"]
    assert factors.tolist() == pytest.approx([b_basis(VALUES) / 100], rel=0.02)
    assert "changed" not in result.stderr


def test_each_file_of_an_equivalency_has_a_layout_of_its_own(envelope):
    Path("old.csv").write_text(f"ID,UTS\n{ROWS}")
    Path("new.csv").write_text(f"ID,UTS\n{ROWS}Limit,400\n")
    assert "--sample-data-rows" in envelope("equivalency old.csv new.csv", 2).stderr
    said = envelope("equivalency old.csv new.csv --sample-data-rows 2-7").stderr
    assert re.findall(r"Read (\d+) row", said) == ["8", "6"]


def test_specimens_across_a_sheet_are_never_pooled_with_their_widths(envelope):
    for options in ("", "--batch-columns", "--column Strength"):
        message = envelope(f"basis specimens-across.xlsx {options}", 2).stderr
        assert offered(message)[0] == "--transposed"
        assert "--batch-columns" not in message
    strengths = [60.5, 60.6, 63.4, 61.7, 61, 64.1, 59.9, 60.2, 57.4]
    value, said = basis(envelope, "specimens-across.xlsx --transposed")
    assert value == pytest.approx(b_basis(strengths))
    assert "Used: Strength [MPa]" in said


@pytest.mark.parametrize("options", ["--column Max_Force", "--header-row 1 --data-rows 4-9"])
def test_any_line_of_a_long_header_names_a_column(envelope, options):
    assert basis(envelope, f"three-line-header.csv {options}")[0] == pytest.approx(
        1126.25, abs=0.01
    )


@pytest.mark.parametrize("options", ["", "--ignore ID"])
def test_rows_that_were_pasted_again_are_named(envelope, options):
    said = basis(envelope, f"pasted-thrice.csv {options}")[1]
    assert "rows 8-19 repeat" in said
    value, said = basis(envelope, f"pasted-thrice.csv {offered(said)[0]}")
    assert (value, "repeat" in said) == (pytest.approx(77.2, abs=0.05), False)


@pytest.mark.parametrize(
    "text", [None, "Tunnus,P [kN]\nka,51.3\nhaj,2.1\n", "arvo\n1206.05\n26.55\n0.022\n1171.8\n"]
)
def test_a_table_of_statistics_alone_is_refused(envelope, text):
    if text:
        Path("statistics-only.csv").write_text(text)
    message = envelope("basis statistics-only.csv", 2).stderr
    assert "a mean and its scatter" in message
    assert message == envelope("fit statistics-only.csv --failure-points --out r", 2).stderr
    assert "failures" in envelope(f"basis statistics-only.csv {offered(message)[0]}", None).stderr


def test_crashed_runs_are_named_and_can_be_left_out(envelope):
    line = (
        "pf crashed-runs.dat --column stress --threshold 320 --fails above --method counts --json"
    )
    said = envelope(line).stderr
    assert "-1 in 6 row(s)" in said
    assert "--conditions" not in said
    result = envelope(f"{line} {offered(said)[0]}")
    assert json.loads(result.stdout)["pf"] == pytest.approx(stats.beta.ppf(0.95, 2, 9))
    assert "Warning" not in result.stderr


@pytest.mark.parametrize(
    ("value", "rows"), [(-1, [3]), (0, [1, 3, 8]), (-999, [3, 4]), (9999, [2, 10]), (1e30, [2])]
)
def test_a_placeholder_among_margins_is_named(read, value, rows):
    runs = pd.read_csv("design-points.csv", comment="#")
    runs["FI"] = (1 / runs.pop("P4")).round(4)
    runs.loc[rows, "FI"] = value
    reading = read(runs.to_csv(index=False)).margins(margin=["FI"], loads=["P1", "P2"])
    assert f"in {len(rows)} row(s)" in failed(reading)["placeholders"]


def test_a_mode_that_is_not_loaded_holds_no_placeholders(read):
    loads = np.random.default_rng(0).uniform(-50, 50, (40, 2)).round(2)
    index = (loads[:, 0] / 40 + abs(loads[:, 1]) / 200).clip(0).round(4)
    for values in (index, (1 / index.clip(1 / 999)).round(3)):
        table = read([["P", "Q", "x"], *np.column_stack([loads, values])])
        assert not failed(table.margins(margin=["x"]))


@pytest.mark.parametrize(
    ("name", "margin", "loads", "others"),
    [
        ("design-points.csv", "P4", ["P1", "P2"], ["P3"]),
        ("run-log.txt", "tsai_wu", ["N_kN", "V_kN"], ["iters", "cpu_s", "mass_kg"]),
    ],
)
def test_outputs_and_constants_are_not_loads_in_silence(name, margin, loads, others):
    table = read_table(name)
    ignore, confirm = offered(failed(table.margins(margin=[margin]))["not_a_load"])
    assert ignore == f"--ignore {','.join(others)}"
    for remedy, expected in [(ignore, loads), (confirm, loads + others)]:
        flag, value = shlex.split(remedy)
        reading = table.margins(margin=[margin], **{flag[2:]: [value]})
        assert (list(reading.loads), failed(reading)) == (expected, {})


@pytest.mark.parametrize("order", [["P3", "P1", "P2"], ["P1", "P3", "P2"]])
def test_an_output_is_told_from_the_loads_wherever_it_stands(read, order):
    runs = pd.read_csv("design-points.csv", comment="#")[[*order, "P4"]]
    found = failed(read(runs.to_csv(index=False)).margins(margin=["P4"]))
    assert [offered(message)[0] for message in found.values()] == ["--ignore P3"]


def test_samples_that_were_pasted_twice_or_hold_a_placeholder_are_named(read):
    runs = pd.read_csv("design-points.csv", comment="#")
    samples = runs[["P1", "P2"]].assign(failed=runs["P4"] < 1)
    twice = read(pd.concat([samples, samples]).to_csv(index=False)).samples()
    assert offered(failed(twice)["repeated_specimens"]) == [f"--data-rows 2-{len(runs) + 1}"]
    samples.loc[3, "P1"] = -999999
    assert "placeholders" in failed(read(samples.to_csv(index=False)).samples())


def test_named_rows_that_pass_another_unit_get_a_warning(read):
    with collected() as held:
        read("ID,P [kN]\na,50.1\nb,49.2\n\nID,P [N]\nc,48000\n", data_rows="2-3,6")
    assert "row 5 states N" in str(held[0])


def test_a_stress_beside_outcomes_is_not_a_load_in_silence(read):
    runs = pd.read_csv("design-points.csv", comment="#")
    runs["failed"] = runs.pop("P4") < 1
    assert "'P3' follows" in failed(read(runs.to_csv(index=False)).samples())["not_a_load"]


def test_a_margin_in_per_cent_gives_the_true_capacity(envelope):
    envelope("fit margin-percent.csv --margin MS --kind margin_of_safety --out r")
    Path("case.csv").write_text("N [kN]\n50\n")
    answer = pd.read_csv(io.StringIO(envelope("check r case.csv").stdout))
    assert 50 * answer["reserve_factor"][0] == pytest.approx(100, rel=0.03)


@pytest.mark.parametrize(
    "text",
    [
        "P,u [%]\n1,45\n2,109.5\n",
        "P,u\n1,45%\n2,109.5 %\n",
        "P;u (%)\n1;45%\n2;109,5%\n",
        "P,u\n-,%\n1,45\n2,109.5\n",
        "P,u,unit\n1,45,%\n2,109.5,%\n",
        "P,u2 %\n1,45\n2,109.5\n",
        "P,u_pct\n1,45\n2,109.5\n",
        "P,u at 150% load\n1,0.45\n2,1.095\n",
    ],
)
def test_per_cent_is_honoured_however_it_is_written(read, text):
    table = read(text)
    margins = table.margins(margin=[table.names[1]]).margins
    assert margins.iloc[:, 0].tolist() == pytest.approx([0.45, 1.095])


@pytest.mark.parametrize(
    ("header", "number_format", "scale"), [("u", "0%", 1), ("u [%]", "0%", 1), ("u", '0"%"', 100)]
)
def test_per_cent_in_a_workbook_is_honoured(envelope, header, number_format, scale):
    table = workbook([["P", header], [1, 0.45 * scale], [2, 1.095 * scale]], number_format)
    assert table.margins(margin=["u"]).margins["u"].tolist() == pytest.approx([0.45, 1.095])


def test_ratios_under_a_header_in_per_cent_are_refused_unless_they_are_stored(read):
    text = "P,u [%]\n1,0.45\n2,1.09\n"
    with pytest.raises(ValueError, match="as small as ratios"):
        read(text).margins(margin=["u"])
    with collected():
        assert read(text, recorded=True).margins(margin=["u"]).margins["u"][1] == 1.09


def test_a_mean_in_per_cent_is_left_out_and_a_threshold_is_questioned(envelope):
    Path("u.csv").write_text("ID,u\nA1,81%\nA2,92%\nA3,77%\nA4,88%\nMean,84.5%\n")
    result = envelope("pf u.csv --threshold 1 --fails above --json")
    assert (json.loads(result.stdout)["n"], offered(result.stderr)[1]) == (4, "--threshold 100")
    assert "--threshold" not in envelope("pf u.csv --threshold 100 --fails above").stderr


def test_a_hidden_sheet_is_named_and_can_be_read(envelope):
    with collected() as held:
        read_table("hidden-sheet.xlsx", cases=True)
    assert offered(str(held[0])) == ["--sheet Crash", "--sheet Sheet"]
    with collected() as held:
        loads = [read_table("hidden-sheet.xlsx", sheet=s).numbers("N") for s in ("Crash", "Sheet")]
    assert (loads, held) == ([150, 20], [])


@pytest.mark.parametrize("number_format", ["0.0,", '#,##0.0,, "MN"', "#,"])
def test_numbers_that_are_shown_in_thousands_are_refused(envelope, number_format):
    assert "thousands" in envelope("basis shown-in-thousands.xlsx", 2).stderr
    rows = [["ID", "P"], ["A1", 51200], ["A2", 49800]]
    with pytest.raises(ValueError, match="thousands"):
        workbook(rows, number_format).numbers("P")
    assert workbook(rows, "#,##0.0").numbers("P").tolist() == [51200, 49800]


@pytest.mark.parametrize("name", ["Yield strength", "Rp0.2 [MPa]", "myötöraja"])
def test_another_measured_result_is_never_advised_as_a_condition(envelope, name):
    rng = np.random.default_rng(0)
    ultimate = rng.normal(500, 20, 30)
    other = 0.8 * ultimate + rng.normal(0, 5, 30)
    pd.DataFrame({"Rm [MPa]": ultimate, name: other}).round(1).to_csv("lab.csv", index=False)
    for line in ("basis", "basis --column Rm", "pf --column Rm --threshold 400"):
        assert "--conditions" not in envelope(f"{line} lab.csv", None).stderr


@pytest.mark.parametrize("transposed", [False, True])
def test_a_row_that_is_struck_through_is_named(transposed):
    rows = [["ID", "UTS"], *([f"S{k}", value] for k, value in enumerate(VALUES))]
    book = openpyxl.Workbook()
    for row in zip(*rows, strict=True) if transposed else rows:
        book.active.append(row)
    book.active["D2" if transposed else "B4"].font = openpyxl.styles.Font(strike=True)
    book.active.row_dimensions[9].hidden = True
    book.save("lab.xlsx")
    with collected() as held:
        read_table("lab.xlsx", transposed=transposed)
    assert offered(str(held[0])) == ["--data-rows 2-3,5-9" if transposed else "--data-rows 2-3,5-8"]


@pytest.mark.parametrize(("usual", "other"), [("0", "137"), ("valmis", "keskeytyi"), ("", "*")])
def test_runs_that_a_flag_sets_apart_are_named(read, usual, other):
    table = read([["x", "tila"], *zip(VALUES, [usual] * 6 + [other] * 2, strict=True)])
    found = failed(table.values(column="x"))
    assert offered(found["rejected_rows"]) == ["--data-rows 2-7", "--ignore tila"]


def test_a_closing_mean_under_any_word_is_known_by_several_coarse_columns(read):
    rows = [[649, 19.5], [661, 20.4], [650, 22.7], [633, 22.5], [617, 19.9]]
    table = [["試料", "P", "e"], *([f"No.{k}", *row] for k, row in enumerate(rows, 1))]
    assert len(read([*table, ["平均", "642.0", "21.0"]])) == len(rows)


def test_a_rejected_row_can_be_left_out_or_kept(envelope):
    rows = [f"{row},{'void' if k == 2 else ''}" for k, row in enumerate(ROWS.split())]
    Path("lab.csv").write_text("\n".join(["ID,UTS,Note", *rows]))
    leave, keep = offered(basis(envelope, "lab.csv")[1])[:2]
    for remedy, values in [(leave, VALUES[:2] + VALUES[3:]), (keep, VALUES)]:
        value, said = basis(envelope, f"lab.csv {remedy}")
        assert (value, "void" in said) == (pytest.approx(b_basis(values)), False)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("P,qty\n51.2,3\n48.3,2\n50.1,1\n", 2),
        ("P,Status\n51.2,Pass\n48.3,Fail\n50.1,Fail\n", 1),
        ("P,Lot,Batch\n51.2,a,x\n48.3,a,x\n50.1,b,y\n49.2,b,y\n", 0),
        ("P,T [C]\n51.2,20\n48.3,20\n40.1,80\n41.9,80\n", 3),
        ("ID,P,note\na,51.2,\nb,48.3,\nc,50.1,\nd,55,stopped\n", 2),
    ],
)
def test_each_role_that_a_refusal_offers_is_accepted(envelope, text, count):
    Path("lab.csv").write_text(text)
    remedies = [each for each in offered(envelope("basis lab.csv", 2).stderr) if " " in each]
    remedies = [each for each in remedies if each != "--outcome Status"]  # needs a label too
    assert len(remedies) == count
    for remedy in remedies:
        assert (
            "Understood" in envelope(f"basis lab.csv {remedy.replace('VALUE', '50')}", None).stderr
        )
