"""Any file gives an answer or our own error; any table written out reads back exactly."""

import csv
import io
from contextlib import contextmanager

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from envelope.io.tables._csv_out import write_csv
from envelope.io.tables._numbers import SEPARATOR, parse_block, parse_number
from envelope.io.tables._table import read_table
from envelope.study.schema._distributions import read_distribution
from envelope.study.schema._toml import read_toml

pytestmark = pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning")
thorough = settings(max_examples=150)

PIECES = (
    '| |-|"|""|#|# x|1|0|2.5|1,234|1.234|1e999|−3|1D2|Px|Px [kN]|[|(m)|kN|id|tested|failed|passed'
    "|fail|pass|n|n/a|Mean|sep=;|a:|\ufeff|\x1a|\xa0|\x0c|²|1=ok|\r"
)
CELLS = st.sampled_from(PIECES.split("|")) | st.text(max_size=3)
GRIDS = st.lists(st.lists(CELLS, max_size=4), max_size=6)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "input"


@contextmanager
def only_our_errors(path):
    """Ours name the file; one that leaks from a library does not."""
    try:
        yield
    except ValueError as error:
        if str(path) not in str(error):
            raise


def use_in_every_way(path):
    with only_our_errors(path):
        table = read_table(path)
        assert len(table) > 0
        for name in table.names:
            assert len(table.text(name)) == len(table)
            with only_our_errors(path):
                assert np.isfinite(table.numbers(name)).all()
            with only_our_errors(path):
                assert len(table.outcomes(name)) == len(table)
        with only_our_errors(path):
            table.matching_loads({"Px": "kN"}, "other")
        with only_our_errors(path):
            table.value_column()
        samples = table.samples()
        assert set(samples.rows) == set(range(len(table)))


@thorough
@given(GRIDS, st.sampled_from(",;\t |"), st.sampled_from(["", "Px,failed\n", "id,tested,failed\n"]))
def test_any_text_gives_an_answer_or_our_error(path, grid, separator, header):
    text = header.replace(",", separator) + "\n".join(map(separator.join, grid))
    path.write_bytes(text.encode())
    use_in_every_way(path)


@thorough
@given(st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf", b"PK\x03\x04"]), st.binary(max_size=40))
def test_any_bytes_give_an_answer_or_our_error(path, start, rest):
    path.write_bytes(start + rest)
    use_in_every_way(path)
    with only_our_errors(path):
        read_toml(path)


@given(st.floats(0, 1), st.binary(min_size=1, max_size=4), st.booleans())
def test_a_damaged_workbook_gives_an_answer_or_our_error(path, where, damage, cut):
    book = openpyxl.Workbook()
    for row in (["Px", "failed"], [1.5, True], [0.5, False]):
        book.active.append(row)
    book.save(path)
    data = path.read_bytes()
    at = int(where * len(data))
    path.write_bytes(data[:at] + damage + (b"" if cut else data[at + len(damage) :]))
    use_in_every_way(path)


@thorough
@given(
    st.lists(st.tuples(*[st.floats(-1e12, 1e12)] * 2), min_size=1, max_size=5),
    st.sampled_from(",;\t "),
    st.sampled_from(["{!r}", "{:.2f}", "{:,.2f}", "{:.3f}", "{:,.0f}", "{:.3E}"]),
    st.booleans(),
    st.sampled_from(["", "Results of 3 March\n\n", "# a\n"]),
)
def test_numbers_are_read_as_written_or_called_ambiguous(path, rows, separator, form, comma, title):
    marks = str.maketrans(".,", ",.") if comma else {}
    written = [[form.format(value) for value in row] for row in rows]
    stream = io.StringIO()
    cells = [[cell.translate(marks) for cell in row] for row in written]
    csv.writer(stream, delimiter=separator).writerows([["Px", "Py"], *cells])
    path.write_bytes((title + stream.getvalue()).encode())
    expected = [[float(cell.replace(",", "")) for cell in row] for row in written]
    stated = read_table(path, decimal="comma" if comma else "point")
    assert stated.frame(["Px", "Py"]).to_numpy().tolist() == expected
    if form == "{:,.0f}" and comma and separator != ";":
        return  # 1.234 alone, outside a file of semicolons, is a decimal by the documented rule
    try:
        assert read_table(path).frame(["Px", "Py"]).to_numpy().tolist() == expected
    except ValueError as error:
        if "--decimal" not in str(error):
            raise


@thorough
@given(st.lists(st.text("0123456789.,  '-−eD", max_size=9), min_size=1, max_size=2), st.data())
def test_a_block_of_numbers_reads_as_its_cells_do(cells, data):
    cells += data.draw(st.lists(st.sampled_from(["1,234", "1.234", "1 234", "0,123", "12,34"])))
    for mark in ".,":
        for some in (cells, cells[2:] or ["1"]):
            one_by_one = [parse_number(cell, mark) for cell in some]
            np.testing.assert_array_equal(parse_block(SEPARATOR.join(some), mark), one_by_one)


TOML_PIECES = (
    '1|-1|0.5|nan|inf|true|"a"|""|"a\\b"|"\\u0000"|[]|[1, 2]|[[1], [1, 2]]|["a", 1]|{}|[{}]|1,5|"'
    '|2024-01-01|{distribution = "lognormal", mean=1e-300, std=1e300}|{distribution = "uniform"}'
)
TOML_VALUES = st.sampled_from([*TOML_PIECES.split("|"), "9" * 400, "[" * 600])


@thorough
@given(TOML_VALUES, st.sampled_from(["", "\n", " # c", "\nx = 1", "\n[x]"]) | st.text(max_size=2))
def test_any_toml_value_gives_an_answer_or_our_error(path, value, ending):
    path.write_bytes(f"x = {value}{ending}".encode())
    getters = "number fraction positive integer text texts array path section"
    with only_our_errors(path):
        root = read_toml(path)
        for getter in getters.split():
            with only_our_errors(path):
                assert getattr(root, getter)("x") is not None
        assert read_distribution(root, "x") is not None


def written_cells(columns):
    stream = io.StringIO(newline="")
    write_csv(stream, columns)
    return list(csv.reader(io.StringIO(stream.getvalue(), newline="")))


def test_formulas_become_text_and_negative_numbers_stay_numbers():
    notes = ["=1+1", "@SUM(A1)", "+A1", "-A1", " =2", "-2.5", "−", "a\r=3"]
    rows = written_cells({"=name": iter(notes), "P": -np.arange(1.0, 9.0)})
    assert rows[0] == ["'=name", "P"]
    assert [row[0] for row in rows[1:6]] == ["'" + note for note in notes[:5]]
    assert rows[6:] == [["-2.5", "-6.0"], ["−", "-7.0"], ["a\r=3", "-8.0"]]


def test_every_digit_is_written():
    frame = pd.DataFrame({"factor": [1 - 2**-53, np.inf], "verdict": pd.Categorical(["a", "b"])})
    assert written_cells(frame)[1:] == [["0.9999999999999999", "a"], ["inf", "b"]]
