"""The problems of otbenchmark in the form that we take, and OpenTURNS' methods on them."""

import importlib
from functools import cache
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from surrogates.base._typing import FloatArray

MISSING = "" if find_spec("otbenchmark") else "Not run: pip install openturns otbenchmark."
_NUMBERS = 8, 14, 22, 24, 25, 28, 31, 33, 35, 38, 53, 54, 55, 57, 75, 89, 107, 111
PROBLEMS = ["Four-branch serial system", "R-S", "Axial stressed beam"]
PROBLEMS += [f"RP{number}" for number in _NUMBERS]


class Estimate(NamedTuple):
    """What a method found, and how many runs of the limit state that took."""

    pf: float
    runs: int
    low: float = np.nan
    high: float = np.nan


@cache
def openturns() -> Any:
    """OpenTURNS, quiet, and with a name that otbenchmark 0.2.1 still uses."""
    ot: Any = importlib.import_module("openturns")
    ot.ComposedDistribution = ot.JointDistribution
    ot.Log.Show(ot.Log.NONE)
    return ot


@cache
def _library() -> dict[str, Any]:
    openturns()
    problems = importlib.import_module("otbenchmark").ReliabilityBenchmarkProblemList()
    return {problem.getName(): problem for problem in problems}


class Problem:
    """One problem. Each fails where its function is below a threshold."""

    def __init__(self, name: str) -> None:
        self.pf, self.event = _library()[name].getProbability(), _library()[name].getEvent()
        self.distribution = self.event.getAntecedent().getDistribution()
        self.width = self.distribution.getDimension()

    def margin(self, inputs: pd.DataFrame | FloatArray) -> FloatArray:
        values = self.event.getFunction()(np.array(inputs, dtype=np.float64, order="C"))
        return np.ravel(values) - self.event.getThreshold()

    def inputs(self) -> dict[str, Any]:
        """Each marginal, with SciPy's names for its quantiles."""

        def adapted(marginal: Any) -> Any:
            return SimpleNamespace(
                ppf=lambda p: np.ravel(marginal.computeQuantile(p)),
                isf=lambda p: np.ravel(marginal.computeQuantile(p, True)),
                sf=marginal.computeComplementaryCDF,
            )

        return {f"x{k}": adapted(self.distribution.getMarginal(k)) for k in range(self.width)}

    def form(self) -> Estimate:
        """FORM from the mean, by the Abdo-Rackwitz search, or COBYLA where that fails."""
        ot, before = openturns(), self._calls()
        for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
            solver.setStartingPoint(self.distribution.getMean())
            try:
                (algorithm := ot.FORM(solver, self.event)).run()
                return Estimate(algorithm.getResult().getEventProbability(), self._calls() - before)
            except (RuntimeError, TypeError, ValueError):
                continue
        return Estimate(np.nan, self._calls() - before)

    def subset_sampling(self, seed: int) -> Estimate:
        """Subset sampling, with 10,000 points a level."""
        ot, before = openturns(), self._calls()
        ot.RandomGenerator.SetSeed(seed)
        algorithm = ot.SubsetSampling(self.event)
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(10)
        algorithm.run()
        pf, half = (result := algorithm.getResult()).getProbabilityEstimate(), 0.5
        half *= result.getConfidenceLength(0.95)
        return Estimate(pf, self._calls() - before, pf - half, pf + half)

    def ak_mcs(self, seed: int, max_runs: int = 100) -> Estimate:
        """AK-MCS on OpenTURNS' kriging: run the point of least U = |mean| / std, until U > 2.

        The population is 20,000 Sobol points, widened and weighted so as to reach a small Pf.
        """
        ot, width = openturns(), self.width
        ot.RandomGenerator.SetSeed(seed)
        spread = np.sqrt(1 + 12 / width)
        shares = ot.LowDiscrepancyExperiment(ot.SobolSequence(width), 20_000)
        shares.setDistribution(ot.JointDistribution([ot.Uniform(0, 1)] * width))
        shares.setRandomize(True)
        scores = (spread * special.ndtri(np.array(shares.generate()))).clip(-7.5, 7.5)
        weights = spread**width * np.exp((spread**-2 - 1) * np.sum(scores**2, axis=1) / 2)
        inputs = np.array(self.distribution.getInverseIsoProbabilisticTransformation()(scores))
        scaled = ot.Sample((inputs - inputs.mean(axis=0)) / inputs.std(axis=0))
        rows = list(range(max(12, 2 * width + 4)))
        kernel = ot.MaternModel([2.0] * width, 2.5)
        while True:
            values = self.margin(inputs[rows])
            fitter = ot.GaussianProcessFitter(
                scaled.select(rows),
                (values / values.std())[:, None],
                kernel,
                ot.LinearBasisFactory(width).build(),
            )
            fitter.setOptimizationBounds(ot.Interval([0.05] * width, [50.0] * width))
            fitter.run()
            (regression := ot.GaussianProcessRegression(fitter.getResult())).run()
            fit = regression.getResult()
            mean = np.ravel(fit.getMetaModel()(scaled))
            near = np.argsort(np.abs(mean))[:2000]  # the variance is the costly part
            posterior = ot.GaussianProcessConditionalCovariance(fit)
            variance = posterior.getConditionalMarginalVariance(scaled.select(near.tolist()))
            u = np.full(len(mean), np.inf)
            u[near] = np.abs(mean[near]) / np.sqrt(np.ravel(variance).clip(1e-30))
            pf, unsure = np.mean(weights * (mean <= 0)), weights * (u < 2)
            u[rows] = np.inf
            if u.min() > 2 or len(rows) >= max_runs:
                half = 1.96 * np.std(weights * (mean <= 0)) / np.sqrt(len(mean))
                low, high = np.mean(unsure * (mean <= 0)), np.mean(unsure * (mean > 0))
                return Estimate(pf, len(rows), pf - low - half, pf + high + half)
            rows.append(int(u.argmin()))

    def _calls(self) -> int:
        return int(self.event.getFunction().getEvaluationCallsNumber())
