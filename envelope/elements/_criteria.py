"""Failure criteria over many locations and loads, in bounded memory.

The squared von Mises stress is a quadratic form in the loads, so one matrix product gives it
everywhere. It also brackets the other two criteria, which then need principal stresses only at the
few locations that could govern.
"""

import numpy as np

from surrogates.base._typing import FloatArray, IntArray

CRITERIA = ("von_mises", "max_principal", "tresca")
_CELLS_AT_ONCE = 200_000
_FEW_STRESSES = 100  # below this, eigenvalues are quicker than the closed form
_ROOT_3 = np.sqrt(3)
_SLACK = 1.0001  # on a bound, for rounding


def von_mises(stress: FloatArray) -> FloatArray:
    """The von Mises stress of (n, 6) stresses."""
    parts = _deviator_parts(stress)
    return np.sqrt(np.einsum("nc,nc->n", parts, parts))


def equivalent_stress(
    unit: FloatArray, loads: FloatArray, location: IntArray, criterion: str
) -> FloatArray:
    """The equivalent stress of each load at its own location, to full precision."""
    stress, size = np.empty(len(loads)), max(1, _CELLS_AT_ONCE // unit[0].size // 4)
    for start in range(0, len(loads), size):
        rows = slice(start, start + size)
        components = _superpose(loads[rows], unit.take(location[rows], axis=0))
        if criterion == "von_mises":
            stress[rows] = von_mises(components)
        else:
            stress[rows] = _precise(components, criterion)
    return stress


def everywhere(unit: FloatArray, loads: FloatArray, criterion: str) -> FloatArray:
    """The (locations, loads) equivalent stresses, to about 8 digits."""
    stress = np.empty((len(unit), len(loads)))
    for row, one in zip(stress, unit, strict=True):
        components = (one.T @ loads.T).T
        if criterion == "von_mises":
            row[:] = von_mises(components)
        else:
            row[:] = _from_principals(*_extreme_principals(components), criterion)
    return stress


def highest(
    unit: FloatArray, loads: FloatArray, criterion: str, floor: FloatArray | None = None
) -> tuple[FloatArray, IntArray]:
    """The highest stress under each load, to about 8 digits, and the first location that has it.

    A stress below its load's ``floor`` is of no interest, and may be given as any value below it.
    """
    floor = np.full(len(loads), -np.inf) if floor is None else floor
    n_locations, n_loads, _ = unit.shape
    parts = _deviator_parts(unit)
    first, second = np.triu_indices(n_loads)
    forms = (parts @ parts.transpose(0, 2, 1))[:, first, second] * np.where(first == second, 1, 2)
    hydrostatic = unit[..., :3].mean(axis=2)

    stress, location = np.empty(len(loads)), np.empty(len(loads), dtype=np.intp)
    size = max(16, _CELLS_AT_ONCE // max(n_locations, len(first), 6 * n_loads))
    for start in range(0, len(loads), size):
        rows = slice(start, start + size)
        chunk = loads[rows]
        values = (chunk[:, first] * chunk[:, second]) @ forms.T
        if criterion != "von_mises":
            values = _contenders(unit, hydrostatic, chunk, values, floor[rows], criterion)
        location[rows] = values.argmax(axis=1)
        stress[rows] = values[np.arange(len(chunk)), location[rows]]
    return np.sqrt(stress.clip(0)) if criterion == "von_mises" else stress, location


def bounding_parts(unit: FloatArray, criterion: str) -> FloatArray:
    """Linear combinations of the stresses whose length is at least the equivalent stress."""
    if criterion == "max_principal":  # σ₁² ≤ σ₁² + σ₂² + σ₃²
        return unit * np.sqrt([1, 1, 1, 2, 2, 2])
    return _deviator_parts(unit) * (2 / _ROOT_3 if criterion == "tresca" else 1.0)


def _contenders(
    unit: FloatArray,
    hydrostatic: FloatArray,
    loads: FloatArray,
    squared: FloatArray,
    floor: FloatArray,
    criterion: str,
) -> FloatArray:
    """The criterion at each load and location, or a bound where that shows it cannot govern."""

    def exact(row: IntArray, column: IntArray) -> FloatArray:
        components = _superpose(loads.take(row, axis=0), unit.take(column, axis=0))
        return _from_principals(*_extreme_principals(components), criterion)

    most = np.sqrt(np.abs(squared, out=squared), out=squared)
    if criterion == "tresca":  # at most 2/√3 times von Mises
        most *= _SLACK * 2 / _ROOT_3
    else:  # at most two thirds of von Mises above the mean stress
        most *= _SLACK * 2 / 3
        most += loads @ hydrostatic.T
    rows, likeliest = np.arange(len(loads)), most.argmax(axis=1)
    met, most[rows, likeliest] = exact(rows, likeliest), -np.inf
    row, column = np.divmod(np.flatnonzero(most >= np.maximum(met, floor)[:, None]), len(unit))
    most[row, column], most[rows, likeliest] = exact(row, column), met
    return most


def _from_principals(high: FloatArray, low: FloatArray, criterion: str) -> FloatArray:
    return high - low if criterion == "tresca" else high


def _precise(stress: FloatArray, criterion: str) -> FloatArray:
    """The criterion of (n, 6) stresses, by the closed form only where that keeps all its digits."""
    if len(stress) < _FEW_STRESSES:
        high, low, rough = np.empty(len(stress)), np.empty(len(stress)), np.ones(len(stress), bool)
    else:
        high, low = _extreme_principals(stress)
        # It keeps half the digits of a principal stress that equals another, and few of a tiny one.
        middle, close = stress[:, :3].sum(axis=1) - high - low, 0.05 * (high - low)
        rough = ~(high - middle > close) | (np.abs(high) < close) | (close < 1e-90)
        rough |= (middle - low < close) & (criterion == "tresca")
    low[rough], _, high[rough] = np.linalg.eigvalsh(as_tensors(stress[rough])).T
    return _from_principals(high, low, criterion)


def as_tensors(stress: FloatArray) -> FloatArray:
    """The (n, 3, 3) matrices of (n, 6) stresses."""
    return stress[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]]


def _superpose(loads: FloatArray, unit: FloatArray) -> FloatArray:
    return np.einsum("nd,ndc->nc", loads, unit)


def _deviator_parts(stress: FloatArray) -> FloatArray:
    """Five linear combinations whose squares add up to the squared von Mises stress."""
    xx, yy, zz = stress[..., 0], stress[..., 1], stress[..., 2]
    parts = _ROOT_3 * stress[..., 1:]
    parts[..., 0], parts[..., 1] = xx - (yy + zz) / 2, _ROOT_3 * ((yy - zz) / 2)
    return parts


def _extreme_principals(stress: FloatArray) -> tuple[FloatArray, FloatArray]:
    """σ₁ and σ₃ of (n, 6) stresses, from the Lode angle."""
    xx, yy, zz, xy, yz, zx = stress.T
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    radius = np.sqrt((xx**2 + yy**2 + zz**2) / 6 + (xy**2 + yz**2 + zx**2) / 3)
    determinant = xx * (yy * zz - yz**2) + xy * (2 * yz * zx - xy * zz) - yy * zx**2
    angle = np.arccos(np.clip(determinant / (2 * radius * radius**2 + 1e-300), -1, 1)) / 3
    return mean + 2 * radius * np.cos(angle), mean + 2 * radius * np.cos(angle + 2 * np.pi / 3)
