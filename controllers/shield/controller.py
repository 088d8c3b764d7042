"""The safety filter around a controller."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from controllers.base import Controller, computed
from controllers.shield._design import Settings
from controllers.shield._filter import SafetyFilter
from controllers.wrapper import Wrapper, checked_action
from envs import Scenario
from envs.utils import checks
from envs.utils.types import Array


class Shielded(Wrapper):
    """`controller` behind the safety filter.

    `backoff` is the margin to keep, as a share of each constraint's typical size. `backup` is a function
    of x, written with CasADi, under which the plant carries on safely; by default several are derived from
    the scenario. `plan` says whether an optimised plan may stand in for them, and `lookahead` how far they
    are simulated. docs/shield.md gives the defaults, and what `design` sets.

    An episode's counters are `interventions` (steps whose input was changed), `intervention_effort`
    (∫‖u − proposed‖dt) and `shield_failures` (steps with no safe input, or after one of unforeseen
    lateness). They include any shield inside.
    """

    def __init__(
        self,
        controller: Controller,
        scenario: Scenario,
        *,
        backoff: float = Settings.backoff,
        backup: Callable[..., Any] | None = None,
        plan: bool | None = None,
        lookahead: float | None = None,
        design: str | None = None,
    ) -> None:
        super().__init__(controller, scenario)
        settings = Settings.checked(
            scenario, design, backoff=backoff, backup=backup, plan=plan, lookahead=lookahead
        )
        self._filter = SafetyFilter(scenario, settings)
        self._filters = [self._filter]  # and those inside
        while isinstance(controller, Wrapper):
            self._filters += [controller._filter] if isinstance(controller, Shielded) else []  # noqa: SLF001
            controller = controller.controller
        self.interventions, self.intervention_effort, self.shield_failures = 0, 0.0, 0

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._filter.reset()
        self.interventions, self.intervention_effort, self.shield_failures = 0, 0.0, 0

    def act(self, obs: Array) -> Array:
        obs, shield = self.check_observation(obs), self._filter
        # A copy, because the filter must not see what the controller may have done to its observation.
        proposed = checked_action(self.controller.act(obs.astype(np.float64)), self.scenario.nu)
        shield.observe(obs)
        u, changed, failed = shield.filter(proposed), False, False
        for each in self._filters:
            failed |= each.failed
            if each.change is not None:
                changed = True
                self.intervention_effort += each.change * self.scenario.dt
        if changed or failed:
            self.interventions += changed
            self.shield_failures += failed
            self.solver_failures += failed
        return u

    def applied(self, u: Array) -> None:
        self._filter.send(u)
        super().applied(u)

    def skipped(self, periods: int) -> None:
        if checks.integer("periods", periods, 0, self.scenario.steps):
            self._filter.skipped(periods)
            held = sum(each.held_change or 0.0 for each in self._filters)
            self.intervention_effort += held * periods * self.scenario.dt
        super().skipped(periods)

    def bypassed(self, obs: Array) -> None:
        self._filter.observe(self.check_observation(obs))
        super().bypassed(obs)

    @property
    def left_the_model(self) -> bool:
        """Whether the plant has moved otherwise than the model and its bounds allow, in this episode."""
        return self._filter.left_the_model

    @computed
    def signals(self) -> dict[str, float]:
        """The controller's, and this step's intervention, `State`, and cover of the required margin."""
        inner, shield = getattr(self.controller, "signals", None), self._filter
        own = {"intervention": shield.change or 0.0, "state": int(shield.state), "cover": shield.cover}
        return (inner if isinstance(inner, dict) else {}) | self._named(own)

    def describe(self) -> dict[str, str]:
        """What the controller says of itself, and then what the shield derived."""
        return super().describe() | self._named(self._filter.describe())

    def _named(self, values: dict[str, Any]) -> dict[str, Any]:
        name = "shield" if len(self._filters) == 1 else f"shield {len(self._filters)}"
        return {f"{name}: {key}": value for key, value in values.items()}

    def columns(self) -> dict[str, Any]:
        return super().columns() | {
            "shield_interventions": self.interventions,
            "shield_effort": self.intervention_effort,
            "shield_failures": self.shield_failures,
        }
