"""Exit statuses, warnings and output, whichever command runs."""

import json
import os
import subprocess
import sys
import warnings
from dataclasses import dataclass
from importlib.metadata import version

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from envelope.cli._main import Program, main
from envelope.cli._options import echo_json, plot_option

PRINTER = """
import click
from envelope.cli._main import Program
program = Program(modules={})
program.command("go")(lambda: [print("σ ≤ 1") for _ in range(200_000)])
program(["go"])
"""


def run(action, *arguments):
    program = Program(modules={})
    program.command("go")(action)
    return CliRunner().invoke(program, ["go", *arguments])


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (click.exceptions.Exit(1), 1, ""),
        (ValueError("bad cell"), 2, "Error: bad cell\n"),
        (PermissionError(13, "Permission denied", "out"), 2, "Error: out: Permission denied.\n"),
        (click.ClickException("no"), 2, "Error: no\n"),
        (KeyError("x"), 3, "so there is no result.\n"),
        (MemoryError(), 3, "fewer rows or samples.\n"),
        (SystemExit(0), 3, "so there is no result.\n"),
        (KeyboardInterrupt(), 130, "Interrupted.\n"),
    ],
)
def test_only_a_verdict_exits_with_zero_or_one(error, status, message):
    def fail():
        raise error

    result = run(fail)
    assert (result.exit_code, result.stdout) == (status, "")
    assert result.stderr.endswith(message)


def test_each_distinct_warning_shows_once_on_stderr():
    result = run(lambda: [warnings.warn(text, stacklevel=1) for text in "aba"])
    assert (result.exit_code, result.stdout, result.stderr) == (0, "", "Warning: a\nWarning: b\n")


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "envelope", "plan", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "certification" in result.stdout
    assert "numpy" not in result.stderr


def test_version_and_a_misspelt_command():
    assert version("safety-envelope") in CliRunner().invoke(main, ["--version"]).stdout
    assert CliRunner().invoke(main, ["chek"]).exit_code == 2


def test_output_survives_a_code_page_and_a_closed_pipe():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", PRINTER], env=environment, **pipes) as process:
        assert process.stdout.readline().strip() == rb"\u03c3 \u2264 1"
        process.stdout.close()
        assert process.wait() > 1
        assert b"Traceback" not in process.stderr.read()


def test_json_has_no_nan_or_infinity():
    @dataclass
    class Result:
        beta: float
        table: pd.DataFrame

    result = run(lambda: echo_json(Result(np.float64(np.inf), pd.DataFrame({"a": [1, np.nan]}))))
    assert json.loads(result.stdout) == {"beta": None, "table": [{"a": 1}, {"a": None}]}


@pytest.mark.parametrize("name", ["plot.docx", "absent/plot.png"])
def test_a_bad_plot_path_is_refused_before_the_work(tmp_path, name):
    result = run(plot_option(lambda plot: print("worked")), "--plot", str(tmp_path / name))
    assert (result.exit_code, result.stdout) == (2, "")
