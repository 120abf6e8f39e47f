"""Decks, commands and ``envelope run``."""

import errno
import hashlib
import json
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

from envelope import DeckSolver
from envelope.cli._main import main
from envelope.study.result._refit import refit
from envelope.study.running import _process
from envelope.study.running._deck import written
from experiments._calculix import MISSING
from surrogates.base._warnings import warn

EXAMPLE = Path(__file__).parents[4] / "examples" / "collapse"
PYTHON = [sys.executable, "-S"]
STUDY = f"""
format = 2
confidence = 0.95
[margins]
kind = "reserve_factor"
scatter = 0.05
[solver]
bounds = {{ "N [kN]" = [0, 40], "V [kN]" = [0, 1.1] }}
template = "part.py"
command = ['{sys.executable}', "-S", "part.py"]
result = "read.py:factor"
max_runs = 12
"""
DECK = "print((({{N}} / 30) ** 2 + ({{V:8}} / 0.8) ** 2) ** -0.5)\nraise SystemExit(201)\n"
READER = "def factor(folder):\n    return float((folder / 'solver.log').read_text())\n"
# It leaves a child in a session of its own, and both would run for a long time.
HANGS = """import os, subprocess, sys, time
child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(99)"],
                         start_new_session=True)
print(os.getpid(), child.pid, flush=True)
time.sleep(99)  # {{P}}
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("envelope.study.result._result.envelope_png", lambda *_: b"png")
    for name, text in {"study.toml": STUDY, "part.py": DECK, "read.py": READER}.items():
        Path(name).write_text(text)


def envelope(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def soon(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def have_ended(log):
    def has_ended(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    first, second = map(int, log.read_text().split())
    return soon(lambda: has_ended(first) and has_ended(second))


def test_a_study_ends_in_a_folder_that_opens_without_running_code(study):
    assert "The campaign stopped" in envelope("run study.toml --out out --run-code")
    Path("cases.csv").write_text("N,V\n15,0.4\n29,0.2\n")
    assert "1 inside, 1 outside" in envelope("check out cases.csv", status=1)
    envelope("fit out/study.toml --out out --pf 0.2")
    for name, old, new, named in [
        ("part.py", "30", "31", "the file part.py"),
        ("read.py", "return", "return 2 *", "the reader"),
        ("study.toml", '"-S"', '"-s"', "the command"),
    ]:
        edit(name, old, new)
        assert f"change to {named}" in envelope("run study.toml --out out --run-code", status=2)
        edit(name, new, old)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("part.py", "{{N}}", "1", "never uses the load 'N [kN]'"),
        ("part.py", "{{N}}", "{{N}} {{M}}", "line 1: {{M}} names no load"),
        ("part.py", "{{N}}", "{{N}} {{N}", "{{ names no load"),
        ("part.py", "V:8", "V:3", "too narrow"),
        ("study.toml", "[0, 40]", "[40, 0]", "[lowest, highest]"),
        ("study.toml", "scatter", "scater", "not a known key"),
        ("study.toml", sys.executable, "no-such-solver", "not a program"),
        ("study.toml", ":factor", ":factr", "defines no function"),
    ],
)
def test_a_faulty_study_is_refused_before_any_run(study, name, old, new, message):
    edit(name, old, new)
    assert message in envelope("run study.toml --out out --run-code", status=2)
    assert not Path("out").exists()


def test_nothing_runs_without_leave(study):
    edit("read.py", "def ", "open('ran', 'w').close()\ndef ")
    assert "--run-code" in envelope("run study.toml --out out", status=2)
    assert "envelope run" in envelope("fit study.toml --out out --run-code", status=2)
    assert not Path("ran").exists()
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (12.3456789, None, "12.3457"),
        (40.0, 8, "    40.0"),
        (-12.3456789, 8, "-12.3457"),
        (-1234567.0, 8, "-1.2E+06"),
        (1234567.0, 8, "1234570."),
        (1.23456e-7, 8, "1.23E-07"),
        ("ETW", 8, "     ETW"),
    ],
)
def test_a_number_fits_its_field_and_has_a_decimal_point(value, width, text):
    assert written(value, width) == text


def test_every_field_holds_the_load_that_is_recorded(tmp_path):
    (tmp_path / "deck").write_bytes(b"\xb5 ${P} <P> {{{{\r\n{{P:7}},{{ P }}")
    solver = DeckSolver(tmp_path / "deck", [*PYTHON, "-c", ""], lambda f: (f / "deck").read_bytes())
    (tmp_path / "run").mkdir()
    assert solver({"P": -1.23456}, tmp_path / "run") == b"\xb5 ${P} <P> {{\r\n-1.2346,-1.2346"
    assert solver.as_written([-1.23456], ["P"]) == [-1.2346]


def test_an_interruption_kills_all_that_the_command_started(tmp_path):
    def check_in():
        if (tmp_path / "solver.log").read_text():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        _process.run_command([*PYTHON, "-c", HANGS], tmp_path, 99, check_in)
    assert have_ended(tmp_path / "solver.log")


def test_the_result_of_a_command_that_timed_out_is_not_read(tmp_path):
    (tmp_path / "deck.py").write_text(HANGS)
    (tmp_path / "run").mkdir()
    solver = DeckSolver(tmp_path / "deck.py", [*PYTHON, "deck.py"], pytest.fail, timeout=0.1)
    with pytest.raises(TimeoutError, match="timed out"):
        solver({"P": 1.0}, tmp_path / "run")


def test_a_command_does_not_outlive_a_campaign_that_is_killed(tmp_path):
    script = (
        f"import pathlib, runpy; run = runpy.run_path({_process.__file__!r})['run_command']\n"
        f"run({[*PYTHON, '-c', HANGS]!r}, pathlib.Path(), 99, pathlib.Path('watched').touch)"
    )
    log = tmp_path / "solver.log"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as campaign:
        assert soon(lambda: (tmp_path / "watched").exists() and log.read_text())
        campaign.kill()
    assert have_ended(log)


@pytest.mark.skipif(bool(MISSING), reason=MISSING)
def test_calculix_gives_the_squash_load_and_a_bad_deck_is_no_collapse(tmp_path):
    read = runpy.run_path(str(EXAMPLE / "read.py"))["load_factor"]
    deck = Path(shutil.copy(EXAMPLE / "part.inp", tmp_path))

    def solve(name):
        (tmp_path / name).mkdir()
        solver = DeckSolver(deck, ["ccx", "part"], read, files=[EXAMPLE / "mesh.inp"])
        return solver({"N": 20.0, "V": 0.0}, tmp_path / name)

    assert 20 * solve("sound") == pytest.approx(0.355 * 20 * 5, rel=0.01)
    edit(deck, "MATERIAL=STEEL", "MATERIAL=STEAL")
    with pytest.raises(ValueError, match="stopped before the part collapsed"):
        solve("misspelt")


def test_warnings_name_no_temporary_folder_and_a_resumed_campaign_says_so(study, monkeypatch):
    def write_result(inputs, folder):
        path = inputs.study.section("margins").path("file")
        warn(f"{path} has a doubt.", "doubt")
        raise ValueError(f"{path} has a fault.")

    monkeypatch.setattr("envelope.study.result._result.write_result", write_result)
    line = "run study.toml --out r --run-code --max-runs 8"
    first, second = envelope(line, status=2), envelope(line, status=2)
    assert "Warning: runs.csv has a doubt." in first
    assert "Error: runs.csv has a fault." in first
    assert ("Resuming" in first, "Resuming: 8 run(s)" in second) == (False, True)


def test_the_report_names_what_made_its_runs_and_nothing_that_did_not(study):
    def shown(folder):
        report = Path(folder, "report.html").read_text("utf-8")
        hashes = [hashlib.sha256(text.encode()).hexdigest() for text in (DECK, READER)]
        return {text in report for text in (*hashes, "-S part.py", ">part.py<", ">factor<")}

    envelope("run study.toml --out out --run-code --max-runs 8")
    assert shown("out") == {True}
    envelope("fit out/study.toml --out again")
    assert shown("again") == {True}
    envelope("fit again/study.toml --out bare")
    assert shown("bare") == {False}
    Path("again/campaign.json").write_text('{"setup": 1}')
    envelope("fit again/study.toml --out again")
    assert shown("again") == {False}

    with Path("out/inputs/runs.csv").open("a") as runs:
        runs.write("9,15.0,0.0,2.0\n")
    envelope("fit out/study.toml --out out")
    assert shown("out") == {False}


def test_check_says_that_a_campaign_is_unfinished_and_how_to_finish_it(study, monkeypatch):
    def interrupted(line):
        with monkeypatch.context() as patch:
            patch.setattr("envelope.study.running._study.write_campaign", lambda *_: 1 / 0)
            envelope(line, status=3)

    Path("cases.csv").write_text("N,V\n15,0.4\n")
    edit("study.toml", "max_runs = 12", "accuracy = 0")
    line = "run study.toml --out out --run-code --max-runs"
    interrupted(f"{line} 8")
    refusal = envelope("check out cases.csv", status=2)
    assert "unfinished" in refusal
    assert "envelope run" in refusal
    envelope(f"{line} 8")
    assert "unfinished" not in envelope("check out cases.csv")
    interrupted(f"{line} 12")
    assert "lacks 4 run(s)" in envelope("check out cases.csv")


def filled(tmp_path, text, loads):
    (tmp_path / "deck").write_text(text)
    solver = DeckSolver(tmp_path / "deck", ["none"], print)
    return solver.decks(list(loads.values()), list(loads))["deck"].decode()


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        ("N / 9", "3.33333333"),
        ("-N^2 + 2**3", "-892.0"),
        ("N * sin(radians(30)) + 1e-1", "15.1"),
        ("sqrt(max(N - 5, 0)) * cos(pi)", "-5.0"),
        ("N / 7:8", "4.285714"),
        ("F-x", "4.0"),
        ('"F-x" * N', "120.0"),
        ("2 * in", "6.0"),
    ],
)
def test_a_template_works_out_formulas(tmp_path, formula, text):
    loads = {"N [kN]": 30.0, "F-x": 4.0, "in": 3.0}
    assert filled(tmp_path, "{{" + formula + "}}|{{N}}{{F-x}}{{in}}", loads).split("|")[0] == text


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *[(text, "no formula") for text in ("N +", "N * M", "N.real", "N // 2", "len(N)", "N, N")],
        *[(text, "has no value") for text in ("N / 0", "(-N) ^ 0.5", "N ^ 999", "sqrt", "2 * env")],
        ("-N * 41152:7", "Widen the field"),
    ],
)
def test_a_formula_that_gives_no_number_is_refused_with_its_line(tmp_path, formula, message):
    with pytest.raises(ValueError, match=f"line 2.*{message}"):
        filled(tmp_path, "{{N}} {{env}}\n{{" + formula + "}}", {"N": 30.0, "env": "wet"})


@pytest.mark.parametrize(
    ("code", "platform", "killed"),
    [
        *[(code, "linux", True) for code in (-9, 124, 137, 139, 143, 247)],
        *[(code, "linux", False) for code in (0, 1, 2, 201, 255)],
        *[(code, "win32", True) for code in (1, 15, 0xC0000005, 0xC000013A, 0xFFFFFFFF)],
        *[(code, "win32", False) for code in (0, 2, 201)],
    ],
)
def test_the_exit_codes_that_a_kill_leaves(code, platform, killed):
    assert _process.means_killed(code, platform) == killed


def test_a_value_left_by_a_solver_that_was_killed_is_an_error(study, monkeypatch):
    monkeypatch.setattr("envelope.study.running._deck._WORKER_MAY_FOLLOW", 0)
    edit("part.py", "201", "137")
    edit("study.toml", "max_runs = 12", "max_runs = 4\nmax_errors = 1")
    line = "run study.toml --out out --run-code --retry-errors"
    assert "exit code 137" in envelope(line, status=2)
    assert json.loads(Path("out/runs/0001.json").read_text())["exit_code"] == 137
    edit("study.toml", "format = 2", "format = 3")
    edit("study.toml", "max_errors = 1", "max_errors = 1\nexit_codes = [0]")
    assert "exit code 137" in envelope(line, status=2)
    edit("study.toml", "[0]", "[0, 137]")
    assert "after 4 runs" in envelope(line)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM")
@pytest.mark.parametrize("handler", ["echo cancelled; exit", "echo cancelled"])
def test_a_wrapper_can_cancel_its_job_before_it_is_killed(tmp_path, monkeypatch, handler):
    def check_in():
        if (tmp_path / "solver.log").read_text():
            raise TimeoutError

    monkeypatch.setattr(_process, "_TIME_TO_END", 1.0)
    script = f"trap '{handler}' TERM; echo queued; while true; do sleep 9 & wait; done"
    with pytest.raises(TimeoutError):
        _process.run_command(["sh", "-c", script], tmp_path, 99, check_in)
    assert "cancelled" in (tmp_path / "solver.log").read_text()


def test_a_program_starts_by_the_full_name_that_the_path_gives_it(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "which", {"abaqus": sys.executable}.get)  # as with abaqus.bat
    assert (
        _process.run_command(["abaqus", "-S", "-c", "raise SystemExit(7)"], tmp_path, 99, int) == 7
    )


def test_a_full_disk_names_the_file_and_leaves_the_campaign_unfinished(study, monkeypatch):
    def fsync(_):
        if Path("out/runs/0002").exists():
            raise OSError(errno.ENOSPC, "No space left on device")

    line = "run study.toml --out out --run-code --max-runs 4"
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", fsync)
        assert "0002.json: No space left on device" in envelope(line, status=3)
    assert "Resuming: 1 run(s)" in envelope(line)


@pytest.fixture
def unit_cases(tmp_path, monkeypatch):
    if MISSING:
        pytest.skip(MISSING)
    monkeypatch.setattr("envelope.study.result._result.envelope_png", lambda *_: b"png")
    monkeypatch.chdir(shutil.copytree(EXAMPLE.parent / "unit-cases", tmp_path / "study"))


def test_unit_cases_from_one_template_match_those_of_a_deck_with_steps(unit_cases):
    line = "run study.toml --out out --run-code"
    assert "made 4 jobs" in envelope(line)
    stepped = shutil.copytree(EXAMPLE.parent / "bracket", Path("stepped"))
    subprocess.run(["ccx", "bracket"], cwd=stepped, check=True, capture_output=True)
    envelope("fit stepped/study.toml --out steps")
    cases = [[300, -200, 100], [0, 50, -400]]
    made, expected = (refit(Path(name), run_code=False)[0].envelope for name in ("out", "steps"))
    assert made.reserve_factor(cases) == pytest.approx(expected.reserve_factor(cases), rel=1e-4)

    Path("out/runs/0002/bracket.frd").write_text("cut short")
    envelope(line)
    assert [path.name for path in Path("out/runs").glob("*-2")] == ["0002-2"]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("bracket.inp", "{{Fx / 9}}", "{{Fx / 9 + 5}}", "Superposition fails"),
        ("bracket.inp", "{{Fy / 9}}", "{{max(Fy, 0) / 9}}", "Superposition fails"),
        ("bracket.inp", "MATERIAL=STEEL", "MATERIAL=STEAL", "4 of 4 jobs"),
        ("study.toml", '"bracket.frd"', '"part.frd"', "wrote no part.frd"),
        ("study.toml", "= 450", "= 0", "other than zero"),
        ("study.toml", "cases.csv", "loads.csv", "no such file"),
        ("study.toml", "[solver]", "[solver]\nmax_runs = 9", "does not go with unit load cases"),
    ],
)
def test_faulty_unit_cases_give_no_result(unit_cases, name, old, new, message):
    edit(name, old, new)
    assert message in envelope("run study.toml --out out --run-code", status=2)
    assert not Path("out/results.json").exists()
