"""Checking many load cases against a limit state."""

import time

import numpy as np
from scipy import integrate, optimize, special

from envelope import CouponStrength, ErrorFunctionGP, LimitState
from envelope.datasets import Cantilever
from experiments._runner import Run
from experiments.benchmarks._measure import in_new_process
from surrogates.base._typing import FloatArray

_PEER_LOADS = 10


def run(run: Run) -> None:
    n = run.size(1_000_000, 30_000)
    run.section(
        "Reserve factor, Pf and verdict",
        f"`check` on {n:,} loads of the cantilever, with 120 locations, 50 coupons and one element "
        "test. The peer is the same model with SciPy's `quad` inside `brentq`, timed on "
        f"{_PEER_LOADS} loads for the reserve factor alone.",
    )
    (seconds, factors), memory = in_new_process(_check, n, None)
    state, start = _state(), time.process_time()
    expected = [_peer(state, load) for load in _loads(_PEER_LOADS)]
    peer = (time.process_time() - start) / _PEER_LOADS
    run.target("Times as fast as the peer, a load", peer / (seconds / n), at_least=50)
    run.target("Largest relative difference", np.abs(factors / expected - 1).max(), at_most=1e-5)
    run.target("Peak GB", memory, at_most=1)
    (confident, _), memory = in_new_process(_check, n, 0.95)
    run.target("Peak GB with confidence 0.95", memory, at_most=1)
    run.note(f"It took {seconds:.0f} CPU-seconds, and {confident:.0f} with confidence 0.95.")


def _state() -> LimitState:
    beam = Cantilever()
    stress, test = beam.linear_stress(), beam.element_test()
    error = ErrorFunctionGP(load_scale=2000.0).fit(test[["Px", "Py"]].to_numpy(), test.error)
    return LimitState(stress, CouponStrength.from_summary(5227, 151, 50), error)


def _loads(n: int) -> FloatArray:
    return np.random.default_rng(0).uniform(-3000, 3000, (n, 2))


def _check(n: int, confidence: float | None) -> tuple[float, FloatArray]:
    state, loads, start = _state(), _loads(n), time.process_time()
    table = state.envelope(0.1, confidence).check(loads)
    return time.process_time() - start, table.reserve_factor.to_numpy()[:_PEER_LOADS]


def _peer(state: LimitState, load: FloatArray) -> float:
    stress, scale = state.stress(load)[0], 151 * np.sqrt(1 + 1 / 50)

    def excess(factor: float) -> float:
        (mean,), (std,) = state.error.predict([factor * load], return_std=True)

        def integrand(z: float) -> float:
            true_stress = factor * stress * (1 - mean + std * z)
            return np.exp(-z * z / 2) * special.stdtr(49, (true_stress - 5227) / scale)

        return integrate.quad(integrand, -8, 8)[0] / np.sqrt(2 * np.pi) - 0.1

    return optimize.brentq(excess, 2000 / stress, 7000 / stress, rtol=1e-9)
