"""Running a command so that nothing of it outlives its time limit, Ctrl-C or this process.

This file is also run as a script, to watch over the command, so it imports little.
"""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

LOG = "solver.log"
_POLL = 0.2  # seconds
_TIME_TO_END = 10.0  # seconds from SIGTERM to SIGKILL, in which a wrapper can cancel a queued job


def run_command(
    command: Sequence[str], folder: Path, timeout: float, check_in: Callable[[], None]
) -> int:
    """Run a command in a folder, and return its exit code. ``check_in`` raises to stop it."""
    with ExitStack() as stack:
        process = subprocess.Popen(
            [_program(command[0], folder), *command[1:]],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=stack.enter_context((folder / LOG).open("wb")),
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        stack.callback(process.wait)
        try:
            # Its input closes when this process ends in any way, and it then ends the command.
            watcher = subprocess.Popen(
                [sys.executable, "-P", __file__, str(process.pid)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            stack.enter_context(watcher)
            stack.callback(watcher.kill)
            deadline = time.monotonic() + timeout
            while process.poll() is None:
                check_in()
                if time.monotonic() > deadline:
                    raise TimeoutError(f"the command timed out after {timeout:g} s")
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL)
            return process.returncode
        finally:
            _end_family(process.pid, is_running=process.returncode is None)


def means_killed(code: int, platform: str = sys.platform) -> bool:
    """Whether an exit code is one that a kill or a crash leaves, also through a wrapper script."""
    if platform == "win32":
        # taskkill and the Task Manager leave 1, and psutil 15. Stop-Process leaves -1, and a crash
        # or Ctrl-C a status code, which both have the top bit set.
        return code in (1, 15) or code < 0 or code >= 2**31
    by_shell = 128 < code < 160  # 128 + the signal
    by_python = 256 - code in (6, 9, 11, 15)  # a script passed on minus the signal
    return code < 0 or by_shell or by_python or code == 124  # the last is from timeout(1)


def _program(name: str, folder: Path) -> str:
    """A program's full path. Without it, Windows does not start a batch file such as abaqus.bat."""
    found = shutil.which(str(folder.absolute() / name) if os.path.dirname(name) else name)
    return os.path.abspath(found) if found else name


def _end_family(pid: int, *, is_running: bool) -> None:
    """Ask a command and all that it started to end, and kill those that do not end in time."""
    import psutil

    def is_alive(member: Any) -> bool:
        with suppress(psutil.Error):
            return bool(member.is_running() and member.status() != psutil.STATUS_ZOMBIE)
        return False

    asked = _family(pid, is_running)
    if not asked:
        return
    try:
        for member in asked:
            with suppress(psutil.Error):
                member.terminate()
        deadline = time.monotonic() + _TIME_TO_END
        while any(map(is_alive, asked)) and time.monotonic() < deadline:
            time.sleep(_POLL / 10)
    finally:
        for member in {*asked, *_family(pid, is_running)}:
            with suppress(psutil.Error):
                member.kill()


def _family(pid: int, is_running: bool) -> list[Any]:
    """Its descendants, which may have left its group, and its group, which holds the orphans."""
    import psutil

    family = []
    if is_running:
        with suppress(psutil.Error):
            family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    if sys.platform != "win32":
        for other in psutil.pids():
            with suppress(OSError, psutil.Error):
                if os.getpgid(other) == pid:
                    family.append(psutil.Process(other))
    return list(dict.fromkeys(family))


if __name__ == "__main__":
    sys.stdin.buffer.read()
    _end_family(int(sys.argv[1]), is_running=True)
