"""FailurePointEnvelope's default fit against the release's."""

from collections.abc import Callable

import numpy as np

from experiments._runner import Run
from experiments._shapes import BAR, BEAM, CORNERS, SHAFT
from experiments._specimens import CIRCLE, Campaign, HeldCampaign
from experiments.benchmarks._release import against_release
from surrogates.base._typing import BoolArray, FloatArray

_CAMPAIGNS = {
    "30 specimens of one load": Campaign(BAR, 30),
    "30 of two loads": Campaign(BEAM, 30),
    "30 with run-outs": Campaign(CORNERS, 30, run_outs=0.4),
    "60 of six loads": Campaign(SHAFT, 60),
    "1,000 of two loads": Campaign(CORNERS, 1000),
}


def run(run: Run) -> None:
    run.section(
        "A fit with a confidence",
        "The release fits one family of scatter and no load paths. The default fits three.",
    )
    rng = np.random.default_rng(0)
    held = HeldCampaign(CIRCLE, (-0.15, 0.15, 0.4), 15).records(rng).loads
    against_release(run, "45 with a held load", _fit, held, None, at_most=3)
    for name, campaign in list(_CAMPAIGNS.items())[: run.size(len(_CAMPAIGNS), 0)]:
        against_release(run, name, _fit, *campaign.specimens(rng), at_most=3)


def _fit(loads: FloatArray, broke: BoolArray | None) -> Callable[[], object]:
    from envelope import FailurePointEnvelope

    return lambda: FailurePointEnvelope(confidence=0.95).fit(loads, broke)
