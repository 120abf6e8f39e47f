"""The checks of a fit against its own rows: their power, and their false alarms."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from envelope import FailurePointEnvelope, MarginEnvelope, SafetyEnvelope
from experiments._runner import Run
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

SCATTER, WEAK, LOPSIDED = 0.06, 0.45, 0.15
LEVEL: dict[str, Any] = {"pf": 0.1, "confidence": 0.95}
Part = Callable[[FloatArray], FloatArray]
Fit = tuple[Any, FloatArray]


def run(run: Run) -> None:
    repeats = run.size(60, 3)
    run.section(
        "Sound data, a weak row, and a false symmetry",
        f"Each figure is a percentage of {repeats} campaigns. The generated parts have two "
        "loads, a superelliptic boundary with a random exponent from 1.5 to 4, and 6% scatter. "
        "Sound campaigns declare their true symmetry half of the time. A weak row fails at "
        f"{WEAK:.0%} of the strength. A lopsided part is {LOPSIDED:.0%} stronger one way and "
        "weaker the other, and is declared symmetric.",
    )
    alarms: Counter[str] = Counter()
    for name, fit in ROUTES.items():
        seeds = run.progress(range(repeats), name)
        found = [_campaigns(fit, seed) for seed in seeds]
        outcomes = 100.0 * np.array([(bool(names), *rest) for names, *rest in found])
        (warned, cut, caught), slack = outcomes.mean(axis=0), run.slack(outcomes)
        run.target(f"{name}: sound fits that warn", warned, at_most=10, slack=slack[0])
        run.target(f"{name}: weak row named, or not inside", cut, at_least=90, slack=slack[1])
        run.target(f"{name}: false symmetry caught", caught, at_least=80, slack=slack[2])
        alarms.update(f"`{check}` on {name}" for checks, *_ in found for check in checks)
    listed = ", ".join(f"{check} ({count})" for check, count in alarms.most_common())
    run.note(f"The warnings on sound data: {listed or 'none'}.")


def _campaigns(fit: Callable[..., Fit], seed: int) -> tuple[list[str], bool, bool]:
    rng = np.random.default_rng(seed)
    power = rng.uniform(1.5, 4)

    def sound(x: FloatArray) -> FloatArray:
        return np.linalg.norm(x, power, axis=1)

    with collected() as warnings:
        fit(sound, rng, symmetry=[0, 1] if seed % 2 else None)
    with collected():
        envelope, loads = fit(sound, rng, weak=True)
        named = 0 in envelope.diagnose()["unexplained_rows"].positions
        heeded = named or envelope.reserve_factor(loads[:1])[0] <= 1
        lopsided = fit(lambda x: sound(x) + LOPSIDED * x[:, 0], rng, symmetry=[0])[0]
        return [w.diagnostic for w in warnings], heeded, lopsided.diagnose()["symmetry"].failed


def _loads(part: Part, rng: np.random.Generator, n: int, weak: bool) -> tuple[FloatArray, ...]:
    """Random loads, and each part's strength. A weak first part fails just short of its load."""
    loads, strength = rng.uniform(-1.5, 1.5, (n, 2)), rng.lognormal(0, SCATTER, n)
    if weak:
        loads[0] *= 1.1 * WEAK / part(loads[:1])
        strength[0] = WEAK
    return loads, strength


def samples(part: Part, rng: np.random.Generator, weak: bool = False, **settings: Any) -> Fit:
    loads, strength = _loads(part, rng, 400, weak)
    return SafetyEnvelope(**LEVEL, **settings).fit(loads, part(loads) > strength), loads


def specimens(part: Part, rng: np.random.Generator, weak: bool = False, **settings: Any) -> Fit:
    loads, strength = _loads(part, rng, 30, weak)
    loads *= (strength / part(loads))[:, None]
    return FailurePointEnvelope(**LEVEL, **settings).fit(loads), loads


def runs(part: Part, rng: np.random.Generator, weak: bool = False, **settings: Any) -> Fit:
    loads = _loads(part, rng, 40, weak)[0]
    index = part(loads)
    if weak:
        index[0] /= WEAK
    envelope = MarginEnvelope(kind="failure_index", scatter=SCATTER, **LEVEL, **settings)
    return envelope.fit(loads, index), loads


ROUTES: dict[str, Callable[..., Fit]] = {
    "400 samples": samples,
    "30 failure points": specimens,
    "40 solver runs": runs,
}
