"""How well each family of distributions explains one sample."""

import numpy as np

from envelope.probability._posterior import NormalPosterior
from envelope.probability._weibull import WeibullPosterior
from surrogates.base._typing import FloatArray


def log_evidences(sample: FloatArray, weight: float = 1.0) -> dict[str, float]:
    """The log marginal likelihood of a sample above zero under each family, lognormal first.

    Each family's location and scale are integrated out with the prior of its exact bounds, flat in
    the logs of the typical strength and of the scatter. The differences then depend on no unit and
    on no true parameter. Each value counts as ``weight`` independent ones.
    """
    # In units of the geometric mean, the Jacobian of the logarithm is 1.
    logs = np.log(sample) - np.log(sample).mean()
    values, n = np.exp(logs), weight * len(sample)

    def normal(y: FloatArray) -> float:
        return NormalPosterior(y.mean(), y.std() * np.sqrt(n / (n - 1)), n).log_evidence()

    return {
        "lognormal": normal(logs),
        "normal": normal(values) - float(np.log(values.mean())),
        "weibull": WeibullPosterior(values, weight=weight).log_evidence(),
    }
