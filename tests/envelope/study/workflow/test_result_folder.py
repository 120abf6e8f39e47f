import json
import os
import shutil
from itertools import count

import pytest

from envelope.study.result import _folder
from envelope.study.result._folder import read_results, write_folder

OLD = {"report.html": b"old", "inputs/a.csv": b"a"}
NEW = {"report.html": b"new", "inputs/b.csv": b"b", "envelope.png": b"png"}


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }


@pytest.fixture
def earlier(tmp_path):
    """A result, with two files of the user's: one beside ours, and one in the way."""
    folder = tmp_path / "result"
    write_folder(folder, OLD, {"seed": 1})
    (folder / "inputs" / "mine.txt").write_bytes(b"mine")
    (folder / "envelope.png").write_bytes(b"photo")
    return folder


def test_a_new_result_replaces_our_files_and_keeps_the_users(earlier):
    (earlier / "report.html").write_bytes(b"signed")
    notes = write_folder(earlier, NEW, {"seed": 2})
    found = contents(earlier)
    assert json.loads(found.pop("results.json"))["seed"] == 2
    assert found == NEW | {
        "inputs": False,
        "inputs/mine.txt": b"mine",
        "envelope.kept-1.png": b"photo",
        "report.kept-1.html": b"signed",
    }
    assert len(notes) == 2


def test_a_users_file_that_was_an_input_outlives_that_use(earlier):
    write_folder(earlier, {"inputs/mine.txt": b"mine"}, {})
    write_folder(earlier, {}, {})
    assert (earlier / "inputs" / "mine.txt").read_bytes() == b"mine"


@pytest.mark.parametrize("content", [b"a", b"changed"])
def test_an_input_is_still_there_when_only_the_case_of_its_name_changes(earlier, content):
    if not (earlier / "INPUTS").exists():  # two names for one place, as Windows and macOS have
        (earlier / "INPUTS").symlink_to("inputs")
    assert write_folder(earlier, {"INPUTS/a.csv": content}, {}) == []
    assert (earlier / "INPUTS" / "a.csv").read_bytes() == content


@pytest.mark.parametrize("existing", [True, False])
def test_an_interruption_at_any_step_leaves_things_as_they_were(earlier, monkeypatch, existing):
    folder, before = earlier if existing else earlier.with_name("new"), contents(earlier.parent)

    def failing(function):
        def call(*arguments):
            if next(calls) == step:
                raise KeyboardInterrupt
            return function(*arguments)

        return call

    monkeypatch.setattr(os, "replace", failing(os.replace))
    monkeypatch.setattr(os, "fsync", failing(lambda _: None))
    for step in count():
        calls = count()
        try:
            write_folder(folder, NEW, {})
            break
        except KeyboardInterrupt:
            assert contents(earlier.parent) == before, step
    assert step > 2 * len(NEW)


def test_a_run_killed_at_any_rename_is_undone_by_the_next_command(earlier, tmp_path, monkeypatch):
    before, replace, killed = contents(earlier), os.replace, []

    def replace_and_copy(source, target):
        replace(source, target)
        killed.append(shutil.copytree(earlier, tmp_path / f"killed-{len(killed)}"))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_and_copy)
        write_folder(earlier, NEW, {"seed": 2})
    assert len(killed) > len(NEW) + len(OLD)
    for folder in killed:
        assert read_results(folder)["seed"] == 1
        assert contents(folder) == before


@pytest.mark.parametrize(
    "files", [{"thesis.tex": "x"}, {"results.json": '{"format": 1}'}, {"results.json": "[1"}]
)
def test_a_folder_that_is_not_ours_is_left_alone(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="is not a result folder"):
        write_folder(tmp_path, NEW, {})
    with pytest.raises(ValueError, match="is not a folder"):
        write_folder(tmp_path / name, NEW, {})
    assert contents(tmp_path) == before


def test_a_newer_result_is_neither_read_nor_replaced(earlier):
    (earlier / "results.json").write_text('{"program": "safety-envelope", "format": 4}')
    for use in (read_results, lambda folder: write_folder(folder, NEW, {})):
        with pytest.raises(ValueError, match=r"format is 4.*Upgrade"):
            use(earlier)


def test_names_in_a_received_folder_cannot_reach_out_of_it(earlier):
    outside = earlier.parent / "outside.txt"
    outside.write_bytes(b"x")
    results = read_results(earlier)
    results["written"] |= dict.fromkeys(["../outside.txt", str(outside)], _folder.sha256(b"x"))
    (earlier / "results.json").write_text(json.dumps(results))
    (earlier / _folder._STAGE).mkdir()
    (earlier / _folder._JOURNAL).write_text('[["taken.txt", "../outside.txt"]]')
    write_folder(earlier, NEW, {})
    assert outside.read_bytes() == b"x"
