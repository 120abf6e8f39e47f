"""First-ply failure of a laminate, as a stress model."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from envelope.elements._lamination import ply_stiffness, ply_strains
from envelope.elements._ply import MODES, PLY_CRITERIA, Ply, check_ply
from surrogates.base._columns import as_frame, check_loads, names_of
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._validation import check_choice, check_sample

RESULTANTS = ("Nx", "Ny", "Nxy", "Mx", "My", "Mxy")
_CELLS_AT_ONCE = 50_000
_TIE = 1 - 1e-12  # plies that differ by rounding alone are equal, and the first is named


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
        properties = check_ply(ply, thermal=delta_t != 0)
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
