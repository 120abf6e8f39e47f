"""The diagnostics that every route has."""

from collections.abc import Mapping, Sequence

from envelope.boundary.core._posterior import Level
from envelope.boundary.core._route import NO_SCATTER, Route
from surrogates.base._thresholds import FAILURES_THAT_TEST_A_TAIL, FEWEST_BATCHES, ORDINARY_PF
from surrogates.base._warnings import NOT_RUN, PASSED, Diagnostic

_HEAVIEST = "weibull"  # of the usual lower tails


def tail(route: Route, families: Sequence[str], pf: float) -> Diagnostic:
    """Whether the tests reach as far into the tail as ``pf`` does."""
    count = route.tests.count
    if count is None:
        return Diagnostic(NOT_RUN, "No tail of the scatter is estimated from tests.")
    if pf >= ORDINARY_PF:
        return Diagnostic(PASSED, f"At Pf = {pf:g} the usual distributions of strength agree.")
    cautious = _HEAVIEST in families
    expected = None if cautious else route.failures_inside(pf)
    if pf * count >= 1 if expected is None else expected >= FAILURES_THAT_TEST_A_TAIL:
        return Diagnostic(PASSED, f"The {count:,.0f} tests reach as far as Pf = {pf:g}.")
    cause = (
        f"pf={pf:g} is beyond what {count:,.0f} tests can show"
        if expected is None
        else f"Too few samples lie near the boundary at pf={pf:g} to test it"
    )
    detail = (
        f"{cause}, so the envelope rests on the assumed tail of the scatter "
        f"({', '.join(families)}). No confidence level covers a heavier one."
    )
    if cautious:
        return Diagnostic.failure(detail, "Only more tests can rule one out.")
    remedy = "Unless you know that the tail is right, {}, or add tests."
    return Diagnostic.failure(detail, *map(remedy.format, route.tail_remedy))


def batches(count: int | None, level: Level) -> Diagnostic:
    """Whether there are enough batches for a confidence about a new one."""
    if count is None:
        return Diagnostic(NOT_RUN, "No batches were given, so the tests count as independent.")
    if count >= FEWEST_BATCHES:
        return Diagnostic(PASSED, f"From {count} batches, answers are for a part from a new one.")
    loss = "its Pf rests on a prior" if level.confidence is None else "the confidence cannot be had"
    return Diagnostic.failure(
        f"The tests come from {count} batch{'es' * (count > 1)}, too few to show the scatter "
        f"between batches, so for a part from a new batch {loss}.",
        f"Test parts from at least {FEWEST_BATCHES} batches.",
    )


def distribution(
    offered: Sequence[str], kept: Sequence[str], gains: Mapping[str, float]
) -> Diagnostic:
    """Say which families the data rule out, and what naming one of the others would gain."""
    if list(offered) == [NO_SCATTER]:
        return Diagnostic(NOT_RUN, "The part is taken to have no scatter.")
    if len(offered) == 1:
        return Diagnostic(NOT_RUN, f"The scatter is taken to be {offered[0]}.")
    ruled_out = " and ".join(name for name in offered if name not in kept)
    found = f"The data rule out {ruled_out} scatter." if ruled_out else "No family is ruled out."
    if not gains:
        return Diagnostic(PASSED, f"{found} The answers are for {kept[0]} scatter.")
    named = ", ".join(f"{name} {gain:.1%}" for name, gain in gains.items())
    return Diagnostic(
        PASSED,
        f"{found} The bound is the lowest of {', '.join(kept)}. Naming one would raise a typical "
        f"tolerance: {named}.",
    )
