"""Checks of a radial fit against its own tests. Each states how often it fails on sound data."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from surrogates.base._directions import polar
from surrogates.base._ellipsoid import products
from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._links import LINKS
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import PASSED, Diagnostic
from surrogates.classification._laplace import fit_laplace
from surrogates.radial._model import MOST_HELD, RadialModel, RadialPosterior

# No load is inside once the samples favour, by these odds, a Pf that does not rise along rays.
# Among parts that the model describes, that happens in fewer than 1 campaign in 10 by
# Markov's inequality for its two tests, and in simulations in fewer than 1 in 100.
_AGAINST_RESPONSE = 20.0
# Failures deep inside the envelope are warned of if chance explains them less often than this. It
# is small because the test looks at every depth.
STRAY_FAILURE_CHANCE = 1e-4
_INFLUENCE_LEVEL = 0.01  # of each test for a weak specimen or an odd batch
_FEWEST_BATCHES = 5  # among which one can stand out
_WIDEST_GAP = 0.1  # with no sample this near the boundary, only the prior on σ places it

# The regression that tests the response to the load.
_MOST_ROWS = 2000
_PRIOR_STD = 10.0  # of every coefficient
_STEEPNESS = (3.0, 10.0, 30.0)  # the same, where the direction alone decides
_CLEAR = 3.5  # a slope clear of zero by this, in standard errors or log odds, needs no closer look
_SLOPES = 0.4 * 2.0 ** np.arange(9)  # of the radial model: 1/σ, each standing for an octave
_FLAT, _FLAT_SHARES = np.array([-4.0, -1.0, 0.0]), np.array([0.1, 0.2, 0.7])

_CONTRADICTED = "The data contradict the radial model:"


def check_origin_of(space: LoadSpace, points: FloatArray) -> Diagnostic:
    """Whether the loads look centred by a scaler, or hold a preload that the origin lacks."""
    loads, origin = points[:, space.loads], space.origin[space.loads]
    if np.allclose(loads.mean(axis=0), 0, atol=1e-6):
        centred = np.allclose(loads.std(axis=0), 1, atol=1e-6)
    else:
        lower, median, upper = np.percentile(loads, [25, 50, 75], axis=0)
        centred = np.allclose([median, upper - lower - 1], 0, atol=1e-9)
    if centred and not origin.any():
        return Diagnostic.failure(
            "The loads look centred by a scaler, which moves the origin that this model measures "
            "from.",
            "Remove the scaler: the model scales each load itself.",
            "Give the loads as they were applied.",
        )
    held = np.flatnonzero((loads == loads[0]).all(axis=0) & (loads[0] != origin))
    if held.size and held.size < loads.shape[1]:
        name = space.load_names[held[0]] if space.load_names else space.loads[held[0]]
        return Diagnostic.failure(
            f"Load {name} is {loads[0, held[0]]:g} in every sample, so the samples say nothing "
            "about rays along which it grows.",
            "If it is a preload, put it in origin; if it is no load, name it in conditions.",
            "If it is a preload, set preload in a study file; if it is no load, use --conditions.",
        )
    return Diagnostic(PASSED, "The loads look measured from the origin.")


def check_outcomes_of(
    posterior: RadialPosterior, failures_at_origin: bool
) -> dict[str, Diagnostic]:
    """Check a fit to pass/fail samples. Where it is contradicted, the finer checks are left out."""
    each = [_check_model(model, posterior.family) for model in posterior.models]
    found = {
        name: max((checks[name] for checks in each if name in checks), key=lambda d: d.failed)
        for name in each[0]
    }
    if failures_at_origin:
        found["failures_at_origin"] = Diagnostic.failure(
            f"{_CONTRADICTED} there are failures at the origin, which it takes to be safe.",
            "Correct those rows, or set origin to a load that is safe.",
            "Correct those rows, or set preload in a study file to a load that is safe.",
        )
    return found


def check_influence(
    posterior: RadialPosterior, families: Iterable[Family], batch: Any
) -> Diagnostic:
    """Name the rows, or the batch, that differ so much from the rest that they move the bound.

    ``batch`` holds the user's labels, or is None.
    """
    strays = np.sort(np.concatenate(posterior.strays))
    weak = weak_rows(posterior, families, _INFLUENCE_LEVEL)
    labels = np.asarray(batch, dtype=object).ravel()
    findings = []
    if len(strays):
        findings.append(
            f"{_listed(strays)} carried far more than the other rows allow. The fit leaves "
            "them out, so that they raise no bound."
        )
    if len(weak):
        findings.append(f"{_listed(weak)} failed far below the others, which lowers the bound.")
    odd = []
    for model in posterior.models if batch is not None else ():
        for code, finding in _odd_batches(model).items():
            odd.append(model.data.row[model.data.batch == code])
            findings.append(f"Batch {labels[odd[-1][0]]} {finding}, which lowers the bound.")
    if not findings:
        return Diagnostic(PASSED, "No row and no batch stands apart from the rest.")
    remedy = "Check those records, and whether they show another way of failing."
    rows = np.unique(np.concatenate([strays, weak, *odd]))
    return replace(Diagnostic.failure(" ".join(findings), remedy), positions=tuple(rows.tolist()))


def weak_rows(posterior: RadialPosterior, families: Iterable[Family], level: float) -> IntArray:
    """Return the located failures that are too weak for every one of the families.

    Each is judged with the scatter of the other rows alone, and must fail Grubbs' test as well.
    """
    rows, families = [], list(families)
    for model in posterior.models:
        tests, places = (
            model.predictions.take(model.data.located),
            model.data.row[model.data.located],
        )
        total = tests.scatter**2 + tests.variance
        freedom = float(np.sum(tests.scatter**2 / total))
        scores = -special.ndtri(tests.tail(LOGNORMAL, weak=True))
        if len(far := _outlying(scores, freedom, level)):
            share = np.maximum(freedom - scores[far] ** 2, 1.0) / (freedom - 1)
            tests = tests.take(far)
            tests = replace(
                tests, scatter=tests.scatter * share**0.5, variance=tests.variance * share
            )
            chance = np.max([tests.tail(family, weak=True) for family in families], axis=0)
            rows += places[far[chance < level / len(scores)]].tolist()
    return np.sort(rows).astype(np.intp)


def _outlying(scores: FloatArray, freedom: float, level: float) -> IntArray:
    """The high outliers among normal scores whose own scatter was estimated (Grubbs 1950).

    Each score is studentised without itself, and the level is shared among them all.
    """
    if freedom < 3:
        return np.empty(0, dtype=np.intp)
    limit = special.stdtrit(freedom - 1, level / len(scores))
    return np.flatnonzero(scores > abs(limit) * np.sqrt(freedom / (freedom - 1 + limit**2)))


def _odd_batches(model: RadialModel) -> dict[int, str]:
    """The batch that lies furthest off, and the one that scatters most, if chance is no cause."""
    state, count, found = model.state, model.prior.n_batches, {}
    if count >= _FEWEST_BATCHES:
        explained = np.exp(2 * state.amplitudes[-1]) - np.sum(state.root[-count:] ** 2, axis=1)
        scores = np.abs(state.weights[-count:]) / np.sqrt(np.maximum(explained, 1e-12))
        scores /= np.sqrt(max(np.mean(scores**2), 1.0))
        if len(_outlying(scores, count - 1, _INFLUENCE_LEVEL / 2)):
            found[int(scores.argmax())] = "lies far from the other batches"
    if count and len(model.pooled.mean) == len(model.data):
        # An F test. Weibull's kurtosis about halves the degrees of freedom (Box and Andersen 1955).
        tests, batch = model.pooled.take(model.data.exact), model.data.batch[model.data.exact]
        total = tests.scatter**2 + tests.variance
        share = tests.scatter**2 / total
        freedom = np.bincount(batch, share, count) + 1e-9
        squares = np.bincount(batch, share * tests.mean**2 / total, count) + 1e-12
        rest = freedom.sum() - freedom
        ratio = squares / freedom * rest / (squares.sum() - squares)
        p_values = special.fdtrc(freedom / 2, rest / 2, ratio)
        if p_values.min() < _INFLUENCE_LEVEL / count:
            code = int(p_values.argmin())
            found[code] = f"scatters {np.sqrt(ratio[code]):.1f} times as much as the others"
    return found


def _listed(rows: IntArray) -> str:
    more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
    return f"Row(s) {', '.join(map(str, rows[:10]))}{more}"


def _check_model(model: RadialModel, family: Family) -> dict[str, Diagnostic]:
    stray = _stray_failures(model, family)
    response = _load_response(model, stray.failed)
    if response.failed:
        return {"load_response": response}
    return {"load_response": response, "stray_failures": stray, "boundary_support": _support(model)}


def _load_response(model: RadialModel, stray: bool) -> Diagnostic:
    odds, enough = _log_odds_against_response(model), np.log(_AGAINST_RESPONSE)
    unrelated = odds > enough or (odds > 0 and _log_odds_of_direction_alone(model) > enough)
    data = model.data.as_outcomes()
    nearest = data.take(np.argsort(np.linalg.norm(data.rays, axis=1))[: max(3, len(data) // 50)])
    unsafe_core = (unrelated or stray) and np.average(nearest.failed, weights=nearest.weights) > 0.5
    if not unrelated and not unsafe_core:
        return Diagnostic(PASSED, "Failures become likelier as the load grows.")
    core = ", and most samples nearest to it failed, as if Pf were high at the origin"
    return Diagnostic.failure(
        f"{_CONTRADICTED} failures lie about as near the origin as survivors, or nearer"
        f"{core if unsafe_core else ''}. So no load is called inside.",
        "Name any column that is not a load, such as a thickness, in conditions. Check the "
        "outcomes, failure_label and origin. If more load really can be safer, use "
        "SparseGPClassifier.",
        "Name any column that is not a load, such as a thickness, with --conditions. Check the "
        "outcomes and the origin.",
    )


def _log_odds_against_response(model: RadialModel) -> float:
    """The log Bayes factor of a Pf that does not rise along rays, over the radial model.

    A thickness that is taken for a load makes failure a matter of direction alone. The radial model
    cannot say so: its priors bend that into a steep shape with a wide scatter. So this fits the
    probit regression Φ(a·log r + h(direction)), in which the slope a may be zero or negative.
    """
    if model.data.located.any():  # A specimen that broke as its load rose has answered.
        return -np.inf
    rows = slice(None, None, 1 + (len(model.data) - 1) // _MOST_ROWS)
    data, fitted = model.data.take(rows), model.fitted[rows]
    # The fitted shape is among the terms, or samples that all hug the boundary would hide a slope.
    terms = _PRIOR_STD * np.c_[fitted - polar(data.rays)[0], _direction_terms(data.rays)]
    regress = partial(
        fit_laplace, event=data.failed, weights=data.weights, link=LINKS["probit"], tolerance=0.02
    )
    start = np.zeros(terms.shape[1] + 1)
    start[-1] = 1 / (_PRIOR_STD * model.predictions.scatter.mean())
    free = regress(np.column_stack([terms, _PRIOR_STD * fitted]), start=start)
    score = free.mode[-1] * free.cholesky[-1, -1]
    if score > _CLEAR or (score > 0 and regress(terms).log_evidence < free.log_evidence - _CLEAR):
        return -np.inf
    evidence, start = [], start[:-1]
    for slope in np.r_[_FLAT, _SLOPES]:
        held = regress(terms, offset=slope * fitted, start=start)
        start = held.mode
        evidence.append(held.log_evidence)
    prior = special.softmax(model.prior.scatter(-np.log(_SLOPES)))
    against = special.logsumexp(evidence[: len(_FLAT)], b=_FLAT_SHARES)
    return float(against - special.logsumexp(evidence[len(_FLAT) :], b=prior))


def _log_odds_of_direction_alone(model: RadialModel) -> float:
    """The log Bayes factor of Φ(h(direction)), over the radial model and over mere chance."""
    data = model.data
    if len(data) > MOST_HELD:
        return -np.inf
    terms = _direction_terms(data.rays)
    regress = partial(fit_laplace, event=data.failed, weights=data.weights, link=LINKS["probit"])
    evidence = [regress(std * terms).log_evidence for std in _STEEPNESS]
    others = model.state.log_marginal_likelihood(), regress(terms[:, :1]).log_evidence
    return float(special.logsumexp(evidence, b=1 / len(evidence)) - max(others))


def _direction_terms(rays: FloatArray) -> FloatArray:
    """A constant, and linear and quadratic terms in the direction."""
    direction = polar(rays)[1]
    return np.c_[np.ones(len(rays)), direction, products(direction)[:, : 10 * rays.shape[1]]]


def _stray_failures(model: RadialModel, family: Family) -> Diagnostic:
    """Whether the least likely tail of the left-out predictions holds too many failures.

    Among the samples with the lowest predicted Pf, the number of failures is about Poisson.
    """
    data, tests = model.data, model.predictions
    chance, low = np.ones(len(data)), tests.mean < 0
    chance[low] = replace(tests, failed=low).take(low).tail(family, weak=True)
    # Rows are sorted, so the failures and survivors counted at one load are neighbours.
    moves = np.diff(np.hstack([data.rays, data.settings]), axis=0).any(axis=1)
    first = np.flatnonzero(np.append(True, moves))
    tested, broke, expected = np.add.reduceat(
        data.weights * np.array([np.ones(len(data)), data.failed, chance]), first, axis=1
    )
    order = np.argsort(expected / tested)
    order = order[expected[order] < 0.05 * tested[order]]
    seen, expected = np.cumsum(broke[order]), np.cumsum(expected[order])
    # Each specimen that was loaded in steps passed through the tail, wherever it broke.
    expected += chance[first][order] * data.weights[data.located].sum()
    p_value = np.where(seen > 0, special.gammainc(seen + 1e-300, expected), 1.0)
    if p_value.min(initial=1.0) >= STRAY_FAILURE_CHANCE:
        return Diagnostic(PASSED, "No failure lies nearer the origin than the fit allows.")
    # Each of these is unlikely by itself, given how many samples lie at least as deep.
    deep = np.isin(np.cumsum(np.append(False, moves)), order[expected < STRAY_FAILURE_CHANCE])
    found = Diagnostic.failure(
        f"{_CONTRADICTED} {seen[p_value.argmin()]:g} failure(s) lie nearer the origin than the "
        "survivors around them allow, so a small Pf may be understated.",
        "A link with a heavier tail, 'weibull' or 'logit', may explain them. Check the outcomes, "
        "and name any column that is not a load in conditions.",
        "--distribution weibull may explain them. Check the outcomes, and name any column that is "
        "not a load with --conditions.",
    )
    return replace(found, positions=tuple(np.sort(data.row[deep & data.failed]).tolist()))


def _support(model: RadialModel) -> Diagnostic:
    """Whether the prior alone places the boundary."""
    f, rise = model.fitted, model.predictions.rise
    if np.all((np.where(model.data.failed, f, -f) > _WIDEST_GAP) & (rise - f > _WIDEST_GAP)):
        return Diagnostic.failure(
            f"No sample lies within {_WIDEST_GAP:.0%} of the boundary, so its place in the gap "
            "between survivors and failures rests on an assumed scatter.",
            "Add samples in the gap.",
        )
    return Diagnostic(PASSED, "Samples near the boundary place it.")
