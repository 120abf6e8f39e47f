"""Whether outcomes follow the size of the load at all.

A thickness that is taken for a load makes failure a matter of direction alone. The radial model
cannot say so: its priors bend that into a steep shape with a wide scatter. So this fits the probit
regression Φ(a·log r + h(direction)), in which the slope a is free to be zero or negative.
"""

from functools import partial

import numpy as np
from scipy import special

from surrogates.base._directions import polar
from surrogates.base._ellipsoid import products
from surrogates.base._links import LINKS
from surrogates.base._thresholds import WIDEST_SCATTER
from surrogates.classification._laplace import fit_laplace
from surrogates.classification.radial._fit import Fit
from surrogates.classification.radial._inference import SCATTER_LOG_STD, SCATTER_MEDIAN

_MOST_ROWS = 2000
_PRIOR_STD = 10.0  # of every coefficient
_CLEAR = 3.5  # a slope clear of zero by this, in standard errors or log odds, needs no closer look
_SLOPES = 1.6 * 2.0 ** np.arange(5)  # of the radial model: 1/s, each standing for an octave
_FLAT, _FLAT_SHARES = np.array([-4.0, -1.0, 0.0]), np.array([0.1, 0.2, 0.7])


def odds_against_response(fit: Fit) -> float:
    """The log Bayes factor of no rise of Pf along rays, over the radial model's prior on it."""
    sites, d = fit.sites, fit.basis.ellipsoid.n_loads
    if sites.data.stepped.any():  # a specimen that broke as its load rose has answered
        return -np.inf
    rows = slice(None, None, 1 + (len(sites.data) - 1) // _MOST_ROWS)
    data = sites.data.take(rows)
    log_size, direction = polar(data.x[:, :d])
    # The fitted shape is among the terms, or samples that all hug the boundary would hide a slope.
    shape = sites.margin[rows] - log_size
    terms = np.column_stack(
        [np.ones(len(data)), shape, direction, products(direction)[:, : 10 * d]]
    )
    terms, margin = _PRIOR_STD * terms, sites.margin[rows]
    regress = partial(
        fit_laplace, event=data.failed, weights=data.weights, link=LINKS["probit"], tolerance=0.02
    )
    start = np.zeros(terms.shape[1] + 1)
    start[-1] = 1 / (_PRIOR_STD * sites.scatter.mean() * fit.state.family.std)
    free = regress(np.column_stack([terms, _PRIOR_STD * margin]), start=start)
    score = free.mode[-1] * free.cholesky[-1, -1]
    if score > _CLEAR or (score > 0 and regress(terms).log_evidence < free.log_evidence - _CLEAR):
        return -np.inf
    evidence, start = [], start[:-1]
    for slope in np.r_[_FLAT, _SLOPES]:
        held = regress(terms, offset=slope * margin, start=start)
        start = held.mode
        evidence.append(held.log_evidence)
    edges = np.log(np.r_[1 / WIDEST_SCATTER, _SLOPES[:-1] * np.sqrt(2), np.inf] * SCATTER_MEDIAN)
    prior = np.diff(special.ndtr(edges / SCATTER_LOG_STD))
    against = special.logsumexp(evidence[: len(_FLAT)], b=_FLAT_SHARES)
    return float(against - special.logsumexp(evidence[len(_FLAT) :], b=prior))
