"""First-ply failure of a laminate, by classical lamination theory.

The midplane strains and curvatures are ABD⁻¹ times the resultants, and each ply's strain is linear
in z. Strains are 11, 22 and the engineering shear 12. The first ply lies at the most negative z.

The utilisation is 1/R, where R times the applied stress, added to the thermal stress, meets the
ply's criterion. For Tsai-Wu that is Fᵢ·σᵢ + Fᵢⱼ·σᵢ·σⱼ = 1, which is a quadratic in R.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from copy import copy
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from surrogates.base._columns import as_frame, check_loads, names_of
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._validation import check_choice, check_sample

RESULTANTS = ("Nx", "Ny", "Nxy", "Mx", "My", "Mxy")
_CELLS_AT_ONCE = 50_000
_TIE = 1 - 1e-12  # plies that differ by rounding alone are equal, and the first is named

PLY_CRITERIA = ("tsai_wu", "max_stress", "max_strain")
# In the order of Ply.upper and then Ply.lower.
MODES = np.array(
    [
        *("fibre tension", "transverse tension", "shear"),
        *("fibre compression", "transverse compression", "shear"),
    ],
    dtype=object,
)
_POSITIVE = ("E1", "E2", "G12", "Xt", "Xc", "Yt", "Yc", "S")
_EXPANSION = ("alpha1", "alpha2")


class Laminate:
    """The utilisation of a laminate's first ply to fail, by classical lamination theory.

    Call it on loads for (n,) utilisations: 1 / strength ratio, so 1 at failure and in proportion
    to the load. The loads are forces and moments per unit width: (n, 3) for Nx, Ny and Nxy,
    (n, 6) with Mx, My and Mxy, or a DataFrame with any of those columns. Give it to `LimitState`
    as ``stress``, with a strength near 1, or to `FailurePointEnvelope` as ``criterion``.

    Parameters
    ----------
    ply : mapping
        The moduli E1, E2 and G12, Poisson's ratio nu12, and the strengths Xt, Xc, Yt, Yc and S,
        all positive. ``delta_t`` also needs the coefficients of expansion alpha1 and alpha2.
    angles : sequence of float
        The angle of every ply from x towards y, in degrees, from the bottom (negative z) upward.
    thickness : float or sequence of float
        Of one ply, or of each.
    criterion : {"tsai_wu", "max_stress", "max_strain"}, default="tsai_wu"
        Tsai-Wu takes F₁₂ = −√(F₁₁ F₂₂) / 2. The ultimate strains are the strengths over the moduli.
    delta_t : float, default=0.0
        The temperature in service minus that at which the laminate is free of stress. The
        strength ratio multiplies the loads, and leaves the thermal stress as it is.

    Examples
    --------
    >>> ply = {"E1": 181e3, "E2": 10.3e3, "G12": 7.17e3, "nu12": 0.28}
    >>> ply |= {"Xt": 1500, "Xc": 1500, "Yt": 40, "Yc": 246, "S": 68}
    >>> laminate, load = Laminate(ply, [0, 90, 0], 5.0), [[1000, 0, 0]]  # MPa, mm and N/mm
    >>> (1 / laminate(load)).round(3), laminate.governing_mode(load).tolist()
    (array([7.277]), ['transverse tension'])
    """

    load_counts: tuple[int, ...] = (3, 6)
    n_loads: int | None = None
    load_names: tuple[str, ...] | None = None

    def __init__(
        self,
        ply: Mapping[str, float],
        angles: ArrayLike,
        thickness: ArrayLike,
        criterion: str = "tsai_wu",
        *,
        delta_t: float = 0.0,
    ) -> None:
        check_choice(criterion, "criterion", PLY_CRITERIA)
        if not isinstance(delta_t, int | float | np.number) or not np.isfinite(float(delta_t)):
            raise ValueError(f"delta_t must be a finite number, got {delta_t!r}.")
        properties = _check_ply(ply, thermal=delta_t != 0)
        angles = check_sample(angles, "angles")
        thickness = _check_thickness(thickness, len(angles))
        stiffness = ply_stiffness(*(properties[name] for name in ("E1", "E2", "G12", "nu12")))
        alphas = np.array([properties.get("alpha1", 0.0), properties.get("alpha2", 0.0), 0.0])
        per_load, thermal = ply_strains(stiffness, delta_t * alphas, angles, thickness, np.eye(6))
        self._ply = Ply.of(properties, criterion)
        self._per_load = np.einsum("ij,pfjl->lpfi", self._ply.measure, per_load).reshape(6, -1)
        self._thermal = thermal.reshape(-1, 3) @ self._ply.measure
        plies = [f"ply {number} ({angle:g}°)" for number, angle in enumerate(angles, 1)]
        self._faces = np.array([f"{p}, {f}" for p in plies for f in ("bottom", "top")], object)
        self._layup = f"[{'/'.join(f'{angle:g}' for angle in angles)}], {criterion}"
        self._layup += f", delta_t={delta_t:g}" if delta_t else ""
        cracked = self._ply.utilisation(self._thermal, np.zeros(3))
        if cracked.max() >= 1:
            raise ValueError(
                f"delta_t={delta_t:g} alone breaks {plies[cracked.argmax() // 2]}, at "
                f"{1 / cracked.max():.0%} of its size, so no load is safe from first-ply failure. "
                "Check it, and that alpha1 and alpha2 are strains per degree, such as 22.5e-6."
            )

    def __call__(self, loads: ArrayLike) -> FloatArray:
        """Return the highest utilisation of any ply under each load."""
        return self._governing(self._resultants(loads))[0]

    def governing_location(self, loads: ArrayLike) -> NDArray[Any]:
        """Return the ply that fails first under each load, and its face."""
        return self._faces[self._governing(self._resultants(loads))[1]]

    def governing_mode(self, loads: ArrayLike) -> NDArray[Any]:
        """Return how that ply fails: fibre or transverse tension or compression, or shear.

        Tsai-Wu has no modes, so it is given that of the stress nearest to its own strength.
        """
        resultants = self._resultants(loads)
        utilisation, face = self._governing(resultants)
        applied = np.einsum("nl,lni->ni", resultants, self._per_load.reshape(6, -1, 3)[:, face])
        return MODES[self._ply.mode(applied + utilisation[:, None] * self._thermal[face])]

    def with_loads(self, names: Iterable[str]) -> Self:
        """Return a copy that takes these loads, in this order. The others are zero.

        The names are any of Nx, Ny, Nxy, Mx, My and Mxy, each with or without a unit in brackets.
        """
        bound = copy(self)
        bound.load_names = tuple(names)
        bound.n_loads = len(_positions(bound.load_names))
        bound.load_counts = (bound.n_loads,)
        return bound

    def __repr__(self) -> str:
        loads = f", loads={list(self.load_names)}" if self.load_names else ""
        return f"Laminate({self._layup}{loads})"

    def _resultants(self, loads: Any) -> FloatArray:
        """The loads as all six resultants."""
        if isinstance(loads, pd.Series) and names_of(loads.to_frame().T):
            loads = loads.to_frame().T
        loads = as_frame(loads)
        names = names_of(loads) or self.load_names
        if names is None:
            shape = np.shape(loads)
            if not shape or shape[-1] not in self.load_counts:
                raise ValueError(
                    "A laminate's loads must have shape (n, 3), for Nx, Ny and Nxy, or (n, 6), "
                    f"with Mx, My and Mxy; got shape {shape}. For others, name them with "
                    'with_loads, as in laminate.with_loads(["Nx", "Mx"]).'
                )
            names = RESULTANTS[: shape[-1]]
        positions, given = _positions(names), check_loads(loads, len(names))
        resultants = np.zeros((len(given), len(RESULTANTS)))
        resultants[:, positions] = given
        return resultants

    def _governing(self, resultants: FloatArray) -> tuple[FloatArray, IntArray]:
        utilisation, face = np.empty(len(resultants)), np.empty(len(resultants), dtype=np.intp)
        size = max(1, _CELLS_AT_ONCE // len(self._faces))
        for start in range(0, len(resultants), size):
            rows = slice(start, start + size)
            applied = (resultants[rows] @ self._per_load).reshape(-1, len(self._faces), 3)
            each = self._ply.utilisation(applied, self._thermal)
            utilisation[rows] = each.max(axis=1)
            face[rows] = (each >= _TIE * utilisation[rows, None]).argmax(axis=1)
        return utilisation, face


def _check_thickness(thickness: ArrayLike, n_plies: int) -> FloatArray:
    each = check_sample(np.atleast_1d(thickness), "thickness")
    if len(each) not in (1, n_plies) or each.min() <= 0:
        raise ValueError(
            f"thickness must be above zero: one value, or one for each of the {n_plies} plies in "
            f"angles; got {each.tolist()}."
        )
    return np.broadcast_to(each, n_plies)


def _positions(names: tuple[Any, ...]) -> list[int]:
    """Which of the six resultants each name stands for."""
    known = [name.lower() for name in RESULTANTS]
    keys = [re.sub(r"[\[(].*|[\s_]", "", str(name)).lower() for name in names]
    if not keys or len(set(keys)) < len(keys) or not set(keys) <= set(known):
        raise ValueError(
            f"A laminate's loads are any of {', '.join(RESULTANTS)}, each named once; got "
            f"{list(names)}. Rename the columns, and leave out those that are not loads."
        )
    return [known.index(key) for key in keys]


def _check_ply(ply: Any, thermal: bool) -> dict[str, float]:
    """Return a ply's properties as numbers."""
    needed = [*_POSITIVE, "nu12", *(_EXPANSION if thermal else ())]
    given = dict(ply) if hasattr(ply, "keys") else {}
    if missing := [name for name in needed if name not in given]:
        raise ValueError(
            f"ply lacks {', '.join(missing)}. Give a mapping with E1, E2, G12, nu12, Xt, Xc, Yt, "
            "Yc and S, and with alpha1 and alpha2 if there is a delta_t."
        )
    if unknown := [str(name) for name in given if name not in (*needed, *_EXPANSION)]:
        raise ValueError(f"ply has {', '.join(unknown)}, which is not used. Leave it out.")
    for name, value in given.items():
        if not isinstance(value, Real) or isinstance(value, bool) or not np.isfinite(float(value)):
            raise ValueError(f"The ply's {name} must be a finite number, got {value!r}.")
        if name in _POSITIVE and float(value) <= 0:
            raise ValueError(
                f"The ply's {name} must be above zero, got {value!r}. Give a compressive strength "
                "as a positive number."
            )
    if given["nu12"] ** 2 * given["E2"] >= given["E1"]:
        raise ValueError(
            f"No material has nu12 = {given['nu12']:g} with these moduli: it must be below "
            "√(E1/E2). Check that E1 and E2 are in one unit, and in that order."
        )
    # Without thermal stress only the ratios of the moduli matter, so their unit is free.
    if thermal and given["Xt"] >= given["E1"]:
        raise ValueError(
            f"The ply's Xt, {given['Xt']:g}, is not below its E1, {given['E1']:g}. Give strengths "
            "and moduli in one unit."
        )
    return {name: float(value) for name, value in given.items()}


class Ply(NamedTuple):
    """What a criterion compares: ``measure @ strain``, a stress or a strain, with its limits."""

    measure: FloatArray
    upper: FloatArray
    lower: FloatArray
    interacts: bool

    @classmethod
    def of(cls, ply: Mapping[str, float], criterion: str) -> Self:
        """Return a ply under a criterion. An ultimate strain is a strength over its modulus."""
        upper = np.array([ply["Xt"], ply["Yt"], ply["S"]])
        lower = -np.array([ply["Xc"], ply["Yc"], ply["S"]])
        moduli = np.array([ply["E1"], ply["E2"], ply["G12"]])
        if criterion == "max_strain":
            return cls(np.eye(3), upper / moduli, lower / moduli, False)
        stiffness = ply_stiffness(ply["E1"], ply["E2"], ply["G12"], ply["nu12"])
        return cls(stiffness, upper, lower, criterion == "tsai_wu")

    def utilisation(self, applied: FloatArray, held: FloatArray) -> FloatArray:
        """1 / R, where ``held + R * applied`` is on the point of failure. The last axis is 3."""
        if not self.interacts:
            return self._shares(applied, held).max(axis=-1)
        linear, quadratic = self._tsai_wu()
        a = np.einsum("...i,...i", applied @ quadratic, applied)
        b = np.einsum("...i,...i", applied, linear + 2 * held @ quadratic)
        room = 1 - held @ linear - np.einsum("...i,...i", held @ quadratic, held)
        return (b + np.sqrt(b * b + 4 * a * room)) / (2 * room)  # a R² + b R = room

    def mode(self, at_failure: FloatArray) -> IntArray:
        """The position in `MODES` of the component that is nearest to its own limit."""
        return self._shares(at_failure, np.zeros(3)).argmax(axis=-1)

    def _shares(self, applied: FloatArray, held: FloatArray) -> FloatArray:
        return np.concatenate([applied / (self.upper - held), applied / (self.lower - held)], -1)

    def _tsai_wu(self) -> tuple[FloatArray, FloatArray]:
        """Fᵢ and Fᵢⱼ of the criterion, with F₁₂ = −√(F₁₁ F₂₂) / 2."""
        quadratic = np.diag(-1 / (self.upper * self.lower))
        quadratic[0, 1] = quadratic[1, 0] = -np.sqrt(quadratic[0, 0] * quadratic[1, 1]) / 2
        return 1 / self.upper + 1 / self.lower, quadratic


def ply_stiffness(e1: ArrayLike, e2: ArrayLike, g12: ArrayLike, nu12: ArrayLike) -> FloatArray:
    """Q, of shape (..., 3, 3): a ply's stress per strain in its own axes, in plane stress."""
    along, across, shear, poisson = np.broadcast_arrays(e1, e2, g12, nu12)
    share = 1 - poisson**2 * across / along
    stiffness = np.zeros((*along.shape, 3, 3))
    stiffness[..., 0, 0], stiffness[..., 1, 1] = along / share, across / share
    stiffness[..., 0, 1] = stiffness[..., 1, 0] = poisson * across / share
    stiffness[..., 2, 2] = shear
    return stiffness


def ply_strains(
    stiffness: FloatArray,
    expansion: FloatArray,
    angles: FloatArray,
    thickness: FloatArray,
    loads: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The strains that cause stress, in the ply's axes, at the bottom and top of every ply.

    Properties may be arrays, for many laminates of one layup at once.
    ``expansion`` is a free ply's thermal strain, (..., 3), and ``loads`` holds k sets of Nx, Ny,
    Nxy, Mx, My and Mxy, (6, k). Returns the strains under each set, (..., plies, 2, 3, k), and
    those of the temperature change alone, (..., plies, 2, 3).
    """
    edges = np.r_[0, np.cumsum(thickness)] - thickness.sum() / 2
    faces = _strain_maps(angles, np.column_stack([edges[:-1], edges[1:]]))
    # ABD = ∫ Bᵀ Q B dz. B is linear in z, so two Gauss points in each ply make it exact.
    offsets = np.outer(thickness / 2, [-1, 1]) / np.sqrt(3)
    inner = _strain_maps(angles, (edges[:-1] + thickness / 2)[:, None] + offsets)
    abd = np.tensordot(stiffness, np.einsum("p,pgia,pgjb->ijab", thickness / 2, inner, inner))
    restrained = (stiffness @ expansion[..., None])[..., 0]
    thermal = restrained @ np.einsum("p,pgia->ia", thickness / 2, inner)
    applied = np.broadcast_to(loads, (*thermal.shape, loads.shape[1]))
    midplane = np.linalg.solve(abd, np.concatenate([applied, thermal[..., None]], axis=-1))
    strains = (faces.reshape(-1, 6) @ midplane).reshape(*thermal.shape[:-1], len(angles), 2, 3, -1)
    return strains[..., :-1], strains[..., -1] - expansion[..., None, None, :]


def _strain_maps(angles: FloatArray, heights: FloatArray) -> FloatArray:
    """B, (plies, heights, 3, 6): from midplane strains and curvatures to strains in ply axes."""
    c, s = np.cos(np.radians(angles)), np.sin(np.radians(angles))
    rows = [[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]]
    turn = np.broadcast_to(np.moveaxis(np.array(rows), -1, 0)[:, None], (*heights.shape, 3, 3))
    return np.concatenate([turn, turn * heights[..., None, None]], axis=-1)
