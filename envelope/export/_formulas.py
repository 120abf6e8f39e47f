"""An envelope as formulas that a spreadsheet can work out, and that never allow more than it does.

For loads x measured from the origin, the utilisation is 1 / reserve factor. A *piece* gives it as

    max over terms k of ( b_k · x + sqrt(xᵀ A_k x) )

within a cone of directions, ``n_j · x ≤ 0`` for each face j, and allows no load outside that cone.
This is convex, and is exactly the von Mises stress at a set of locations. An envelope with dents,
or with gaps in its evidence, is not convex. It takes several pieces, each of which lies inside it,
and a load has the greatest reserve factor that any piece gives.

A piece is made from the envelope's reserve factors alone, in three steps:

1. Faces cut off the directions that carry no load.
2. The terms are read off the boundary if it consists of quadrics. Otherwise they are fitted.
3. A search looks for the directions in which the piece allows most, against the envelope, and the
   terms are scaled by the worst ratio that it finds. So the promise rests on a search, not a proof.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from envelope.boundary.core import Boundary, Level
from surrogates.base._directions import spread_out, unit
from surrogates.base._typing import BoolArray, FloatArray, IntArray

# These two decide safety. The search ends short of the true worst direction, by far less than the
# first. A face stays this many radians clear of where the evidence was seen to end, as that may
# curve between the directions tried.
_SEARCH_ALLOWANCE, _FACE_CLEARANCE = 1e-3, 0.04
# The rest decide only how much load is given away, and how long it takes.
_LEAST_LOAD, _MOST_LOAD = 0.02, 1e4  # as multiples of the usual capacity
_EXACT, _NEARLY_EXACT = 1e-6, 0.02  # by which terms read off the boundary may miss: each, and all
_MOST_PIECES, _WORTH_A_PIECE = 5, 0.004
_FITTED_TERMS, _MOST_TERMS, _MOST_ROUNDS = 8, 600, 40
_STARTS, _TRIALS, _STEPS = 24, 6, 24  # of the search: its starts for each load, and their moves


class Piece(NamedTuple):
    """A convex region inside the envelope, for loads measured from the origin."""

    linear: FloatArray  # (terms, d)
    quadratic: FloatArray  # (terms, d, d)
    faces: FloatArray  # (faces, d)

    def terms(self, rays: FloatArray) -> FloatArray:
        """The (n, terms) values at (n, d) loads."""
        squares = _products(rays) @ self.quadratic.reshape(len(self.linear), -1).T
        return rays @ self.linear.T + np.sqrt(np.abs(squares))

    def reserve_factor(self, rays: FloatArray) -> FloatArray:
        """The reserve factor of (n, d) loads, none of which is zero."""
        return np.where((rays @ self.faces.T > 0).any(axis=1), 0, 1 / self.terms(rays).max(axis=1))


class Formulas(NamedTuple):
    """The pieces, and the share of the envelope's load that they give away in random directions."""

    pieces: list[Piece]
    given_away: float  # on average
    seldom_exceeded: float  # what is given away in 95% of directions, at most
    least_utilisation: float  # below this, loads are too near the origin to be known


def reserve_factor(pieces: Sequence[Piece], rays: FloatArray) -> FloatArray:
    """What the workbook gives for (n, d) loads measured from the origin."""
    return np.max([np.zeros(len(rays)), *(piece.reserve_factor(rays) for piece in pieces)], axis=0)


def formulas_of(boundary: Boundary, level: Level) -> Formulas:
    """Find the formulas of a boundary with no conditions. They have no pieces if it is empty."""
    probe = _Probe(boundary, level)
    pieces: list[Piece] = []
    if not probe.weight.any():
        return Formulas([], 1.0, 1.0, 0.0)
    while len(pieces) < _MOST_PIECES:
        lost = probe.weight * (1 - reserve_factor(pieces, probe.rays) * probe.finite)
        if lost.sum() < 2 * _WORTH_A_PIECE * probe.weight.sum():
            break
        piece = _next_piece(probe, lost, is_first=not pieces)
        before, after = (probe.given_away(each)[0] for each in (pieces, [*pieces, *piece]))
        if before - after < _WORTH_A_PIECE:
            break
        pieces += piece
    return Formulas(pieces, *probe.given_away(pieces), probe.least_utilisation(pieces))


class _Probe:
    """The envelope's utilisation in every direction tried so far.

    ``rays`` have a length of 1 in whitened loads, in which the boundary is roughly a unit sphere.
    ``utilisation`` is inf where next to no load is carried. ``weight`` is a direction's share in
    the average load given away: 0 for one that a search chose, and small where the evidence ends
    early.
    """

    def __init__(self, boundary: Boundary, level: Level) -> None:
        self._boundary, self._level, self.rng = boundary, level, np.random.default_rng(0)
        space, tests = boundary.space, boundary.tests
        self.d, self.count = space.width, min(500 * 2**space.width, 12_000)
        self.signs = np.zeros(self.d)  # of each load that the evidence has on one side alone
        self._set_frame(np.diag(space.scale))
        # An envelope's narrowest dents are at its tests, and users' loads often lie on the axes.
        tested = [each for each in (tests.points, tests.errors) if each is not None]
        known = space.rays(np.vstack([np.empty((0, self.d)), *tested, *tests.load_paths]))
        known = known[known.any(axis=1)][: self.count]
        for _ in range(3):
            self._whiten(np.vstack([self.random(2000), self.normalised(known[:200])]))
        self.rays = self.random(self.count)
        self.utilisation, self.weight = self._measure(self.rays)
        self.has_locations = "location" in boundary.details(
            space.origin + self.rays[:1], np.ones(1), level
        )
        self.add(np.vstack([known, np.eye(self.d), -np.eye(self.d), self.varied(self.count // 2)]))

    @property
    def finite(self) -> FloatArray:
        """The utilisation, with 0 in place of inf."""
        return np.nan_to_num(self.utilisation, posinf=0.0)

    def normalised(self, rays: FloatArray) -> FloatArray:
        """Scale rays to a whitened length of 1. A load that is zero stays exactly so."""
        return rays / np.linalg.norm(rays @ self.whitening, axis=1, keepdims=True)

    def random(self, count: int) -> FloatArray:
        """Random directions, on the side of each load that has the evidence."""
        rays = self.rng.normal(size=(count, self.d)) @ self.colouring
        return self.normalised(np.where(self.signs, self.signs * np.abs(rays), rays))

    def varied(self, count: int) -> FloatArray:
        """Random directions, in which some loads are small, zero or on their other side."""
        factors = self.rng.choice([1, 1, 1, 1, 0, 0.1, -0.1, -1], (count, self.d))
        factors[~factors.any(axis=1)] = 1
        return self.normalised(self.random(count) * factors)

    def at(self, rays: FloatArray) -> FloatArray:
        """The utilisation at whitened unit rays, which are not kept."""
        return self._measure(rays)[0]

    def add(self, rays: FloatArray) -> None:
        """Try more directions, and keep them."""
        rays = self.normalised(rays)
        self.rays = np.vstack([self.rays, rays])
        self.utilisation = np.append(self.utilisation, self.at(rays))
        self.weight = np.append(self.weight, np.zeros(len(rays)))

    def given_away(self, pieces: Sequence[Piece]) -> tuple[float, float]:
        """The mean of the share of load that is given away, and its 95% quantile."""
        lost = (1 - reserve_factor(pieces, self.rays) * self.finite).clip(0)
        high = np.quantile(lost, 0.95, weights=self.weight, method="inverted_cdf")
        return float(np.average(lost, weights=self.weight)), float(high)

    def least_utilisation(self, pieces: Sequence[Piece]) -> float:
        """The share of the way to the boundary below which the envelope has loads not inside."""
        reserve = reserve_factor(pieces, self.rays[:2000])
        edge, least = (self.rays[:2000] * reserve[:, None])[reserve > 0], 0.0
        shares = np.r_[1e-3, np.arange(0.02, 1, 0.04)]
        for share in shares if len(edge) else ():
            points = self._boundary.space.origin + share * edge
            if np.all(self._boundary.crossing(points, self._level).factor > 1):
                break
            least = share + 0.08
        return least

    def _crossing(self, rays: FloatArray) -> tuple[FloatArray, BoolArray]:
        return self._boundary.crossing(self._boundary.space.origin + rays, self._level)

    def _measure(self, rays: FloatArray) -> tuple[FloatArray, FloatArray]:
        factor, found = self._crossing(rays)
        carries = factor > _LEAST_LOAD
        utilisation = np.where(carries, 1 / factor.clip(_LEAST_LOAD, _MOST_LOAD), np.inf)
        weight = np.where(found, 1.0, (2 * factor).clip(max=1) ** 2)
        return utilisation, weight * (carries & (factor < _MOST_LOAD))

    def _set_frame(self, colouring: FloatArray) -> None:
        self.colouring, self.whitening = colouring, np.linalg.inv(colouring)

    def _whiten(self, rays: FloatArray) -> None:
        """Change the frame so that the boundary in these directions is more like a unit sphere."""
        factor, found = self._crossing(rays)
        usual = found & (factor > 0) if np.any(found & (factor > 0)) else factor > 0
        if not usual.any():
            return
        radius = np.median(factor[usual].clip(max=_MOST_LOAD))
        weight = np.where(usual & found, 1.0, (factor / radius).clip(max=1) ** 2)
        positive, negative = weight @ (rays > 0), weight @ (rays < 0)
        is_one_sided = np.minimum(positive, negative) < 0.1 * (positive + negative)
        self.signs = np.where(is_one_sided, np.sign(positive - negative), 0.0)
        points = rays @ self.whitening * (factor / radius).clip(max=3)[:, None]
        moments = self.d * (points.T * weight) @ points / weight.sum() + 0.01 * np.eye(self.d)
        if self.signs.any():  # a skew frame would put the axes, on which loads lie, far apart
            moments = np.diag(np.diag(moments))
        self._set_frame(radius * linalg.cholesky(moments) @ self.colouring)


def _next_piece(probe: _Probe, lost: FloatArray, *, is_first: bool) -> list[Piece]:
    """A piece around the direction in which most load is still lost; none if it would be empty."""
    directions, candidates = probe.rays @ probe.whitening, np.flatnonzero(lost > 0)[:500]
    closeness = np.exp(3 * (directions[candidates] @ directions.T - 1))
    best = (closeness @ lost).argmax()
    cone = _Cone(probe, probe.rays[candidates[best]])
    if not np.any(lost[cone.holds(probe.rays[: len(lost)])] > 0):
        return []
    piece = _exact_piece(probe, cone) if is_first else None
    piece = piece or _fitted_piece(probe, cone, lost if is_first else lost * closeness[best])
    return [piece] if np.isfinite(piece.quadratic).all() else []


class _Cone:
    """Directions around a centre that all carry load, found by cutting off those that do not."""

    def __init__(self, probe: _Probe, centre: FloatArray) -> None:
        self._probe, self._centre = probe, centre
        # A face where a load changes sign needs no clearance, and loads often lie right on it.
        empty = probe.rays[np.isinf(probe.utilisation)]
        self._signs = probe.signs * (empty * probe.signs < 0).any(axis=0)
        self._cuts = np.empty((0, probe.d))
        for _ in range(_MOST_ROUNDS):
            if not self.cut() or not len(self._cuts):
                break
            probe.add(self._rim(probe.count // 4))

    @property
    def faces(self) -> FloatArray:
        """The outward normals, for loads in their own units."""
        return np.vstack([-np.diag(self._signs)[self._signs != 0], self._cuts])

    def holds(self, rays: FloatArray, clearance: float = 0.0) -> BoolArray:
        """Which unit rays lie within it, or within so many radians of its cuts."""
        on_their_side = (rays * self._signs >= 0).all(axis=1)
        return np.asarray(on_their_side & (rays @ self._cuts.T <= clearance).all(axis=1))

    def nearest(self, rays: FloatArray) -> FloatArray:
        """Unit rays in which a load on the wrong side is zero."""
        kept = np.where(rays * self._signs < 0, 0.0, rays)
        return self._probe.normalised(np.where(kept.any(axis=1, keepdims=True), kept, self._centre))

    def cut(self) -> bool:
        """Cut off the directions tried that carry no load, nearest first. Say if there were any."""
        probe, centre = self._probe, self._centre @ self._probe.whitening
        empty = probe.rays[np.isinf(probe.utilisation)]
        empty = empty[self.holds(empty, _FACE_CLEARANCE / 2)] @ probe.whitening
        if not len(empty):
            return False
        # Bisect along the great circle from the centre to each, for where the load ends.
        empty = empty[np.argsort(-empty @ centre)[:1000]]
        across = unit(
            empty - np.outer(empty @ centre, centre) + 1e-9 * probe.rng.normal(size=probe.d)
        )
        low, high = np.zeros(len(empty)), np.arccos(np.clip(empty @ centre, -1, 1))

        def turned(angle: FloatArray) -> FloatArray:
            return np.outer(np.cos(angle), centre) + np.sin(angle)[:, None] * across

        for _ in range(8):
            carries = np.isfinite(probe.at(turned((low + high) / 2) @ probe.colouring))
            low, high = np.where(carries, [(low + high) / 2, high], [low, (low + high) / 2])
        normals = turned(low - _FACE_CLEARANCE + np.pi / 2) @ probe.whitening.T
        ends = np.stack([turned(high), empty], axis=1) @ probe.colouring
        for k in np.argsort(low):
            if (ends[k] @ self._cuts.T <= _FACE_CLEARANCE / 2).all(axis=1).any():
                self._cuts = np.vstack([self._cuts, normals[k]])
        return True

    def _rim(self, count: int) -> FloatArray:
        """Directions just outside the cuts, where an end of the evidence would show first."""
        steps = self._probe.varied(count) - self._centre
        room = (_FACE_CLEARANCE / 3 - self._cuts @ self._centre).clip(0)
        share = (room / (steps @ self._cuts.T).clip(1e-12)).min(axis=1).clip(max=1)
        return self.nearest(self._centre + share[:, None] * steps)


def _ratios(probe: _Probe, cone: _Cone, piece: Piece) -> FloatArray:
    """What a piece allows over what the envelope does, in each direction tried; 0 off the cone."""
    return np.where(cone.holds(probe.rays), probe.utilisation / piece.terms(probe.rays).max(1), 0)


def _worst(probe: _Probe, ratios: FloatArray, count: int) -> IntArray:
    """The directions with the highest ratios, no two of which lie close together."""
    order = np.argsort(-ratios)[: min(40 * count, np.count_nonzero(ratios))]
    directions, free = probe.rays[order] @ probe.whitening, np.ones(len(order), dtype=bool)
    chosen: list[int] = []
    while free.any() and len(chosen) < count:
        chosen.append(int(free.argmax()))
        free &= directions @ directions[chosen[-1]] < np.cos(0.03 * (probe.d - 1) + 1e-3)
    return order[chosen]


def _search(probe: _Probe, cone: _Cone, piece: Piece) -> float:
    """Try fresh directions, climb from the worst by random steps, and return the highest ratio."""

    def score(rays: FloatArray, utilisation: FloatArray) -> FloatArray:
        # Where the ratio is flat, climb towards corners, as a piece that sticks out does so there.
        values = np.sort(piece.terms(rays), axis=1)[:, -probe.d :]
        ratio = (utilisation + 100 * _EXACT * values[:, 0]) / values[:, -1]
        return np.where(cone.holds(rays), ratio, 0)

    probe.add(np.vstack([probe.random(probe.count // 4), probe.varied(probe.count // 4)]))
    # Half of the starts are fresh ones, so that each search is a new one.
    scores, half = score(probe.rays, probe.utilisation), _STARTS * probe.d // 2
    is_fresh = np.arange(len(scores)) >= len(scores) - probe.count // 2
    starts = np.union1d(_worst(probe, scores, half), _worst(probe, scores * is_fresh, half))
    rays, highest, rows = probe.rays[starts], scores[starts], np.arange(len(starts))
    sizes = np.full((len(starts), 1), 0.05)
    for _ in range(_STEPS if probe.d > 1 else 0):
        steps = probe.rng.normal(size=(_TRIALS, len(rays), probe.d)) @ probe.colouring
        trials = cone.nearest((rays + sizes * steps).reshape(-1, probe.d))
        found = score(trials, probe.at(trials))
        best = found.reshape(_TRIALS, -1).argmax(axis=0) * len(rays) + rows
        gains = found[best] > highest
        rays[gains], highest[gains] = trials[best[gains]], found[best[gains]]
        sizes *= np.where(gains, 1.2, 0.6)[:, None]
    probe.add(rays)
    cone.cut()
    return float(_ratios(probe, cone, piece).max(initial=0.0))


def _piece(probe: _Probe, cone: _Cone, linear: FloatArray, quadratic: FloatArray) -> Piece:
    """A piece from terms in whitened loads. One more term keeps every reserve factor finite."""
    linear = np.vstack([linear, np.zeros(probe.d)])
    quadratic = np.concatenate([quadratic, np.eye(probe.d)[None] / _MOST_LOAD**2])
    whitening = probe.whitening
    return Piece(linear @ whitening.T, whitening @ quadratic @ whitening.T, cone.faces)


def _scaled(piece: Piece, cone: _Cone, ratio: float) -> Piece:
    return Piece(ratio * piece.linear, ratio**2 * piece.quadratic, cone.faces)


def _exact_piece(probe: _Probe, cone: _Cone) -> Piece | None:
    """The boundary's own terms, added where the piece allows most; None if it has no such terms."""
    linear, quadratic = np.empty((0, probe.d)), np.empty((0, probe.d, probe.d))
    piece, searches_in_vain = _piece(probe, cone, linear, quadratic), 0
    for _ in range(_MOST_ROUNDS):
        count, ratios = len(linear), _ratios(probe, cone, piece)
        for row in _worst(probe, ratios * (ratios > 1 + _EXACT), min(4 + count, 64)):
            ray = probe.rays[row]
            is_missing = probe.utilisation[row] > (1 + _EXACT) * piece.terms(ray[None]).max()
            if is_missing and (term := _term_at(probe, cone, ray)):
                linear, quadratic = np.vstack([linear, term[0]]), np.vstack([quadratic, [term[1]]])
                piece = _piece(probe, cone, linear, quadratic)
        if len(linear) > _MOST_TERMS or (
            len(linear) == count and ratios.max() > 1 + _WORTH_A_PIECE
        ):
            break
        searches_in_vain = searches_in_vain + 1 if len(linear) == count else 0
        if searches_in_vain == 3:
            break
        if len(linear) < count + 8:  # until then, the directions tried show enough that is missing
            _search(probe, cone, piece)
    if _ratios(probe, cone, piece).max() > 1 + _NEARLY_EXACT:
        return None
    ratio = max(_search(probe, cone, piece), 1.0)
    return _scaled(piece, cone, ratio + min(ratio - 1, _SEARCH_ALLOWANCE))


def _term_at(probe: _Probe, cone: _Cone, ray: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """The term that is the boundary around a ray, and that nowhere cuts into the envelope."""
    within = np.flatnonzero(cone.holds(probe.rays))[:2000]
    others = probe.rays[within] @ probe.whitening / probe.utilisation[within, None]
    # Any smooth boundary looks like a quadric or a plane from very near. So tiny patches are tried
    # only where it is known to be a maximum over locations, some of which seldom govern.
    sizes = np.array([0.05, 0.01, 2e-3, 4e-4, 5e-5] if probe.has_locations else [0.05, 0.01])
    steps = probe.rng.normal(size=(probe.d * (probe.d + 3), probe.d)) @ probe.colouring
    steps[0] = 0
    near = cone.nearest((ray + sizes[:, None, None] * steps).reshape(-1, probe.d))
    patches = near @ probe.whitening / probe.at(near)[:, None]
    for size, points in zip(sizes, np.split(patches, len(sizes)), strict=True):
        for linear, quadratic in _quadrics_through(points):
            term = Piece(linear[None], quadratic[None], np.empty(0))
            fits = np.abs(term.terms(points) - 1).max() < _EXACT * size
            if fits and term.terms(others).max() < 1 + 100 * _EXACT:
                return linear, quadratic
    return None


def _quadrics_through(points: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
    """The (b, A) of a centred quadric, any quadric and a plane, each fitted to points p.

    ``b·p + sqrt(pᵀAp) = 1`` is ``2 b·p + pᵀ(A − bbᵀ)p = 1``, which is linear in its coefficients.
    """
    d, ones = points.shape[1], np.ones(len(points))
    for share in (0, 2):
        solution = np.linalg.lstsq(np.hstack([share * points, _products(points)]), ones)[0]
        linear = solution[:d] * bool(share)
        sizes, axes = np.linalg.eigh(solution[d:].reshape(d, d) + np.outer(linear, linear))
        yield linear, (axes * sizes.clip(0)) @ axes.T
    yield linalg.lstsq(points, ones)[0], np.zeros((d, d))


def _fitted_piece(probe: _Probe, cone: _Cone, weight: FloatArray) -> Piece:
    """Fit terms with A = LLᵀ, and fit them again to the directions that a search turns up."""
    d, within = probe.d, cone.holds(probe.rays)
    weight = np.pad(weight, (0, len(within) - len(weight)))
    points = (probe.rays @ probe.whitening / probe.utilisation[:, None])[within]
    centres = points[weight[within] > 0]
    centres = centres[spread_out(unit(centres), _FITTED_TERMS)]
    radii = np.linalg.norm(centres, axis=1, keepdims=True)
    # They start as shifted spheres around the boundary, and as the sides of the box that holds it.
    sides = np.vstack([probe.colouring.T, -probe.colouring.T])
    reach = (points @ sides.T).max(axis=0)
    sides = sides[reach > 0] / reach[reach > 0, None]
    linear = np.vstack([0.3 * centres / radii**2, sides])
    roots = np.append(0.7 / radii, np.full(len(sides), 0.02))[:, None, None] * np.eye(d)
    for temperatures in ((0.03, 0.01, 0.003), (0.003, 0.001), (0.001,), (0.001,)):
        within = cone.holds(probe.rays)
        points = (probe.rays @ probe.whitening / probe.utilisation[:, None])[within]
        shares = np.pad(weight, (0, len(within) - len(weight)))[within]
        for temperature in temperatures:
            linear, roots = _descend(linear, roots, points, shares / shares.sum(), temperature)
        piece = _piece(probe, cone, linear, roots @ roots.swapaxes(1, 2))
        expected, ratio = _ratios(probe, cone, piece).max(), _search(probe, cone, piece)
        if ratio < expected * (1 + _WORTH_A_PIECE):
            break
    return _scaled(piece, cone, _search(probe, cone, piece) * (1 + _SEARCH_ALLOWANCE))


def _descend(
    linear: FloatArray, roots: FloatArray, points: FloatArray, shares: FloatArray, softness: float
) -> tuple[FloatArray, FloatArray]:
    """Maximise the mean load that is kept once the terms are scaled to hold no boundary point.

    With u the piece's utilisation at a point of the boundary, that is mean(min u / u). Both the
    maximum over terms and the minimum over points are smoothed, as log-sum-exp.
    """
    start = Piece(linear, roots @ roots.swapaxes(1, 2), np.empty(0)).terms(points).max(axis=1)
    rows = np.union1d(np.flatnonzero(shares)[:3000], np.argsort(start)[:2000])
    points, shares = points[rows].T, shares[rows] / shares[rows].sum()
    products = _products(points.T).T

    def unpacked(vector: FloatArray) -> tuple[FloatArray, FloatArray]:
        return vector[: linear.size].reshape(linear.shape), vector[linear.size :].reshape(
            roots.shape
        )

    def loss(vector: FloatArray) -> tuple[float, FloatArray]:
        b, root = unpacked(vector)
        squares = (root @ root.swapaxes(1, 2)).reshape(len(b), -1) @ products
        lengths = np.sqrt(np.abs(squares) + 1e-12)
        utilisation, governing = _soft_maximum(b @ points + lengths, softness)
        least, lowest = _soft_maximum(-utilisation, softness)
        least, inverse = -least, 1 / utilisation.clip(0.1)
        kept = shares @ inverse
        # The second term of the loss only fixes the scale.
        by_point = (2 * (least - 1) - kept) * lowest + least * shares * inverse**2
        by_term = governing * by_point
        by_root = ((by_term / lengths) @ products.T).reshape(roots.shape) @ root
        return (least - 1) ** 2 - least * kept, np.append(by_term @ points.T, by_root)

    vector, limit = np.append(linear, roots), {"maxiter": 120}
    return unpacked(optimize.minimize(loss, vector, jac=True, method="L-BFGS-B", options=limit).x)


def _soft_maximum(values: FloatArray, softness: float) -> tuple[FloatArray, FloatArray]:
    """A smooth maximum over the first axis, and its derivatives."""
    highest = values.max(axis=0)
    weights = np.exp(((values - highest) / softness).clip(-50))
    return highest + softness * np.log(weights.sum(axis=0)), weights / weights.sum(axis=0)


def _products(rays: FloatArray) -> FloatArray:
    """The (n, d²) products of each pair of loads."""
    return (rays[:, :, None] * rays[:, None, :]).reshape(len(rays), rays.shape[1] ** 2)
