"""The composite panel of a liquid-hydrogen tank, from Picheny, Kim and Haftka (2007)."""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.stats import qmc

from envelope.elements._laminate import Laminate, ply_stiffness, ply_strains
from surrogates.base._parallel import generator
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import check_count, check_positive

_ANGLES, _PLY_THICKNESS = np.array([27.04, -27.04, -27.04, 27.04]), 0.025
_LOAD = (4800.0, 2400.0, 0.0)
_SERVICE_TEMPERATURE = 20.0
# The paper's Tables 5 and 6. E2 and G12 are assumed.
_ELASTIC = {"E1": 21.5e6, "E2": 1.3e6, "G12": 0.7e6, "nu12": 0.359}
_STRESS_FREE = 300.0
_ULTIMATE_STRAINS = {"Xt": 0.0103, "Xc": 0.0109, "Yt": 0.0154, "Yc": 0.013, "S": 0.0138}
_CV_PROPERTY, _CV_STRESS_FREE, _CV_ULTIMATE = 0.035, 0.03, 0.09
_PANELS_AT_ONCE = 20_000


class CryogenicPanel:
    """A [±27.04°]s graphite-epoxy panel at 20 K, which leaks if a ply cracks across its fibres.

    The layup, E1, nu12, the stress-free temperature, the failure strains and the scatter are the
    paper's. It does not give the properties that depend on temperature, so these are **assumed**:
    E2 = 1.3e6 psi, G12 = 0.7e6 psi and alpha1 = 0. Its loads, printed as 33 and 16 MPa, are read as
    4,800 and 2,400 lb/in. Units are lb, in and K.

    Parameters
    ----------
    alpha2 : float, default=28.52e-6
        The expansion across the fibres, per K. The default is calibrated to give the paper's Pf
        of 4.4e-4, so agreement with that figure shows nothing.

    Attributes
    ----------
    inputs : dict of str to frozen scipy distribution
        What the strain depends on: E1, E2, G12, nu12, alpha2 and the stress-free temperature.
    failure_strain : frozen scipy distribution
        Across the fibres, in tension.
    load : ndarray of shape (3,)
        Nx, Ny and Nxy.

    Examples
    --------
    >>> panel = CryogenicPanel()
    >>> panel.margins(100, random_state=0).shape, f"{panel.true_pf():.1e}"
    ((100,), '4.4e-04')
    """

    def __init__(self, alpha2: float = 28.52e-6) -> None:
        means = _ELASTIC | {"alpha2": check_positive(alpha2, "alpha2")}
        self.inputs = {name: stats.norm(mean, _CV_PROPERTY * mean) for name, mean in means.items()}
        self.inputs["stress_free"] = stats.norm(_STRESS_FREE, _CV_STRESS_FREE * _STRESS_FREE)
        ultimate = _ULTIMATE_STRAINS["Yt"]
        self.failure_strain = stats.norm(ultimate, _CV_ULTIMATE * ultimate)
        self.load = np.array(_LOAD)

    def laminate(self, criterion: str = "max_strain") -> Laminate:
        """Return the panel with its mean properties."""
        ply = {name: float(variable.mean()) for name, variable in self.inputs.items()}
        delta_t = _SERVICE_TEMPERATURE - ply.pop("stress_free")
        moduli = {"X": ply["E1"], "Y": ply["E2"], "S": ply["G12"]}
        ply |= {name: strain * moduli[name[0]] for name, strain in _ULTIMATE_STRAINS.items()}
        ply["alpha1"] = 0.0
        return Laminate(ply, _ANGLES, _PLY_THICKNESS, criterion, delta_t=delta_t)

    def strains(self, n: int, random_state: Seed = None) -> FloatArray:
        """Return the first ply's strain across its fibres, less its free expansion, in n panels."""
        rng, n = generator(random_state), check_count(n, "n")
        sizes = [min(_PANELS_AT_ONCE, n - start) for start in range(0, n, _PANELS_AT_ONCE)]
        return np.concatenate([self._strains(rng.random((k, len(self.inputs)))) for k in sizes])

    def margins(self, n: int, random_state: Seed = None) -> FloatArray:
        """Return the failure strain minus the strain in n panels. Below zero a panel fails."""
        rng = generator(random_state)
        strains = self.strains(n, rng)
        return self.failure_strain.rvs(n, random_state=rng) - strains

    def true_pf(self) -> float:
        """Return the probability of failure, to about 0.1% of itself, by quasi-Monte Carlo."""
        shares = qmc.Sobol(len(self.inputs), rng=0).random(2**16)
        return float(self.failure_strain.cdf(self._strains(shares)).mean())

    def _strains(self, shares: FloatArray) -> FloatArray:
        """The strain of the panels whose inputs lie at these cumulative probabilities."""
        pairs = zip(self.inputs.items(), shares.T, strict=True)
        drawn = {name: variable.ppf(share) for (name, variable), share in pairs}
        expansion = np.outer(
            drawn["alpha2"] * (_SERVICE_TEMPERATURE - drawn["stress_free"]), [0, 1, 0]
        )
        stiffness = ply_stiffness(*(drawn[name] for name in _ELASTIC))
        thickness, load = np.full(len(_ANGLES), _PLY_THICKNESS), np.r_[self.load, 0, 0, 0][:, None]
        loaded, thermal = ply_strains(stiffness, expansion, _ANGLES, thickness, load)
        return loaded[:, 0, 0, 1, 0] + thermal[:, 0, 0, 1]
