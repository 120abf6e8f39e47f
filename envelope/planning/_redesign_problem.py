"""A part with one design variable: its response, capacity and mass, tabulated over the designs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from envelope.planning._distributions import (
    SCORES,
    Distribution,
    add_independent,
    at_scores,
    check_distribution,
    log_of,
    mean_of,
)
from envelope.planning._failure_curves import FailureCurves, weighted_quantiles
from envelope.planning._functions import evaluate, warning_once
from envelope.planning._sampling import batch_size, steepest_direction, tail_points
from surrogates.base._parallel import run_chunks
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import check_bounds, check_positive

_STRIDE = 8  # Tabulated designs to each sampled one.
_SAMPLED_STEPS = 24
_REPLICATES = 8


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
