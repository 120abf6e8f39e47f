"""What a kind of stress model declares."""

from collections.abc import Callable
from typing import NamedTuple

from envelope.study.routes._fitted import Findings
from envelope.study.routes._inputs import Inputs
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._toml import Section


class Model(NamedTuple):
    """One choice of ``model``."""

    read: Callable[[Section, Inputs, Findings], Stress]
    required: tuple[str, ...]
    optional: tuple[str, ...]
    criteria: tuple[str, ...] = ()  # the first is the default
    names_loads: bool = True  # or else the study must
    since: int = 1
