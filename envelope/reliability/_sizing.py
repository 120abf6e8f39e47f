"""The least value of a condition, such as a thickness, that is enough."""

from collections.abc import Callable, Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from tqdm.auto import tqdm

from envelope.boundary.core import Envelope, boundary_of, level_of
from envelope.reliability._result import Reliability
from envelope.reliability._service import assess, check_envelope
from surrogates.base._columns import as_frame, position
from surrogates.base._conditions import Condition
from surrogates.base._parallel import seed_sequence
from surrogates.base._validation import check_fraction, check_positive
from surrogates.base._warnings import warn_of

_STEPS_FOR_CASES, _STEPS_FOR_PF = 32, 4  # of the scan over the tested range


class NoSizeError(ValueError):
    """No tested value of the condition is enough."""


def size_for(
    envelope: Envelope,
    condition: str,
    loads: Any,
    *,
    factor: float = 1.0,
    pf: float | None = None,
    **of_service_reliability: Any,
) -> float:
    """Return the least value of a condition, within its tested range, that is enough.

    Parameters
    ----------
    envelope : Envelope
    condition : str
        One of its numeric conditions, such as a thickness.
    loads : data frame or dict
        The load cases, with any other conditions. With ``pf``, as for `service_reliability`.
    factor : float, default=1.0
        A factor of safety on the loads.
    pf : float, optional
        By default every case must be inside the envelope. With ``pf``, the ``bound`` of
        `service_reliability` must be at most this: Pf at the confidence, if there is one, plus the
        probability of a load beyond the evidence.
    **of_service_reliability
        ``correlation``, ``events``, ``confidence`` and ``random_state``.

    Returns
    -------
    float

    Raises
    ------
    ValueError
        If no tested value is enough. The message says how near the best one comes.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from envelope import MarginEnvelope
    >>> runs = pd.DataFrame(np.random.default_rng(0).uniform([0, 1], [400, 4], (20, 2)))
    >>> runs.columns = ["N", "t"]
    >>> envelope = MarginEnvelope(kind="failure_index", conditions=["t"])
    >>> envelope = envelope.fit(runs, runs.N / (100 * runs.t))
    >>> print(f"{size_for(envelope, 't', {'N': [120, 160]}, factor=1.5):.1f}")
    2.4
    """
    if pf is not None:
        return size_in_service(envelope, condition, loads, factor, pf, **of_service_reliability)[0]
    if of_service_reliability:
        raise ValueError(
            f"{', '.join(of_service_reliability)} can only go with pf, the Pf in service to meet. "
            "Without pf, the cases are checked at the envelope's own pf and confidence."
        )
    sized, factor = _condition(envelope, condition), check_positive(factor, "factor")
    boundary, level = boundary_of(envelope), level_of(envelope)
    if isinstance(loads, Mapping) and any(hasattr(value, "cdf") for value in loads.values()):
        raise ValueError("Random loads need pf, the probability of failure in service to meet.")
    if isinstance(loads, Mapping):
        loads = pd.DataFrame(loads) if any(map(np.ndim, loads.values())) else pd.DataFrame([loads])
    points = boundary.space.points(_with_value(loads, sized, sized.tested[0], boundary.space.names))
    points = boundary.space.along(points, factor)

    def shortfall(value: float) -> float:
        points[:, sized.column] = value
        return 1 - min(boundary.crossing(points, level).factor.min(), 10.0)

    size, enough = _least(shortfall, sized, _STEPS_FOR_CASES, tolerance=1e-6)
    points[:, sized.column] = size
    answers = envelope.check(boundary.space.table(points))  # for its warnings too
    if not enough:
        raise NoSizeError(
            f"No tested value of {sized.name} is enough ({sized}). At best, at {size:g}, the least "
            f"reserve factor is {answers['reserve_factor'].min():.3g}, with "
            f"{np.sum(answers['verdict'] == 'unknown')} of {len(answers)} case(s) beyond the "
            "evidence. Add tests or runs at other values, or lower the loads."
        )
    return size


def size_in_service(
    envelope: Envelope, condition: str, loads: Any, factor: float, pf: float, **options: Any
) -> tuple[float, Reliability]:
    """Return the least value at which the bound on Pf is at most ``pf``, and the result there."""
    sized, names = _condition(envelope, condition), boundary_of(envelope).space.names
    factor, pf = check_positive(factor, "factor"), check_fraction(pf, "pf")
    options["random_state"] = seed_sequence(options.get("random_state"))  # the same at each size

    @cache
    def result(value: float) -> Reliability:
        return assess(envelope, _with_value(loads, sized, value, names), factor, **options)

    def shortfall(value: float) -> float:
        return np.log(max(result(value).bound / pf, 1e-9))

    size, enough = _least(shortfall, sized, _STEPS_FOR_PF, tolerance=5e-4)
    best = result(size)
    warn_of(best.diagnostics)
    if not enough:
        raise NoSizeError(
            f"No tested value of {sized.name} is enough for a Pf of {pf:g} ({sized}). At best, at "
            f"{size:g}, the bound is {best.bound:.2g}, of which {best.unknown:.2g} is beyond the "
            "evidence. Add tests or runs at other values, or lower the loads."
        )
    return size, best


def _condition(envelope: Envelope, condition: Any) -> Condition:
    check_envelope(envelope)
    space = boundary_of(envelope).space
    column = position(condition, space.names, space.width, "condition")
    numeric = {each.column: each for each in space.conditions if each.words is None}
    if column not in numeric:
        raise ValueError(
            f"{condition!r} is not a numeric condition of the envelope, which has "
            f"{[each.name for each in numeric.values()] or 'none'}. Fit it with the size among "
            "its conditions."
        )
    return numeric[column]


def _with_value(loads: Any, sized: Condition, value: float, names: Any) -> Any:
    """The loads, with this value of the condition in place of any fixed one that they have."""
    if isinstance(loads, Mapping) and names:
        if not isinstance(loads.get(sized.name, value), Real):
            raise ValueError(f"{sized.name} is being sized, so it cannot be random. Leave it out.")
        return {**loads, sized.name: value}
    if isinstance(loads, Mapping) and all(isinstance(key, int) for key in loads):
        return {**loads, sized.column: value}
    if isinstance(loads, Mapping):
        items = list(loads.items())
        return dict([*items[: sized.column], (sized.name, value), *items[sized.column :]])
    if isinstance(table := as_frame(loads), pd.DataFrame) and names:
        return table.assign(**{sized.name: value})
    return np.insert(np.atleast_2d(np.asarray(table, dtype=object)), sized.column, value, axis=1)


def _least(
    shortfall: Callable[[float], float], sized: Condition, steps: int, tolerance: float
) -> tuple[float, bool]:
    """Return the least value whose shortfall is below 0, and True; or the best, and False.

    More of a condition is not always better, so the range is scanned upwards before the search.
    """
    tried: dict[float, float] = {}
    with tqdm(
        desc=f"Sizing {sized.name}", unit=" sizes", delay=2, disable=None, leave=False
    ) as bar:

        def trial(value: float) -> float:
            if value not in tried:
                tried[value] = shortfall(value)
                bar.update()
            return tried[value]

        values = np.linspace(sized.tested[0], sized.tested[-1], steps + 1).tolist()
        first = next((k for k, value in enumerate(values) if trial(value) < 0), None)
        if first is None:
            return min(reversed(tried), key=tried.__getitem__), False
        if first:
            step = tolerance * (values[-1] - values[0])
            optimize.brentq(lambda v: trial(v) or 1e-300, *values[first - 1 : first + 1], xtol=step)
    return min(value for value in tried if tried[value] < 0), True
