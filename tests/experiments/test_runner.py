from click.testing import CliRunner

from experiments import __main__ as command
from experiments import classifiers
from experiments._runner import Run


def test_only_an_unexplained_difference_is_a_miss(tmp_path):
    run = Run(tmp_path)
    run.compare("close", 100, 101, rel=0.02)
    run.compare("misprint", 100, 150, rel=0.02, known="misprinted")
    run.compare("far", 100, 103, tol=2)
    run.target("undefined", float("nan"), at_most=1)
    assert run.misses == ["far", "undefined"]
    assert "| misprint | 100 | 150 | 2 | known: misprinted |" in run.summary()


def test_a_miss_exits_with_one_after_writing_the_summary(tmp_path, monkeypatch):
    monkeypatch.setattr(classifiers, "run", lambda run: run.target("speed", 3.0, at_least=10))
    result = CliRunner().invoke(command.main, ["classifiers", "--out", str(tmp_path)])
    assert result.exit_code == 1
    assert "**MISS**" in (tmp_path / "classifiers" / "summary.md").read_text("utf-8")
