"""The pictures of a result, as PNG."""

import io
from typing import Any

import numpy as np

from envelope.plots._envelope import EnvelopeDisplay
from envelope.study._fitted import Fitted

_BAND = 0.9


def figures(fitted: Fitted, labels: list[str], design: dict[str, Any] | None) -> dict[str, bytes]:
    """Draw the envelope with its data and band."""
    from matplotlib import pyplot as plt

    envelope = fitted.envelope
    band = "auto" if (envelope.confidence or 0) > 0.5 else _BAND
    with plt.style.context("default"):  # a user's style, with TeX say, has no say in a report
        display = EnvelopeDisplay.from_estimator(
            envelope, before=fitted.before, band=band, labels=labels
        )
        return {"envelope": _png(display.figure_)}


def _png(figure: Any) -> bytes:
    from matplotlib import pyplot as plt

    stream = io.BytesIO()
    try:
        figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
    finally:
        plt.close(figure)
    return stream.getvalue()
