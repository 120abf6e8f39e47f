"""The choice among families of strength."""

from collections.abc import Mapping

from surrogates.base._thresholds import RULED_OUT

AUTO_FAMILIES = ("lognormal", "normal", "weibull")  # in order of preference for an estimate


def surviving(log_evidence: Mapping[str, float]) -> list[str]:
    """Return the families that the data do not rule out, the one to estimate with first.

    That is the first one given, unless it is ruled out, and then the best supported. A bound is
    the most cautious over all of them: an average by posterior weight would fall short whenever
    the heaviest tail is the true one.
    """
    best = max(log_evidence.values())
    kept = [name for name, value in log_evidence.items() if not value < best - RULED_OUT]
    if kept[0] != next(iter(log_evidence)):
        kept.sort(key=lambda name: -log_evidence[name])
    return kept
