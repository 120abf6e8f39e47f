"""Which loads the panels of a plot show, and where they hold the others."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from envelope.boundary.core import Boundary, Envelope, boundary_of
from surrogates.base._columns import check_loads, position
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_bounds

_PANELS = 6
_TITLE_WIDTH = 32  # the characters that fit over a small panel


def checked_boundary(envelope: Any, argument: str) -> Boundary:
    """Return the boundary of what must be a fitted envelope."""
    if not isinstance(envelope, Envelope):
        raise ValueError(
            f"{argument} must be a SafetyEnvelope, the result of LimitState.envelope() or another "
            f"Envelope; got {type(envelope).__name__}. Put a classifier or a pipeline inside a "
            "SafetyEnvelope, and a regressor inside a MarginEnvelope."
        )
    return boundary_of(envelope)


def shown_box(bounds: ArrayLike, n_loads: int) -> FloatArray:
    """Return the (n_loads, 2) range to show."""
    box = check_bounds(bounds)
    if len(box) != n_loads:
        raise ValueError(f"bounds must have shape ({n_loads}, 2), a row a load; got {box.shape}.")
    return box


def axis_labels(labels: Sequence[str] | Mapping[Any, str] | None, space: LoadSpace) -> list[str]:
    """Return a label for each load: the user's, or else its name."""
    count = len(space.origin)
    texts = list(space.names or (["Load"] if count == 1 else (f"Load {k}" for k in range(count))))
    if isinstance(labels, Mapping):
        for load, text in labels.items():
            texts[_position(load, space, "labels")] = text
    elif labels is not None:
        texts = [labels] if isinstance(labels, str) else list(labels)
        if len(texts) != count:
            raise ValueError(f"labels must hold one text for each of {count} load(s); got {texts}.")
    return texts


def chosen_pairs(
    pairs: Sequence[Any] | None, space: LoadSpace, held: Mapping[Any, float]
) -> list[tuple[int, int]]:
    """Return the positions of the two loads of each panel."""
    if pairs is None:
        fixed = {_position(load, space, "held") for load in held}
        free = [load for load in range(len(space.origin)) if load not in fixed]
        free = free if len(free) > 1 else list(range(len(space.origin)))
        if len(free) <= 4:
            return list(combinations(free, 2))
        ring = list(zip(free, free[1:] + free[:1], strict=True))
        return (ring[::2] + ring[1::2])[: max(_PANELS, len(ring[::2]))]
    chosen = []
    for pair in pairs if len(pairs) and np.ndim(pairs[0]) else [pairs]:
        loads = [_position(load, space, "pairs") for load in pair]
        if len(loads) != 2 or loads[0] == loads[1]:
            raise ValueError(f"Each of pairs must be two different loads; got {pair!r}.")
        chosen.append((loads[0], loads[1]))
    return chosen


def held_values(
    held: Mapping[Any, float],
    space: LoadSpace,
    samples: FloatArray | None,
    pairs: list[tuple[int, int]],
) -> FloatArray:
    """Return the value of each load in the panels that do not show it."""
    values: list[Any] = space.origin.tolist()
    if samples is not None:
        # At the origin, a one-sided load is at the very edge of its evidence.
        for column, offsets in enumerate((samples - space.origin).T):
            if not offsets.min() < 0 < offsets.max():
                values[column] += float(f"{np.median(offsets):.2g}")
    for load, value in held.items():
        column = _position(load, space, "held")
        if all(column in pair for pair in pairs):
            raise ValueError(f"{load!r} is an axis of every panel, so it cannot be held.")
        values[column] = value
    return check_loads(values, len(values))[0]


def held_text(labels: Sequence[str], shown: Sequence[int], values: FloatArray) -> str:
    """Say where a panel holds the loads that it does not show."""
    held = {k: value for k, value in enumerate(values) if k not in shown}
    listed = {k: value for k, value in held.items() if value or len(held) <= 2}
    parts = [f"{labels[k]} = {value:g}" for k, value in listed.items()]
    parts += ["others 0"] * (len(listed) < len(held))
    if not listed:
        return "other loads at 0"
    lines = [f"at {parts[0]}"]
    for part in parts[1:]:
        fits = len(f"{lines[-1]}, {part}") <= _TITLE_WIDTH
        lines[-1:] = [f"{lines[-1]}, {part}"] if fits else [lines[-1], part]
    return ",\n".join(lines)


def _position(load: Any, space: LoadSpace, argument: str) -> int:
    return position(load, space.names, space.width, argument)
