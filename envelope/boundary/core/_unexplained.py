"""The check of a fit against its own rows, and the cut where a row contradicts it.

**The test.** A failure at a load whose predictive Pf is p is *unexplained* if, under the model,
fewer than `UNEXPLAINED_CHANCE` failures so improbable are expected in the whole campaign. That
number bounds the chance that a sound fit names any row. A solver's run is no random draw: it
contradicts the model as soon as it failed where the median part is said to hold.

**The cut.** Such a row shows a weak mode that the model lacks. Near its direction, weak parts are
taken to have the model's strength divided by a factor s, which puts their median at the row. "Near"
reaches to the nearest row that carried as much, and log s fades linearly beyond it. For a solver's
runs every part is weak:

    Pf(load) = Pf_model(s · load)

In tests, only a share q is. It is the Clopper–Pearson bound from the rows nearby that were loaded
as far. Those parts are known to fail by the row's load, which leaves the lower half of their
distribution:

    Pf(load) = max(Pf_model(load), q · min(1, 2 · Pf_model(s · load)))

So one weak specimen among a thousand like it leaves a B-basis alone, and governs at a Pf of 0.001.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist
from sklearn.utils import gen_batches

from envelope.boundary.core._route import Route, Tests
from surrogates.base._directions import polar
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import (
    CONDITION_WEIGHT,
    CUT_FADE,
    DEEPEST_BLIND_CUT,
    ORDINARY_PF,
    UNEXPLAINED_CHANCE,
    UNEXPLAINED_SAMPLE_CHANCE,
    WIDEST_CUT,
)
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import NOT_RUN, PASSED, Diagnostic

UNEXPLAINED_ROWS = "unexplained_rows"
_MOST_CUTS = 500  # the deepest ones; the rest lie within them
_CELLS_AT_ONCE = 1_000_000
_ROWS_SHOWN = 8
# With fewer rows, or for a likelier one, small residuals show only how close the fit is.
_FEWEST_TO_STUDENTISE, _SUSPECT_PF = 8, 0.02
_PAST_THE_ROW = 1e-6  # in log load, so that rounding cannot leave a row inside


def improbable(route: Route, chance: FloatArray) -> BoolArray:
    """Return which of the failed rows contradict the model, given the predictive Pf of each."""
    tests = route.tests
    if tests.exact:
        return chance < ORDINARY_PF
    assert tests.points is not None
    if tests.strength is not None and len(chance) >= _FEWEST_TO_STUDENTISE:
        chance = np.minimum(chance, _studentised(chance))
    count = len(tests.points) if tests.weights is None else tests.weights.sum()
    found = np.zeros(len(chance), dtype=bool)
    for row in np.argsort(chance):
        expected, level = route.failures_inside(chance[row]), UNEXPLAINED_SAMPLE_CHANCE
        if expected is None:  # each part was loaded through the whole tail
            expected, level = chance[row] * count, UNEXPLAINED_CHANCE
        if not max(expected, chance[row]) < level:
            break
        found[row] = True
    return found


def _studentised(chance: FloatArray) -> FloatArray:
    """The chance of each failure load, with the scatter estimated from the other rows alone.

    A weak row widens the fitted scatter, and so hides itself. As in Grubbs's test, its normal score
    is divided by the root mean square of the others, and referred to Student's t.
    """
    scores, df = special.ndtri(chance.clip(1e-300, 1 - 1e-6)), len(chance) - 1
    others = np.sqrt((scores @ scores - scores**2).clip(1e-300) / df)
    return np.where(chance < _SUSPECT_PF, special.stdtr(df - 1, scores / others), 1.0)


def diagnostics(tests: Tests, unexplained: BoolArray) -> dict[str, Diagnostic]:
    """Name the rows that the model cannot explain. Collapses have a diagnostic of their own."""
    if tests.failed is None:
        return {UNEXPLAINED_ROWS: Diagnostic(NOT_RUN, "The envelope is not fitted to failures.")}
    collapsed = np.zeros_like(unexplained) if tests.collapsed is None else tests.collapsed
    found = {
        UNEXPLAINED_ROWS: _naming(
            tests,
            unexplained & ~collapsed,
            "No row is weaker than the model allows.",
            "are far weaker than the model and the other rows allow",
            "Check those rows. If they are right, test around them, or fit that failure as a mode "
            "of its own.",
        )
    }
    if tests.collapsed is not None:
        found["collapse"] = _naming(
            tests,
            unexplained & collapsed,
            f"{collapsed.sum()} run(s) collapsed, none against the values.",
            "collapsed at loads that the other values call safe",
            "Check that those runs broke the part and not the solver, and give that failure a "
            "column of its own.",
        )
    return found


def _naming(tests: Tests, named: BoolArray, passed: str, fault: str, remedy: str) -> Diagnostic:
    if not named.any():
        return Diagnostic(PASSED, passed)
    rows = (np.flatnonzero(named) if tests.rows is None else tests.rows[named]).tolist()
    shown = ", ".join(map(str, rows[:_ROWS_SHOWN]))
    if len(rows) > _ROWS_SHOWN:
        shown += " and others"
    failure = Diagnostic.failure(
        f"{len(rows)} row(s) {fault}: row {shown}, counting from 0. Around them the envelope is "
        "cut back as far as the rows nearby require, and there it has no stated confidence.",
        remedy,
    )
    return replace(failure, positions=tuple(rows))


@dataclass(frozen=True)
class Cuts:
    """The weak modes of a fit. Each array has a row for each one."""

    space: LoadSpace
    places: FloatArray  # its direction and conditions
    width: FloatArray  # the distance from that place within which it acts in full
    depth: FloatArray  # log s
    weak: FloatArray  # the number of rows nearby that show it
    sound: FloatArray  # and of those that were loaded as far and held; 0 for a solver's runs

    @classmethod
    def of(cls, space: LoadSpace, tests: Tests, unexplained: BoolArray, median: FloatArray) -> Self:
        """Find the cuts, given the model's median reserve factor of each row."""
        assert tests.points is not None
        assert tests.failed is not None
        strength = np.full(len(median), np.nan) if tests.strength is None else tests.strength
        weights = np.ones(len(median)) if tests.weights is None else tests.weights
        collapsed = np.zeros_like(unexplained) if tests.collapsed is None else tests.collapsed
        held = ~tests.failed & ~collapsed
        # Loads are shares of the model's median strength on their own rays.
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(median > 0, 1 / median, np.nan)
        carried = share * np.where(np.isnan(strength), held, np.minimum(strength, 1))
        broke_at = share * np.where(unexplained, np.nan_to_num(strength, nan=1.0), 1.0)
        weak = unexplained | tests.failed if tests.exact else unexplained
        rows = np.flatnonzero(weak & (broke_at > 0) & (broke_at < 1))
        rows = rows[np.argsort(broke_at[rows])][:_MOST_CUTS]

        images = np.tile(tests.points, (len(space.mirrors), 1))
        images[:, space.loads] = space.origin[space.loads] + space.mirrored(
            space.rays(tests.points)
        )
        places = place_of(space, images).reshape(len(space.mirrors), len(median), -1)
        cuts = []
        for row in rows:
            apart = np.linalg.norm(places - places[0, row], axis=2).min(axis=0)
            stronger = (carried > max(broke_at[row], min(share[row], 1.0))) & ~unexplained
            width, lowest = apart[stronger].min(initial=WIDEST_CUT), broke_at[row]
            if unexplained[row] and np.isnan(strength[row]) and (tests.exact or collapsed[row]):
                # It may have failed anywhere above the most that a row so near has carried.
                below = carried[(apart < width) & (carried > 0) & ~unexplained]
                lowest = min(lowest, below.max(initial=lowest / DEEPEST_BLIND_CUT))
            near = apart <= max(width, CUT_FADE)
            sound = 0.0 if tests.exact else weights[near & stronger].sum()
            cuts.append((width, _PAST_THE_ROW - np.log(lowest), weights[near & weak].sum(), sound))
        columns = np.tile(np.reshape(cuts, (-1, 4)), (len(places), 1)).T
        return cls(space, places[:, rows].reshape(-1, places.shape[2]), *columns)

    def modes(
        self, points: FloatArray, confidence: float | None
    ) -> Iterator[tuple[float, FloatArray]]:
        """Each distinct share q below 1, with the factor s at each point."""
        cuts = np.flatnonzero(self.sound > 0)
        shares = special.betaincinv(self.weak[cuts] + 1, self.sound[cuts], confidence or 0.5)
        shares = 2 ** (np.ceil(2 * np.log2(shares)) / 2)  # rounded up, so that few are distinct
        for share in np.unique(shares):
            yield float(share), self._factor(points, cuts[shares == share])

    def for_every_part(self, points: FloatArray) -> FloatArray:
        """The factor s of the cuts whose share is 1."""
        return self._factor(points, np.flatnonzero(self.sound == 0))

    def _factor(self, points: FloatArray, cuts: IntArray) -> FloatArray:
        depth = np.zeros(len(points))
        if len(cuts) and len(points):
            places = place_of(self.space, points)
            for rows in gen_batches(len(points), max(1, _CELLS_AT_ONCE // len(cuts))):
                beyond = (cdist(places[rows], self.places[cuts]) - self.width[cuts]).clip(0)
                depth[rows] = (self.depth[cuts] - beyond / CUT_FADE).max(axis=1).clip(0)
        return np.exp(depth)


def place_of(space: LoadSpace, points: FloatArray) -> FloatArray:
    """Each point's direction and conditions, free of their units, for distances between rays."""
    directions = polar(space.rays(points) / space.scale[space.loads])[1]
    return np.hstack([directions, CONDITION_WEIGHT * space.settings(points)])
