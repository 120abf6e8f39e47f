"""Which loads were held, and whether a column that was given as a load acts as a condition.

A reserve factor scales every load. That overstates it where a column strengthens the part, and is
really a thickness or a temperature. A confining pressure does the same and is a load, so the data
can only raise the question, unless the failure load follows the column so closely that no envelope
about the origin fits.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from envelope.boundary.core import LOAD_RESPONSE
from envelope.boundary.failure_points._specimens import Specimens
from surrogates.base._thresholds import (
    FOLLOWS_A_HELD_LOAD,
    HELPED_BY_A_HELD_LOAD,
    RISE_TOGETHER,
    WIDER_THAN_SCATTER,
)
from surrogates.base._warnings import NOT_RUN, PASSED, Diagnostic

_Key = str | int
_NO_LOAD = "If {} is no load, as a thickness or a temperature is not, name it in {}."
_FEWEST = 8


def check_loads(specimens: Specimens, keys: Sequence[_Key], told: bool) -> dict[str, Diagnostic]:
    """Return the checks by name. ``told`` says that the user gave the specimens' paths."""
    held = np.flatnonzero(specimens.held.any(axis=0)).tolist()
    powers = [(*_power(specimens, j, side), keys[j]) for j in held for side in (1, -1)]
    power, least, key = max(powers, key=lambda each: each[1], default=(0.0, -np.inf, ""))
    grows = f"The failure load grows with {_name(key)}, about as its power {power:.2f}"
    found = {
        "held_loads": _held(specimens, keys, told),
        LOAD_RESPONSE: Diagnostic(PASSED, "Nothing shows that smaller loads are less safe."),
        "strengthening_load": Diagnostic(PASSED, "No load plainly strengthens the part."),
    }
    if least > FOLLOWS_A_HELD_LOAD:
        detail = f"{grows}, so scaling all the loads down makes no part safer. No load is inside."
        found[LOAD_RESPONSE] = _question(detail, _name(key), None)
        del found["strengthening_load"]
    elif told:
        found["strengthening_load"] = Diagnostic(NOT_RUN, "The load paths were given.")
    elif least > HELPED_BY_A_HELD_LOAD:
        detail = f"{grows}, and a reserve factor counts on {_name(key)} growing with the others."
        found["strengthening_load"] = _question(detail, _name(key), [key])
    elif pair := _rising_together(specimens):
        detail = (
            f"At failure {_name(keys[pair[0]])} and {_name(keys[pair[1]])} rise together, over a "
            "range wider than the usual scatter, as if one of them strengthened the part."
        )
        found["strengthening_load"] = _question(detail, "either", [])
    return found


def _held(specimens: Specimens, keys: Sequence[_Key], told: bool) -> Diagnostic:
    held, count = specimens.held, specimens.broke.sum()
    if not held.any():
        return Diagnostic(PASSED, "No load is taken as held: each specimen's loads rose together.")
    listed = " and ".join(
        f"{_name(key)} ({times} of {count} failures)"
        for key, times in zip(keys, held.sum(axis=0), strict=True)
        if times
    )
    detail = f"Held while the other loads rose: {listed}."
    if not told:
        detail += " That is inferred from its few levels. If it is no load, make it a condition."
    return Diagnostic(PASSED, detail, positions=tuple(np.flatnonzero(held.any(axis=1)).tolist()))


def _question(detail: str, name: str, held: list[_Key] | None) -> Diagnostic:
    """A failure whose remedy is a condition, or else to confirm which loads were ``held``."""
    found = Diagnostic.failure(
        detail, _NO_LOAD.format(name, "conditions"), _NO_LOAD.format(name, "--conditions")
    )
    if held is None:
        return found
    option = f"--held {held[0]!r}" if held else "--held, or held = [] in a study file"
    return replace(
        found,
        remedy=f"{found.remedy} Otherwise say which loads were held, as in held={held}.",
        command_remedy=f"{found.command_remedy} Otherwise say which were held, with {option}.",
    )


def _name(key: _Key) -> str:
    return key if isinstance(key, str) else f"column {key}"


def _rising_together(specimens: Specimens) -> tuple[int, int] | None:
    """Two loads of one sign each whose sizes at failure are closely and widely correlated."""
    rays = specimens.rays[specimens.broke]
    columns = np.flatnonzero((rays > 0).all(axis=0) | (rays < 0).all(axis=0))
    if len(rays) < _FEWEST or len(columns) < 2:
        return None
    covariance = np.cov(np.log(np.abs(rays[:, columns])).T)
    for i, j in zip(*np.triu_indices(len(columns), 1), strict=True):
        first, second, both = covariance[i, i], covariance[j, j], covariance[i, j]
        one_ray = first + second - 2 * both < 1e-4 * first
        wide = max(first, second) > WIDER_THAN_SCATTER**2
        if wide and not one_ray and both > RISE_TOGETHER * np.sqrt(first * second) > 1e-12:
            return int(columns[i]), int(columns[j])
    return None


def _power(specimens: Specimens, column: int, side: int) -> tuple[float, float]:
    """The slope of the log of the loads that rose on the log of a held one, and its 99% bound.

    It is below 1 on any envelope that a ray from the origin crosses once.
    """
    chosen = specimens.take(specimens.held[:, column] & (side * specimens.rays[:, column] > 0))
    levels = np.log(np.abs(chosen.rays[:, column]))
    if len(levels) < 3 or np.ptp(levels) < 0.1:
        return 0.0, -np.inf
    sizes = np.log(np.linalg.norm(chosen.rays * ~chosen.held, axis=1))
    other = np.delete(chosen.rays * chosen.held, column, axis=1)
    known = np.c_[np.ones(len(levels)), other, chosen.settings]
    both = np.c_[levels, sizes]
    fit, _, rank, _ = np.linalg.lstsq(known, both)
    levels, sizes = (both - known @ fit).T
    if (spare := len(levels) - rank - 1) < 1 or (squares := levels @ levels) < 1e-6:
        return 0.0, -np.inf
    slope = levels @ sizes / squares
    error = np.linalg.norm(sizes - slope * levels) / np.sqrt(spare * squares)
    return float(slope), float(slope - special.stdtrit(spare, 0.99) * error)
