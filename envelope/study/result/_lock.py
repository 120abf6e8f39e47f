"""The lock on a result folder.

It is the operating system's lock on a file in the folder, so it ends with its process however
that ends. The file that a killed run leaves behind blocks nothing, and the next run removes it.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

LOCK = ".envelope-lock"

_held: ContextVar[tuple[Path, ...]] = ContextVar("held", default=())
_SECONDS_A_TRY = 0.5


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for a folder's lock and hold it. A folder made for the purpose goes if left empty."""
    if (place := folder.resolve()) in _held.get():
        yield
        return
    missing = [path for path in (place, *place.parents) if not path.exists()]
    lock = _acquired(folder)
    token = _held.set((*_held.get(), place))
    try:
        yield
    finally:
        _held.reset(token)
        # Removed while still held: filelock sends whoever waited on it to a new file. On Windows
        # an open file cannot be removed, and filelock removes it after closing it.
        if os.name != "nt":
            with suppress(OSError):
                (place / LOCK).unlink()
        lock.release()
        for path in missing:
            with suppress(OSError):
                path.rmdir()


def _acquired(folder: Path) -> FileLock:
    lock = FileLock(folder / LOCK)
    for tries in count():
        folder.mkdir(parents=True, exist_ok=True)
        with suppress(Timeout, FileNotFoundError):  # a fit that fails removes its new folder
            lock.acquire(timeout=_SECONDS_A_TRY)
            break
        if not tries:
            print(f"Waiting for another command to finish with {folder}.", file=sys.stderr)
    return lock
