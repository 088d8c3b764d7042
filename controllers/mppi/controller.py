"""The public controller, which chooses its settings."""

from __future__ import annotations

import functools
from typing import Any

from controllers.base import Range
from controllers.mppi._planner import Planner
from controllers.mppi.rollouts import Stage
from controllers.mppi.settings import Settings, candidates, usual_lookahead
from controllers.plant.analysis import Plant
from controllers.presets import origin, refuse_paper, stated
from controllers.rehearsal import rehearse
from envs import Scenario
from envs.copying import Copyable

# The rehearsal's limits. Its steps take ten times as long as SSDRE's, and far longer on a large plant.
_STEPS_EACH = 1300
_REHEARSAL_WORK = 1e11  # operations on one sample: about ten seconds
_ENOUGH_STEPS = 100  # for a candidate; fewer say too little


class MPPI(Copyable, Planner):
    """Each step rolls out `samples` random changes to a plan of `horizon` stages, and weighs them by cost.

    docs/methods.md states the method and the defaults. `reset(seed)` seeds the samples. A step counts in
    `solver_failures` when the plan's first quarter is not safe, or when the model is undefined along every
    sample, which begins a new plan.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        samples: int | None = None,
        horizon: int | None = None,
        lookahead: float | None = None,
        iterations: int | None = None,
        spread: float | None = None,
        temperature: float | None = None,
        feedback: float | None = None,
        effort: float | None = None,
        terminal: float | None = None,
        lead: float | None = None,
        price: float | None = None,
        backoff: float | None = None,
        reserve: float | None = None,
        rehearsal: bool | None = None,
        design: str | None = None,
    ) -> None:
        given, plant, choice = stated(locals()), Plant(scenario), None
        refuse_paper(given.pop("design", None), "mppi")
        rehearsed, stage_for = given.pop("rehearsal", True), functools.cache(functools.partial(Stage, plant))

        def parts(values: dict[str, Any]) -> tuple[Stage, Settings]:
            settings = Settings.checked(values, scenario.dt)
            return stage_for(settings.stepping(plant)), settings

        found = candidates(plant, given)
        stage, first = parts(found[0])
        work = stage.run.step.n_instructions() * first.horizon * first.samples * first.iterations
        steps = min(int(_REHEARSAL_WORK / work), _STEPS_EACH * len(found))
        if rehearsed and len(found) > 1 and steps >= len(found) * min(_ENOUGH_STEPS, scenario.steps):
            choice = rehearse("mppi", scenario, found, lambda v: Planner(*parts(v)), {}, most_steps=steps)
        stage, settings = parts(choice.settings if choice else found[0])
        super().__init__(stage, settings)
        #: The parameters in force, given or chosen.
        self.settings = dict(vars(settings))
        self._origin = origin({}, choice)

    def describe(self) -> dict[str, str]:
        """What was derived or chosen for this scenario."""
        values, length = self.settings, self.plan.periods * self.scenario.dt
        return {
            "lookahead": f"{values['horizon'] * length:.3g}",
            "horizon": f"{values['horizon']} stages, each {length:.3g} long",
            "samples": f"{values['samples']}, {'with' if values['feedback'] else 'without'} an LQ tracker",
            "backoff": f"{values['backoff']:g} of each constraint's typical size",
            "reserve": f"up to {values['reserve']:g} more, far ahead",
            "choice": self._origin,
        }

    @classmethod
    def search_space(cls, scenario: Scenario) -> dict[str, Any]:
        """More `samples` or `iterations` would always win, at the price of time, so they are left out."""
        usual = usual_lookahead(Plant(scenario))
        return {
            "lookahead": Range(usual / 4, usual, log=True),
            "horizon": Range(10, 40),
            "spread": Range(0.1, 5.0, log=True),
            "feedback": [0.0, 1.0, 3.0, 10.0, 30.0, 100.0],
            "price": Range(3.0, 1000.0, log=True),
            "backoff": Range(1e-4, 0.1, log=True),
            "reserve": Range(1e-3, 1.0, log=True),
        }
