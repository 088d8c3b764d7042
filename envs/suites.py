"""Suites by their texts, and the episodes that they deal."""

from __future__ import annotations

from collections.abc import Iterable

from envs import stresses as stresses  # defining them enters them in STRESSES
from envs.definition.suite import STRESSES, SUITE_GROUPS, Suite
from envs.draws import (
    MAX_EPISODE,
    MAX_SEED,
    PURPOSES,
    START_SPREAD,
    Draw,
    escape_of,
    numbered_draw,
    random_start,
    training_draw,
    true_margins,
)
from envs.scenario import Scenario

__all__ = [
    "EVERY_SUITE", "HARD_SUITES", "MAX_EPISODE", "MAX_SEED", "PURPOSES", "START_SPREAD", "SUITES",
    "SUITE_GROUPS", "Draw", "Suite", "escape_of", "numbered_draw", "random_start", "spelled", "training_draw",
    "true_margins", "under",
]  # fmt: skip

under = Scenario.under


def _summaries(names: Iterable[str]) -> dict[str, str]:
    return {name: Suite.parse(name).summary for name in names}


SUITES, HARD_SUITES = _summaries(SUITE_GROUPS["all"]), _summaries(SUITE_GROUPS["hard"])
#: The suites that have a name of their own.
EVERY_SUITE = SUITES | HARD_SUITES | _summaries(STRESSES)


def spelled(texts: Iterable[str]) -> list[str]:
    """Each suite once, in its one spelling. A group stands for its members."""
    members = (member for text in texts for member in SUITE_GROUPS.get(str(text), [text]))
    return list(dict.fromkeys(str(Suite.parse(member)) for member in members))
