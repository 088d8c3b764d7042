"""How a policy sits in the control loop. It is saved with the policy, which is scored in the same way."""

from __future__ import annotations

import copy
import dataclasses
import pkgutil
from collections.abc import Mapping
from typing import Any

from envs.scenario import Scenario
from envs.utils import checks

MAX_HISTORY = 64
SHIELD = "shield"
#: The attribute of a raw observation space that names the wrappers which change actions, as `Loop.behind`.
BEHIND_ATTRIBUTE = "safetrack_behind"


def behind(space: Any) -> tuple[str, ...]:
    return tuple(getattr(space, BEHIND_ATTRIBUTE, ()))


def behind_the_shield(space: Any) -> Any:
    """A copy of an observation space that says so. RL libraries save spaces with their models."""
    marked = copy.deepcopy(space)
    setattr(marked, BEHIND_ATTRIBUTE, [*behind(space), SHIELD])
    return marked


@dataclasses.dataclass(frozen=True)
class Loop:
    history: int = 1
    #: The time between decisions, or zero for one in each period. A slower loop then repeats them less.
    decision_period: float = 0.0
    #: The text of the controller whose input the actions correct.
    base: str | None = None
    #: What changed the actions on their way to the plant: `SHIELD`, or the names of other wrappers.
    behind: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        vars(self)["history"] = checks.integer("history", self.history, 1, MAX_HISTORY)
        checks.positive("decision_period", self.decision_period, or_zero=True)
        if not isinstance(self.base, str | None):
            raise TypeError(f"base must be a controller's text, such as 'cbf-qp', not {self.base!r}")

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        history: int = 1,
        action_repeat: int = 1,
        base: str | None = None,
        behind: tuple[str, ...] = (),
    ) -> Loop:
        repeat = checks.integer("action_repeat", action_repeat, 1, scenario.steps)
        return cls(history, repeat * scenario.dt if repeat > 1 else 0.0, base, behind)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Loop:
        return cls(**{**stored, "behind": tuple(map(str, stored["behind"]))})

    def repeat(self, scenario: Scenario) -> int:
        """The periods for which an action holds."""
        return max(1, round(self.decision_period / scenario.dt))

    def bases(self, scenario: Scenario, count: int) -> list[Any]:
        """A base controller for each of `count` copies, or none."""
        if self.base is None:
            return []
        # Found by name, as Gymnasium finds an entry point: `envs` works without `controllers` otherwise.
        first = pkgutil.resolve_name("controllers:make")(self.base, scenario.as_told())
        return [first, *(copy.deepcopy(first) for _ in range(count - 1))]


def tell_applied(controller: Any, u: Any) -> None:
    """A base that keeps track of its inputs must hear of the corrected one, as it does when scored."""
    if callable(tell := getattr(controller, "applied", None)):
        tell(u)
