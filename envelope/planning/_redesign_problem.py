"""A part with one design variable: its mass and its Pf, tabulated over the designs.

The margin separates: a part fails when log(response / capacity) ≥ −log(true / calculated). So one
table of quantiles of the left side, at a few designs, serves every value of the model error, and
therefore every outcome of a test.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from envelope.planning._inputs import (
    Distribution,
    at_scores,
    check_distribution,
    evaluate,
    mean_of,
    warning_once,
)
from envelope.planning._sampling import (
    DEEPEST_SCORE,
    SCORES,
    add_independent,
    batch_size,
    exceedance_score,
    log_of,
    steepest_direction,
    tail_points,
)
from surrogates.base._parallel import run_chunks
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import check_bounds, check_positive

_FEWEST_IN_TAIL = 10

_STRIDE = 8  # Tabulated designs to each sampled one.
_SAMPLED_STEPS = 24
_REPLICATES = 8


def weighted_quantiles(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, float]:
    """Tabulate a weighted sample at ``SCORES``; return the highest score that it resolves too.

    Past that score the table goes on along a straight line: a lognormal tail for the response.
    """
    order = np.argsort(values)[::-1]
    values, shares = values[order], weights[order] / weights.sum()
    above = np.cumsum(shares)
    scores = -ndtri(np.minimum(above - shares / 2 + ndtr(-DEEPEST_SCORE), 1 - 1e-12))
    sparse = np.flatnonzero(above**2 < _FEWEST_IN_TAIL * np.cumsum(shares**2))[-1]
    deepest = min(scores[min(sparse + 1, 3 * len(scores) // 4)], DEEPEST_SCORE - 0.5)
    inner, outer = np.interp([deepest - 1, deepest], scores[::-1], values[::-1])
    sampled = np.interp(SCORES, scores[::-1], values[::-1])
    line = outer + (outer - inner) * (SCORES - deepest)
    return np.where(deepest >= SCORES, sampled, line), float(deepest)


@dataclass(frozen=True)
class FailureCurves:
    """Quantiles of log(response / capacity) at a few designs, and its trend between them."""

    designs: FloatArray
    #: The log of the nominal response at each of ``designs``.
    trend: FloatArray
    #: Every ``stride``-th design has a row of ``quantiles``, from which the trend is taken out.
    stride: int
    quantiles: FloatArray

    def pf(self, designs: FloatArray, factors: FloatArray) -> FloatArray:
        """Return the Pf of each design when its true response is ``factors`` × the calculated."""
        position = np.interp(designs, self.designs, np.arange(len(self.designs))) / self.stride
        row = np.minimum(position.astype(int), len(self.quantiles) - 2)
        thresholds = -np.log(factors) - np.interp(designs, self.designs, self.trend)
        beta = np.empty(len(designs))
        for index in np.unique(row):
            here = row == index
            beta[here] = self._beta(index, position[here] - index, thresholds[here])
        return ndtr(-beta)

    def blurred_pf(self, index: int, factors: FloatArray, drift: float) -> FloatArray:
        """Return the Pf of ``designs[index]``, averaged over a further error within ±``drift``."""
        row = min(index // self.stride, len(self.quantiles) - 2)
        share = index / self.stride - row
        if drift < 1e-9:
            return ndtr(-self._beta(row, share, -np.log(factors) - self.trend[index]))
        # The running integral of Pf over the factor gives every average by one subtraction.
        thresholds = np.unique(self.quantiles[row : row + 2, ::2])[::-1]
        thresholds = np.r_[thresholds[0] + 1e-9, thresholds, thresholds[-1] - 1e-9]
        low, high = factors.min() * max(1 - drift, 1e-6), factors.max() * (1 + drift)
        nodes = np.exp(np.clip(-thresholds - self.trend[index], np.log(low), np.log(high)))
        nodes = np.r_[low, nodes, high]
        pf = ndtr(-self._beta(row, share, -np.log(nodes) - self.trend[index]))
        integral = np.r_[0, np.cumsum(np.diff(nodes) * (pf[1:] + pf[:-1]) / 2)]
        upper, lower = (np.interp(factors * (1 + s * drift), nodes, integral) for s in (1, -1))
        return np.clip((upper - lower) / (2 * drift * factors), ndtr(-SCORES[-1]), 1)

    def _beta(self, row: int, share: float | FloatArray, thresholds: FloatArray) -> FloatArray:
        near, far = (exceedance_score(q, thresholds) for q in self.quantiles[row : row + 2])
        return near + share * (far - near)


@dataclass(frozen=True)
class DesignTable:
    """Everything about the part that does not depend on the outcome of the test."""

    name: str
    #: The position of the tested design among ``curves.designs``.
    tested: int
    masses: FloatArray
    curves: FailureCurves
    #: The same curves from independent parts of the sample, which show its sampling error.
    replicates: list[FailureCurves]
    #: The normal score of the response up to which the sample resolves its tail.
    depth: float


@dataclass(frozen=True)
class Part:
    """The user's response function with its random inputs, one of which can be redesigned."""

    response: Any
    inputs: Mapping[str, Distribution]
    design: str

    def __post_init__(self) -> None:
        if not isinstance(self.inputs, Mapping) or self.design not in self.inputs:
            known = list(self.inputs) if isinstance(self.inputs, Mapping) else self.inputs
            raise ValueError(
                "inputs must map each name to a distribution or a number, and design must be one "
                f"of the names; got design={self.design!r} and inputs {known!r}."
            )
        checked = {k: check_distribution(d, f"inputs[{k!r}]") for k, d in self.inputs.items()}
        object.__setattr__(self, "inputs", checked)
        check_positive(self.tested, f"The mean of the design variable {self.design!r}")

    @property
    def tested(self) -> float:
        """The nominal value of the design variable before any redesign."""
        return mean_of(self.inputs[self.design], self.design)

    def at(self, values: FloatArray, designs: FloatArray) -> FloatArray:
        """Return the response, a row a design, of parts whose inputs are the rows of ``values``."""
        names = list(self.inputs)
        points = np.repeat(values[None], len(designs), axis=0)
        points[:, :, names.index(self.design)] *= designs[:, None] / self.tested
        flat = points.reshape(-1, len(names))
        return evaluate(self.response, flat, names, "response").reshape(len(designs), -1)

    def values(self, scores: FloatArray) -> FloatArray:
        """Return the inputs, a column each, at normal scores given as a row each."""
        pairs = zip(self.inputs.values(), scores, strict=True)
        return np.column_stack([at_scores(distribution, row) for distribution, row in pairs])

    def nominal(self, designs: FloatArray) -> FloatArray:
        """Return the response of each design with every input at its mean."""
        means = [mean_of(distribution, name) for name, distribution in self.inputs.items()]
        response = self.at(np.array([means]), designs)[:, 0]
        if response.min() <= 0:
            raise ValueError(
                f"The nominal response is {response.min():.4g} at {self.design} = "
                f"{designs[response.argmin()]:.4g}. Errors are relative, so the response must be "
                "above zero and fail when high: use its magnitude, or narrow the bounds."
            )
        return response

    def tested_response(self, scores: FloatArray) -> FloatArray:
        """Return the response of the tested design at normal scores of its inputs."""
        return self.at(self.values(scores), np.array([self.tested]))[0]


def tabulate(
    part: Part,
    capacity: Distribution,
    bounds: tuple[float, float],
    mass: Callable[[float], float],
    samples: int,
    *,
    random_state: Seed,
    n_jobs: int | None,
    progress: bool,
) -> DesignTable:
    """Sample the response over the range of designs, with the same parts for every design."""
    capacity = check_distribution(capacity, "capacity")
    check_positive(mean_of(capacity, "capacity"), "The mean capacity")
    designs, tested = _design_grid(part, bounds)
    if not callable(mass):
        raise ValueError(f"mass must be a function of the design variable, got {mass!r}.")
    masses = np.array([check_positive(float(mass(d)), f"mass({d:.6g})") for d in designs])
    with warning_once():
        trend = np.log(part.nominal(designs))
        direction = steepest_direction(part.tested_response, len(part.inputs))
        chunks = run_chunks(
            partial(_sample, part, direction, designs[::_STRIDE]),
            samples,
            min(batch_size(samples, _REPLICATES), 2048),
            random_state=random_state,
            n_jobs=n_jobs,
            progress=progress and "Responses",
        )
    weakness = -log_of(at_scores(capacity, -SCORES))

    def curves(
        some: list[tuple[FloatArray, FloatArray]], cells: int, every: int = 1
    ) -> tuple[FailureCurves, float]:
        weights = np.concatenate([weight for _, weight in some])
        rows, depths = [], []
        levels = trend[::_STRIDE]
        for row in range(0, len(levels), every):
            responses = np.concatenate([response[row] for response, _ in some])
            quantiles, depth = weighted_quantiles(responses - levels[row], weights)
            rows.append(add_independent([quantiles, weakness], cells))
            depths.append(depth if np.ptp(responses) else np.inf)
        table = np.repeat(rows, every, axis=0)[: len(levels)]
        return FailureCurves(designs, trend, _STRIDE, table), min(depths)

    pooled, depth = curves(chunks, cells=64)
    # Only the relative scatter between replicates is used, so rough curves will do.
    parts = [chunks[start::_REPLICATES] for start in range(_REPLICATES)]
    replicates = [curves(some, cells=16, every=4)[0] for some in parts]
    return DesignTable(part.design, tested, masses, pooled, replicates, depth)


def _design_grid(part: Part, bounds: tuple[float, float]) -> tuple[FloatArray, int]:
    """Space designs geometrically on each side of the tested one; return its position too."""
    box = check_bounds(bounds)
    low, high = box[0]
    tested = part.tested
    if len(box) > 1 or not 0 < low <= tested * (1 + 1e-12) or high < tested * (1 - 1e-12):
        raise ValueError(
            f"bounds must be one (lower, upper) pair above zero that holds the tested design, "
            f"{part.design} = {tested:.6g}; got {bounds!r}."
        )
    spans = np.log([tested / low, high / tested])
    below, above = _STRIDE * np.ceil(_SAMPLED_STEPS * spans / spans.sum() - 1e-6).astype(int)
    sides = np.geomspace(low, tested, below + 1)[:-1], np.geomspace(tested, high, above + 1)
    return np.concatenate(sides), int(below)


def _sample(
    part: Part, direction: FloatArray, designs: FloatArray, size: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    scores, weights = tail_points(size, direction, rng, axis_share=0.25)
    return log_of(part.at(part.values(scores), designs)), weights
