"""Commands that meet in one result folder, as real processes."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from envelope.study.result._folder import read_results, read_whole, write_folder
from envelope.study.result._lock import LOCK, locked

# The lock alone, since importing the rest of the package would take most of the time.
HOLDER = """
import sys
from pathlib import Path
from envelope.study.result._lock import locked
with locked(Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""
COUNTER = """
import sys, time
from pathlib import Path
from envelope.study.result._lock import locked
for _ in range(15):
    with locked(Path(sys.argv[1])):
        count = int(Path(sys.argv[2]).read_text())
        time.sleep(0.004)
        Path(sys.argv[2]).write_text(str(count + 1))
"""


@pytest.fixture
def start():
    started = []

    def run(script, *arguments):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-c", script, *map(str, arguments)]
        started.append(subprocess.Popen(command, text=True, cwd=Path(__file__).parents[4], **pipes))
        return started[-1]

    yield run
    for process in started:
        process.kill()
        process.communicate()


def test_a_second_process_waits_for_the_folder_and_says_so(start, tmp_path):
    with locked(tmp_path):
        second = start(HOLDER, tmp_path)
        assert "Waiting for another command" in second.stderr.readline()
    assert second.stdout.readline() == "held\n"


def test_processes_hold_a_folder_one_at_a_time_and_leave_no_lock(start, tmp_path):
    (tmp_path / "count").write_text("0")
    processes = [start(COUNTER, tmp_path / "result", tmp_path / "count") for _ in range(3)]
    assert [process.wait(60) for process in processes] == [0, 0, 0]
    assert (tmp_path / "count").read_text() == "45"
    assert not (tmp_path / "result" / LOCK).exists()


def test_a_killed_run_leaves_no_lock_that_blocks(start, tmp_path):
    holder = start(HOLDER, tmp_path / "new")
    assert holder.stdout.readline() == "held\n"
    holder.kill()
    holder.wait()
    write_folder(tmp_path / "new", {"a": b"a"}, {})
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == ["a", "results.json"]


def test_a_reader_does_not_undo_an_update_that_is_under_way(start, tmp_path):
    write_folder(tmp_path, {}, {"seed": 1})
    record = read_results(tmp_path)
    holder = start(
        HOLDER.replace(
            "sys.stdin.read()", "import time; time.sleep(0.3); new.replace(old)"
        ).replace("with locked", "new, old = map(Path, sys.argv[2:])\nwith locked"),
        *(tmp_path, tmp_path / ".envelope-update" / "new.json", tmp_path / "results.json"),
    )
    (tmp_path / ".envelope-update").mkdir()
    (tmp_path / ".envelope-update" / "new.json").write_text(json.dumps(record | {"seed": 2}))
    assert holder.stdout.readline() == "held\n"
    assert read_results(tmp_path)["seed"] == 2


@pytest.mark.parametrize("second", ["b", "renamed"])
def test_a_reader_never_mixes_two_results(tmp_path, second):
    write_folder(tmp_path, {"a": b"old", "b": b"old"}, {})
    updates = [{"a": b"new", second: b"new"}]

    def read():
        first = (tmp_path / "a").read_bytes()
        while updates:
            write_folder(tmp_path, updates.pop(), {})
        return first, (tmp_path / ("b" if first == b"old" else second)).read_bytes()

    assert read_whole(tmp_path, read) == (b"new", b"new")


def test_a_reader_of_a_quiet_folder_writes_nothing_in_it(tmp_path):
    write_folder(tmp_path, {}, {})
    assert read_whole(tmp_path, lambda: [p.name for p in tmp_path.iterdir()]) == ["results.json"]
