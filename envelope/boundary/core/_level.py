"""The promise that an answer makes."""

from typing import Any, NamedTuple, Self

from surrogates.base._validation import check_choice, check_fraction

SCOPES = ("direction", "envelope")


class Level(NamedTuple):
    """A Pf, how sure to be that it is not exceeded, and whether in one direction or in all."""

    pf: float
    confidence: float | None = None
    scope: str = "direction"

    @classmethod
    def checked(cls, pf: Any, confidence: Any, scope: Any = "direction") -> Self:
        """Return the level that a user's arguments describe."""
        check_choice(scope, "scope", SCOPES)
        if confidence is not None:
            return cls(check_fraction(pf, "pf"), check_fraction(confidence, "confidence"), scope)
        if scope == "envelope":
            raise ValueError(
                "The scope 'envelope' says where a confidence holds, and no confidence is set. "
                "Set one, such as 0.95."
            )
        return cls(check_fraction(pf, "pf"))

    def at(self, confidence: float | None) -> "Level":
        """The same Pf at another confidence, direction by direction."""
        return Level(self.pf, confidence)

    @property
    def sureness(self) -> str:
        """The words that follow a Pf, as in " at 95% confidence"; empty for an estimate."""
        if self.confidence is None:
            return ""
        whole = " over the whole envelope" if self.scope == "envelope" else ""
        return f" at {100 * self.confidence:g}% confidence{whole}"
