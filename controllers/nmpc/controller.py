"""The public controller: it chooses its settings, and leaves the steps to a planner."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from controllers.base import Controller, Range
from controllers.nmpc._planner import SOLVERS, Planner
from controllers.nmpc.problem import Problem
from controllers.nmpc.settings import MAX_PERIODS, candidates, settings_for, stage_lengths, time_scale
from controllers.plant.analysis import Plant
from controllers.rehearsal import Choice, rehearse
from envs import Scenario
from envs.copying import Copyable
from envs.scenarios import published_name
from envs.utils import checks
from envs.utils.types import Array

# The rehearsal's limit, in multiplications of the Riccati recursion: about ten seconds.
_REHEARSAL_WORK = 5e9
_RANDOM_WORK_FACTOR = 2  # under disturbances there are twice the candidates
_STAGE_OVERHEAD = 8000  # what any stage costs, in the same unit
_CONSTRAINT_OVERHEAD = 1500
# A candidate's rehearsal says too little unless it has this share of the episode, or this many steps.
_LEAST_SHARE = 0.5
_ENOUGH_STEPS = 300
_SOLVER_WORDS = {
    "condensed": "SQP on the inputs alone, with DAQP",
    "riccati": "SQP by multiple shooting, with a Riccati recursion",
    "ipopt": "IPOPT, to convergence",
}


def _affordable_steps(scenario: Scenario, found: list[dict[str, Any]]) -> int:
    """How many steps the rehearsal may take, for all candidates together."""
    size = scenario.nx + scenario.nu
    stage = _STAGE_OVERHEAD + size**3 + (_CONSTRAINT_OVERHEAD + size**2) * len(scenario.constraint_names)
    horizon = sum((found[0] | change)["horizon"] for change in found) / len(found)
    work = _REHEARSAL_WORK * (_RANDOM_WORK_FACTOR if scenario.uncertainty.random else 1)
    return int(work / (stage * horizon))


def design(plant: Plant, given: Mapping[str, Any]) -> tuple[Problem, Choice | None]:
    """The problem with the `given` keywords and the best of the rest, and the rehearsal if there was one."""

    def problem(values: Mapping[str, Any]) -> Problem:
        return Problem(plant, settings_for(plant, values))

    def planner(values: Mapping[str, Any]) -> Planner:
        return Planner(problem(values), "sqp")

    scenario, found = plant.scenario, candidates(plant, given)
    steps = _affordable_steps(scenario, found)
    if len(found) == 1 or steps < len(found) * min(_LEAST_SHARE * scenario.steps, _ENOUGH_STEPS):
        return problem(found[0]), None
    choice = rehearse("nmpc", scenario, found, planner, {}, most_steps=steps)
    return problem(choice.settings), choice


class NMPC(Copyable, Controller):
    """Plans `horizon` inputs that span the time `lookahead`, under the state, input and rate constraints.

    docs/nmpc.md states the problem and the defaults. A step counts in `solver_failures` when the
    solver breaks down, which gives the previous plan's input, or when no safe plan is found, which
    gives that of the least unsafe plan.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        horizon: int | None = None,
        lookahead: float | None = None,
        cost: str | None = None,
        effort: float | None = None,
        terminal: float | None = None,
        lead: float | None = None,
        smoothing: float | None = None,
        backoff: float | None = None,
        reserve: float | None = None,
        solver: str = "sqp",
    ) -> None:
        super().__init__(scenario)
        checks.choice("solver", solver, SOLVERS)
        keywords = {
            "horizon": horizon, "lookahead": lookahead, "cost": cost, "effort": effort, "terminal": terminal,
            "lead": lead, "smoothing": smoothing, "backoff": backoff, "reserve": reserve,
        }  # fmt: skip
        given = {name: value for name, value in keywords.items() if value is not None}
        problem, self._choice = design(Plant(scenario), given)
        self._planner = Planner(problem, solver)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._planner.reset(seed)

    def act(self, obs: Array) -> Array:
        planner = self._planner
        before = planner.solver_failures
        u = planner.act(self.check_observation(obs))
        self.solver_failures += planner.solver_failures - before
        return u

    def describe(self) -> dict[str, str]:
        settings = self._planner.settings
        lengths = stage_lengths(self.scenario.dt, settings.horizon, settings.lookahead)
        error = "the error's norm, as in J_e" if settings.cost == "norm" else "the squared error"
        implicit, substeps = settings.stepping.implicit, settings.stepping.substeps
        steps = f"{max(substeps, settings.checks)} implicit" if implicit else f"{substeps} Runge–Kutta"
        unrehearsed = "the paper's design" if published_name(self.scenario) else "not rehearsed"
        return {
            "lookahead": f"{lengths.sum():.3g}",
            "horizon": f"{len(lengths)} stages, from {lengths[0]:.3g} to {lengths[-1]:.3g} long",
            "integration": f"{steps} steps a stage",
            "cost": f"{error}, plus {settings.effort:g} times the squared input",
            "backoff": f"{settings.backoff:g} of each constraint's typical size",
            "reserve": f"up to {settings.reserve:g} more, far ahead" if settings.reserve else "none",
            "solver": _SOLVER_WORDS[self._planner.solver_name],
            "choice": str(self._choice or unrehearsed),
        }

    @classmethod
    def search_space(cls, scenario: Scenario) -> dict[str, Any]:
        plant = Plant(scenario)
        response, scale = plant.timing.response_time, time_scale(plant)
        most_stages, reach = (20, 4) if published_name(scenario) else (40, 8)
        longest = min(reach * scale, MAX_PERIODS * scenario.dt)
        space = {
            "horizon": Range(6, most_stages),
            "lookahead": Range(min(scale / 3, longest / 2), longest, log=True),
            "cost": ["quadratic", "norm"],
            "effort": Range(1e-6, 1e-2, log=True),
            "terminal": Range(response / 30, response * 3, log=True),
            "lead": Range(response / 30, response, log=True),
            "backoff": Range(1e-4, 1e-2 if published_name(scenario) else 3e-2, log=True),
        }
        if scenario.uncertainty.random:
            space |= {"effort": Range(1e-6, 1.0, log=True), "reserve": Range(1e-3, 1.0, log=True)}
        return space
