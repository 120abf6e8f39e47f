"""Seeds, threads and workers: a simulation gives one result for any ``n_jobs`` and backend."""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from surrogates.base._limits import MAX_WORKERS
from surrogates.base._typing import Seed
from surrogates.base._validation import check_count
from surrogates.base._warnings import AssumptionWarning, collected, issue

Result = TypeVar("Result")


def seed_sequence(random_state: Seed) -> np.random.SeedSequence:
    """Turn any ``random_state`` into a fresh seed sequence, leaving NumPy's global state alone."""
    if isinstance(random_state, np.random.SeedSequence):
        return np.random.SeedSequence(random_state.entropy, spawn_key=random_state.spawn_key)
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return np.random.SeedSequence(int.from_bytes(random_state.bytes(16), "little"))
    if random_state is None or (isinstance(random_state, int | np.integer) and random_state >= 0):
        return np.random.SeedSequence(random_state)
    raise ValueError(
        "random_state must be None, a whole number that is not negative, or a NumPy generator; "
        f"got {random_state!r}."
    )


def generator(random_state: Seed) -> np.random.Generator:
    """Return a NumPy generator for any ``random_state``."""
    return np.random.default_rng(seed_sequence(random_state))


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread within a ``with`` block."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    """Finding the loaded libraries takes longer than a small fit, so it is done once."""
    return ThreadpoolController()


def run_chunks(
    simulate: Callable[[int, np.random.Generator], Result],
    total: int,
    chunk_size: int,
    *,
    random_state: Seed,
    n_jobs: int | None = None,
    progress: bool | str = False,
    delay: float = 0.0,
    quiet: bool = False,
) -> list[Result]:
    """Call ``simulate(size, rng)`` on chunks that add up to ``total``; return results in order.

    Each chunk builds its generator where it runs, so a chunk that is run again after a worker is
    lost draws the same numbers. Workers get scikit-learn's configuration. Their warnings are issued
    here, once each, and ``quiet`` drops every warning. ``progress`` shows a bar on stderr; a string
    labels it. The bar appears after ``delay`` seconds.
    """
    if n_jobs is not None and n_jobs > 0:
        check_count(n_jobs, "n_jobs", maximum=MAX_WORKERS)
    sizes = [min(chunk_size, total - start) for start in range(0, total, chunk_size)]
    chunks = zip(sizes, seed_sequence(random_state).spawn(len(sizes)), strict=True)
    serial = effective_n_jobs(n_jobs) == 1
    label = progress if isinstance(progress, str) else None
    results = []
    raised: dict[tuple[type, str], Warning] = {}
    with ExitStack() as stack:
        bar = stack.enter_context(
            tqdm(total=total, desc=label, disable=not progress, leave=False, delay=delay)
        )
        if quiet or not serial:
            stack.enter_context(_filters_restored())
        if quiet:
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            stack.enter_context(collected())
        finished: Iterable[tuple[Result, list[Warning]]] = (
            ((simulate(size, generator(seed)), []) for size, seed in chunks)
            if serial
            else _on_workers(simulate, chunks, n_jobs)
        )
        for size, (result, caught) in zip(sizes, finished, strict=True):
            results.append(result)
            raised |= {(type(warning), str(warning)): warning for warning in caught if not quiet}
            bar.update(size)
    for warning in raised.values():
        if isinstance(warning, AssumptionWarning):
            issue(warning)
        else:
            warnings.warn(warning, stacklevel=2)
    return results


def _on_workers(
    simulate: Callable[[int, np.random.Generator], Result],
    chunks: Iterable[tuple[int, np.random.SeedSequence]],
    n_jobs: int | None,
) -> Iterable[tuple[Result, list[Warning]]]:
    config = sys.modules["sklearn"].get_config() if "sklearn" in sys.modules else None
    task = partial(_run_chunk, simulate, caller=os.getpid(), config=config)
    try:
        workers = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # The multiprocessing backend returns its results all at once, and cannot pickle a lambda.
        workers = Parallel(n_jobs=n_jobs)
        task = _portable(partial(_with_portable_result, task, os.getpid()))
    return workers(delayed(task)(size, seed) for size, seed in chunks)


def _portable(value: Any) -> Any:
    return wrap_non_picklable_objects(value, keep_wrapper=False)


def _with_portable_result(task: Callable[..., Any], caller: int, *chunk: Any) -> Any:
    return task(*chunk) if os.getpid() == caller else _portable(task(*chunk))


def _run_chunk(
    simulate: Callable[[int, np.random.Generator], Result],
    size: int,
    seed: np.random.SeedSequence,
    caller: int,
    config: dict[str, Any] | None = None,
) -> tuple[Result, list[Warning]]:
    """Run one chunk on a worker, which is a thread of the process ``caller`` or another process."""
    with ExitStack() as stack:
        if config is not None:
            from sklearn import config_context

            stack.enter_context(config_context(**config))
        stack.enter_context(_filters_restored())
        # In the caller's process, other libraries' warnings reach the user unaided.
        others = stack.enter_context(_recorded()) if os.getpid() != caller else []
        held = stack.enter_context(collected())
        # A copy of the seed, as spawning from a generator (scipy's Sobol does) advances it.
        result = simulate(size, generator(seed))
    return result, [*held, *others]


@dataclass
class _Overlap:
    lock: threading.Lock = field(default_factory=threading.Lock)
    saved: ExitStack = field(default_factory=ExitStack)
    users: int = 0


_overlaps: dict[int, _Overlap] = {}  # by process, as a forked worker inherits its parent's
_record: ContextVar[list[Warning]] = ContextVar("record")


@contextmanager
def _filters_restored() -> Iterator[None]:
    """Leave the filters as they were, once every thread that entered this context has left it.

    ``warnings.catch_warnings`` saves the filters and puts them back, and scikit-learn calls it in
    every fit. When two threads overlap, the later one saves the earlier one's "ignore", and puts
    that back for good. So the first of any overlapping work saves the filters, and the last
    restores them.
    """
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
def _recorded() -> Iterator[list[Warning]]:
    """Keep this thread's warnings in a list. It is for worker processes, as it hides all others."""
    record: list[Warning] = []
    token = _record.set(record)
    try:
        with _filters_restored():
            warnings.simplefilter("always")
            warnings.showwarning = _keep
            yield record
    finally:
        _record.reset(token)


def _keep(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    _record.get([]).append(message if isinstance(message, Warning) else category(message))
