from pathlib import Path
from textwrap import dedent

import pytest
from click.testing import CliRunner

from envelope.cli._main import main
from envelope.study.routes._inputs import Inputs
from envelope.study.schema._toml import read_toml
from envelope.study.whole._fitting import fit_study
from envelope.study.whole._format import checked_study


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Work in an empty folder, and write files there: ``a_csv="..."`` makes a.csv."""
    monkeypatch.chdir(tmp_path)

    def write(**texts):
        for name, text in texts.items():
            Path(".".join(name.rsplit("_", 1))).write_bytes(dedent(text).encode())

    return write


@pytest.fixture(scope="session")
def envelope():
    """Run the command in this process, and hold it to an exit status: None for a verdict."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code in ((0, 1) if status is None else (status,)), result.stderr
        return result

    return run


@pytest.fixture
def fitted(files):
    """Fit a study, given as text beside its tables, without writing a result."""

    def fit(study, **tables):
        files(study_toml=study, **tables)
        return fit_study(Inputs(checked_study(read_toml("study.toml")), run_code=True))

    return fit


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes most of a small fit's time."""
    monkeypatch.setattr("envelope.study.result._result.envelope_png", lambda *_: b"png")
    monkeypatch.setattr("envelope.study.result._result.other_figures", lambda *_: {})


@pytest.fixture(scope="session")
def demo(tmp_path_factory, envelope):
    """The demo's folder, which tests must not change, and what it printed."""
    folder = tmp_path_factory.mktemp("demo") / "result"
    return folder, envelope("demo", "--out", folder)
