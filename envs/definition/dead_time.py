"""A plant's own dead time, which acts in every suite as a stress does."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca

from envs.definition.actuator import deliver
from envs.definition.suite import MAX_STRENGTH, Stress
from envs.symbolic.native import Layout
from envs.utils.types import Expression

_ROUNDING = 1e-9  # of a period


def dead_time_of(scenario: Any) -> tuple[Stress, ...]:
    if scenario.dead_time > min(scenario.duration, MAX_STRENGTH * scenario.keywords["dt"]):
        raise ValueError(
            f"dead_time {scenario.dead_time:g} must not exceed the duration, nor {MAX_STRENGTH:,} periods"
        )
    return (DeadTime(),) if scenario.dead_time > _ROUNDING * scenario.duration else ()


@dataclass(frozen=True)
class DeadTime(Stress, listed=False):
    """Each input waits for whole periods, but takes over a little before the last of them ends."""

    name = "dead time"

    def _periods(self, scenario: Any) -> int:
        return math.ceil(scenario.dead_time / scenario.dt - _ROUNDING)

    def bounds(self, scenario: Any, earlier: dict[str, Any]) -> dict[str, Any]:
        return {"delay": earlier.get("delay", 0) + self._periods(scenario)}

    def fields(self, scenario: Any) -> dict[str, int]:
        return {"dead": self._periods(scenario) * scenario.nu}

    def held(self) -> tuple[str, ...]:
        return ("dead",)

    def begin(self, scenario: Any, now: Layout, u: Expression) -> dict[str, Expression]:
        arrived, queue = deliver(now["dead"], u, ca.SX(self._periods(scenario)))
        return {"applied": arrived, "dead": queue}

    def switch(self, scenario: Any) -> float:
        part = scenario.dead_time / scenario.dt + 1 - self._periods(scenario)
        return float(part * scenario.dt) if part < 1 - _ROUNDING else 0.0

    def during(self, scenario: Any, now: Layout, u: Expression, since: Expression) -> dict[str, Expression]:
        if not (switch := self.switch(scenario)):
            return {}
        early = now["elapsed"] < switch - _ROUNDING * scenario.dt
        return {"applied": ca.if_else(early, u, now["dead"][: scenario.nu])}
