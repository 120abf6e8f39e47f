"""Keeping the process's warning filters whole while threads work.

``warnings.catch_warnings`` saves the filters and puts them back, and scikit-learn calls it in every
fit. When two threads overlap, the later one saves the earlier one's "ignore", and puts that back
for good. So the first of any overlapping work saves the filters, and the last restores them.
"""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class _Overlap:
    lock: threading.Lock = field(default_factory=threading.Lock)
    saved: ExitStack = field(default_factory=ExitStack)
    users: int = 0


_overlaps: dict[int, _Overlap] = {}  # by process, as a forked worker inherits its parent's
_record: ContextVar[list[Warning]] = ContextVar("record")


@contextmanager
def filters_restored() -> Iterator[None]:
    """Leave the filters as they were, once every thread that entered this context has left it."""
    overlap = _overlaps.setdefault(os.getpid(), _Overlap())
    with overlap.lock:
        if not overlap.users:
            overlap.saved.enter_context(warnings.catch_warnings())
        overlap.users += 1
    try:
        yield
    finally:
        with overlap.lock:
            overlap.users -= 1
            if not overlap.users:
                overlap.saved.close()


@contextmanager
def recorded() -> Iterator[list[Warning]]:
    """Keep this thread's warnings in a list. It is for worker processes, as it hides all others."""
    record: list[Warning] = []
    token = _record.set(record)
    try:
        with filters_restored():
            warnings.simplefilter("always")
            warnings.showwarning = _keep
            yield record
    finally:
        _record.reset(token)


def _keep(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    _record.get([]).append(message if isinstance(message, Warning) else category(message))
