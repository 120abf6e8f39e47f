"""Every way of saving a table gives the same numbers, or a message that says what to mend."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest

from envelope import AssumptionWarning
from envelope.io.tables import _parse, _text, _workbook
from envelope.io.tables._table import read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "id,Px [kN],Py [kN],outcome\nA1,1250.5,-2,pass\nA2,-0.75,12000,fail\nA3,30,4.25,pass\n"
LOADS = [[1250.5, -2], [-0.75, 12000], [30, 4.25]]
HEAD, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", " "),
    "aligned": CLEAN.replace(",", "    ").replace("id", "specimen no"),
    "aligned with tabs": CLEAN.replace("A2,", "A2\t\t").replace(",", "\t"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": GERMAN.replace("1250", "1.250").replace("12000", "12.000"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"').replace("12000", '"12,000"'),
    "thousands spaces": GERMAN.replace("1250", "1\u00a0250").replace("12000", "12\u202f000"),
    "thousands apostrophes": CLEAN.replace("1250", "1'250"),
    "unicode minus": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("1250.5", "1.2505D+03").replace("-0.75", "-.75d0"),
    "title": "Bracket tests, 3 March\n\n" + CLEAN,
    "padded title": "Bracket tests,,,\nTemperature,23,,\n,,,\n" + CLEAN,
    "comments": "# rig 2\n# by, the, lab, team\n" + CLEAN,
    "declared separator": "sep=;\n" + GERMAN,
    "units row": "id,Px,Py,outcome\n,kN,kN,\n" + BODY,
    "bracketed units row": ("id,Px,Py,outcome\n-,[kN],[kN],-\n" + BODY).replace(",", " "),
    "rule": f"{HEAD}\n---,---,---,---\n{BODY}",
    "round brackets": CLEAN.replace("[", "(").replace("]", ")"),
    "blank rows": CLEAN.replace("\n", "\n\n , ,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "thousands of empty columns": CLEAN.replace("\n", "," * 2000 + "\n"),
    "leading separators": "," + CLEAN.replace("\n", "\n,"),
    "case and spacing": " ID , P_X  [kN],p y[kN] ,OUTCOME\n" + BODY.upper(),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "line break in a header": CLEAN.replace("Px [kN]", '"Px\n[kN]"'),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="lab.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def assert_clean(table):
    samples = table.samples()
    assert samples.loads.to_numpy().tolist() == LOADS
    assert samples.failed.tolist() == [False, True, False]
    assert [table.units[table.find(name)] for name in ("px", "PY")] == ["kN", "kN"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(saved, form):
    assert_clean(read_table(saved(FORMS[form])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings_are_found(saved, encoding):
    table = read_table(saved(CLEAN.replace("A1", "Träger").encode(encoding)))
    assert_clean(table)
    assert table.text("id")[0] == "Träger"


def test_a_code_page_is_guessed_aloud_or_named(saved):
    with pytest.warns(AssumptionWarning, match="row 2 is not UTF-8.*Windows-1252"):
        assert read_table(saved("id,P\nTräger,1".encode("cp1252"))).text("id") == ["Träger"]
    path = saved("Сила,id\n1,a".encode("cp1251"))
    assert read_table(path, encoding="cp1251").names == ("Сила", "id")
    with pytest.raises(ValueError, match="not a known text encoding"):
        read_table(path, encoding="zip")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1.5\n2\n", [1.5, 2]),
        ("strength\n1,5\n2,25\n", [1.5, 2.25]),
        ("Tensile strength\nMPa\n1,5\n2\n3\n", [1.5, 2, 3]),
        ("strength\n1 234,5\n2 000\n", [1234.5, 2000]),
        ("strength\n0.150-100\n1.234E+00\n", [0.15e-100, 1.234]),
        ("id,strength\nA,1.234\nB,5.678\n", [1.234, 5.678]),
        ("Operator;Kim\nTemp;23\n\nid;strength;mode\nA;1,5;x\nB;2;y\n", [1.5, 2]),
        ('id,strength,note\nA,1,"two\nlines, or so"\nB,2\n', [1, 2]),
        ("id,strength\n#1,5\n#2,6\n", [5, 6]),
    ],
)
def test_one_column_of_values(saved, text, values):
    table = read_table(saved(text))
    assert table.numbers(table.value_column()).tolist() == values


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("id;P\na;1,234\nb;2\n", 1234, 1.234),
        ("id;P\na;1.234\nb;2\n", 1.234, 1234),
        ('id,P\na,"1,234"\nb,2\n', 1234, 1.234),
        ("id\tP\na\t1.234\nb\t950\n", 1.234, 1234),
        ("P\n1,234\n", 1234, 1.234),
    ],
)
def test_an_ambiguous_mark_is_refused_until_it_is_stated(saved, text, point, comma):
    path = saved(text)
    with pytest.raises(ValueError, match=r"lab.csv, row 2, column 'P': .* could be .*--decimal"):
        read_table(path).numbers("P")
    assert read_table(path, decimal="point").numbers("P")[0] == point
    assert read_table(path, decimal=",").numbers("P")[0] == comma


def test_three_decimals_throughout_are_read_as_decimals_with_a_warning(saved):
    with pytest.warns(AssumptionWarning, match="point is taken as the decimal mark"):
        assert read_table(saved("P\n142.817\n135.901\n")).numbers("P")[0] == 142.817


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEAD, "no rows of data"),
        (BODY, "no header"),
        ("1,2\n3,4\nx,y\n5,6\n", "no header"),
        (CLEAN.replace("30", ""), "row 4, column 'Px': the cell is empty"),
        (CLEAN.replace("30", "3O"), "row 4, column 'Px': '3O' is not a number"),
        (CLEAN.replace("30", "1e999"), "row 4, column 'Px': '1e999' is not"),
        (CLEAN.replace("30", "3_0"), "'3_0' is not a number"),
        (CLEAN.replace("30", '"3,5"'), "'3,5' is not a number with '.'"),
        (CLEAN.replace("1250.5,-2", "n/a,n/a"), "row 2, column 'Px': 'n/a'"),
        (CLEAN.replace("1250.5,-2", "lost,lost"), "row 2, column 'Px': 'lost'"),
        ("P,outcome\nlost,fail\n3,pass\n", "row 2, column 'P': 'lost'"),
        (CLEAN + "#N/A,#N/A,#N/A,#N/A\n", "row 5"),
        (CLEAN.replace("4.25", "4,25"), "row 4 has 5 cell"),
        ("P,Q,failed,note\n1,0,0,\n1,234,0,1,\n2,3,1,\n", "row 3 has 5 cell"),
        (CLEAN.replace(",", " ").replace("30 ", ""), "row 4 has 3 cell"),
        (CLEAN.replace("A1", '"A1').replace("A3", 'A3"'), "row 2: a quotation mark"),
        (CLEAN.replace("fail", '"fail'), "row 3: a quotation mark"),
        (CLEAN + "Mean,1,2,fail\n", "row 5: 'Mean' looks like a summary"),
        (CLEAN + CLEAN, "row 5"),
        (CLEAN.replace("Py", "Px"), "two columns are named 'Px'"),
        (f"{HEAD}\n,N,kN,\n{BODY}", "header says kN and the row below it says N"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "not a text file"),
        ("id,P\né,1\n".encode() + b"\xe9,2\n", "row 3: the text is not valid UTF-8"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "old .xls"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_a_refusal_names_the_file_the_place_and_the_cause(saved, text, message):
    with pytest.raises(ValueError, match=f"lab.csv.*{message}"):
        read_table(saved(text)).samples()


def test_rows_keep_their_place_in_the_file(saved):
    table = read_table(saved('Title\n\nid,P,note\na,1,"x\ny"\n\nb,2,\n'))
    assert table.rows.tolist() == [4, 7]


@pytest.mark.parametrize(
    "text", ["id,P\na,1\n# rig changed\nb,2\n", "Temperature,23\nid,P\na,1\nb,2\n"]
)
def test_a_skipped_row_that_could_be_data_is_named(saved, text):
    with pytest.warns(AssumptionWarning, match="skipped"):
        assert read_table(saved(text)).numbers("P").tolist() == [1, 2]


def test_a_bad_cell_far_down_a_long_file_is_found(saved):
    rows = [f"c{k},{k / 8}" for k in range(25_000)]
    assert read_table(saved("\n".join(["id,P", *rows]))).numbers("P")[-1] == 24_999 / 8
    rows[23_000] = "c,?"
    with pytest.raises(ValueError, match="row 23002, column 'P'"):
        read_table(saved("\n".join(["id,P", *rows]))).numbers("P")


def test_cells_of_several_lines_keep_their_rows_throughout_a_long_file(saved):
    table = read_table(saved("P,note\n" + '5,"a\nb"\n7,\n' * 400))
    assert table.numbers("P").tolist() == [5, 7] * 400
    assert table.rows[-1] == 1201


def test_a_workbook_gives_the_clean_result(saved):
    rows = [["Bracket"], [], [None, *HEAD.split(",")], [None, "A1", 1250.5, "-2", False], []]
    rows += [[None, "A2", -0.75, 12000, True], [None, "A3", 30, 4.25, False]]
    table = read_table(saved(workbook(Notes=[["Read me"]], Data=rows), "lab.xlsx"))
    assert_clean(table)
    assert table.place(1).endswith("lab.xlsx, sheet 'Data', row 6")


def test_a_sheet_is_chosen_by_name_or_number_and_never_guessed(saved):
    path = saved(workbook(Dry=[["P"], [1.234]], Wet=[["P"], [2.345]]))
    for sheet in ("wet", 2, "2"):
        assert read_table(path, sheet=sheet, decimal="comma").numbers("P").tolist() == [2.345]
    with pytest.raises(ValueError, match="several sheets: 'Dry', 'Wet'"):
        read_table(path)
    with pytest.raises(ValueError, match="Did you mean 'Wet'"):
        read_table(path, sheet="Wett")
    with pytest.raises(ValueError, match="text file"):
        read_table(saved(CLEAN), sheet="Wet")


def test_a_formula_without_a_saved_result_is_not_a_blank_row(saved):
    with pytest.raises(ValueError, match="cell A3: the formula has no saved result"):
        read_table(saved(workbook(Data=[["P"], [1], ["=A2*2"], [3]])))


def test_a_wrong_stated_sheet_size_loses_no_rows(saved):
    rewritten = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(Data=[["P"], [5], [6], [7]]))) as source,
        zipfile.ZipFile(rewritten, "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"A1:A4", b"A1:A2"))
    assert np.array_equal(read_table(saved(rewritten.getvalue())).numbers("P"), [5, 6, 7])


@pytest.mark.parametrize(
    ("module", "limit", "content"),
    [
        (_parse, "MAX_FILE_BYTES", CLEAN),
        (_text, "MAX_ROWS", "P\n" + "1\n" * 400),
        (_text, "MAX_LINE_CHARACTERS", CLEAN),
        (_parse, "MAX_COLUMNS", CLEAN),
        (_parse, "MAX_CELLS", CLEAN),
        (_workbook, "MAX_UNPACKED_BYTES", None),
        (_workbook, "MAX_SHEET_CELLS", None),
    ],
    ids=lambda value: value if str(value).startswith("MAX") else "",
)
def test_each_limit_is_stated_when_it_is_passed(saved, monkeypatch, module, limit, content):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(ValueError, match="the limit of"):
        read_table(saved(content or workbook(Data=[["P", "Q"], [1, 2]])))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"gone\.csv: there is no such file"):
        read_table(tmp_path / "gone.csv")


@pytest.mark.parametrize(
    "head",
    [
        "id,Load [kN],,outcome\n,Px,Py,",
        ",Load (kN),,\nid,Px,Py,outcome",
        "id,Load in kN,Load in kN,outcome\n,Px,Py,",
        ",kN,kN,\nid,Px,Py,outcome",
        "id,Px,Py,outcome\n=====,=====,=====,=====\n,kN,kN,",
    ],
)
def test_a_header_of_two_lines_keeps_its_names_and_units(saved, head):
    assert_clean(read_table(saved(f"{head}\n{BODY}")))


def test_a_value_written_once_a_block_keeps_the_unit_below_its_name(saved):
    rows = "".join(f"S{k},{75 if k == 1 else ''},1{k}.5\n" for k in range(1, 7))
    table = read_table(saved(f"id,T,strength\n,°F,ksi\n{rows}"))
    assert (table.units["T"], table.units["strength"]) == ("°F", "ksi")


def test_a_unit_in_a_column_of_its_own_is_the_unit(saved):
    table = read_table(saved("t,P,unit\n2,5,kN\n3,6,kN\n"))
    assert (table.units["t"], table.units["P"]) == (None, "kN")
    with pytest.raises(ValueError, match="in N by its header, but in 'kN'"):
        read_table(saved("P [N],P unit\n5,kN\n6,kN\n")).numbers("P")


def test_short_exponents_are_read_unless_they_may_be_ranges(saved):
    values = read_table(saved("P\n29.8-1\n-1.+3\n.5-2\n7.5\n")).numbers("P")
    assert values.tolist() == [2.98, -1000, 0.005, 7.5]
    with pytest.raises(ValueError, match=r"row 3.*could be a range"):
        read_table(saved("P\n9.5\n10.5-12\n")).numbers("P")


@pytest.mark.parametrize(
    "code",
    ["2024-03-01", "14 May 2024", "09:30", "3-12", "[±45]4s", "2024 T3", "1 _ 2", "Rev. 1.2"],
)
def test_a_date_or_a_code_is_no_load(saved, code):
    assert read_table(saved(f"P,what\n5,{code}\n7,{code}\n")).load_columns() == ["P"]


def test_an_opendocument_file_is_named_as_one(saved):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    with pytest.raises(ValueError, match=r"\(\.ods\), which is not read"):
        read_table(saved(stream.getvalue()))
