"""A ply's properties, and how near a stress takes it to failure."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from envelope.elements._lamination import ply_stiffness
from surrogates.base._typing import FloatArray, IntArray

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


def check_ply(ply: Any, thermal: bool) -> dict[str, float]:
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
