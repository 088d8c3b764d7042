"""The public controller, which chooses its settings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from controllers.base import Range
from controllers.nmpc._planner import Planner
from controllers.nmpc.problem import Problem
from controllers.nmpc.settings import MAX_PERIODS, PAPER, Settings, candidates, remedies, time_scale
from controllers.plant.analysis import Plant
from controllers.presets import origin, preset, stated, worked_out
from controllers.rehearsal import STEPS, Choice, rehearse
from envs import Scenario
from envs.copying import Copyable
from envs.utils import checks

# The first three are names of one method.
SOLVERS = ("sqp", "condensed", "riccati", "ipopt")
# The rehearsal's limit, in multiplications of the Riccati recursion: about ten seconds.
_REHEARSAL_WORK = 5e9
_RANDOM_WORK_FACTOR = 2  # under disturbances there are twice the candidates
_STAGE_OVERHEAD = 8000  # what any stage costs, in the same unit
_CONSTRAINT_OVERHEAD = 1500
# A candidate's rehearsal says too little unless it has this share of the episode, or this many steps.
_LEAST_SHARE = 0.5
_ENOUGH_STEPS = 300
_CLEAR_GAIN = 0.9  # of J_e: worth a step that is several times as long
_SOLVER_WORDS = {
    "riccati": "SQP by multiple shooting, with a Riccati recursion",
    "ipopt": "IPOPT, to convergence",
}
# What `tune` searches around the paper's designs, whose plans are short.
_SHORT_SEARCH = {"most_stages": 20, "reach": 4, "backoff": 1e-2}
_LONG_SEARCH = {"most_stages": 40, "reach": 8, "backoff": 3e-2}


def _affordable_steps(scenario: Scenario, found: list[dict[str, Any]]) -> int:
    """How many steps the rehearsal may take, for all candidates together."""
    size = scenario.nx + scenario.nu
    constraints = scenario.model.margins.size + scenario.model.input_margins.size
    stage = _STAGE_OVERHEAD + size**3 + (_CONSTRAINT_OVERHEAD + size**2) * constraints
    horizon = sum((found[0] | change)["horizon"] for change in found) / len(found)
    work = _REHEARSAL_WORK * (_RANDOM_WORK_FACTOR if scenario.uncertainty.random else 1)
    return int(work / (stage * horizon))


def _is_clear_gain(choice: Choice) -> bool:
    before, after = choice.outcomes[0], choice.outcomes[choice.index]
    return after.unsafe < before.unsafe or after.J_e < _CLEAR_GAIN * before.J_e


def design(plant: Plant, given: Mapping[str, Any]) -> tuple[Problem, str]:
    """The problem for the `given` keywords of `NMPC`, and where its other settings came from."""

    def planner(values: Mapping[str, Any]) -> Planner:
        return Planner(Problem(plant, Settings(**values)))

    scenario, choice = plant.scenario, None
    fixed = worked_out(preset(given.get("design"), scenario, PAPER), plant)
    values = {"solver": "sqp", "rehearsal": True} | fixed | dict(given)
    solver = checks.choice("solver", values["solver"], SOLVERS)
    if solver == "ipopt" and given.keys() & {"sqp_iterations", "qp_iterations"}:
        raise ValueError("sqp_iterations and qp_iterations bound the SQP; solver=ipopt runs to convergence")
    found = candidates(plant, values)
    steps, least = _affordable_steps(scenario, found), min(_LEAST_SHARE * scenario.steps, _ENOUGH_STEPS)
    if values["rehearsal"] and len(found) > 1 and steps >= len(found) * least:
        choice = rehearse("nmpc", scenario, found, planner, {}, most_steps=steps)
        unsafe = choice.outcomes[choice.index].unsafe > 0
        # Under disturbances, what a remedy gains in so few episodes is mostly chance.
        if not scenario.uncertainty.random and (
            changes := remedies(found[0], choice.settings, values, unsafe)
        ):
            tried, each = [choice.settings, *changes], min(steps, STEPS) // len(found)
            remedied = rehearse("nmpc", scenario, tried, planner, {}, most_steps=each * len(tried))
            choice = remedied if _is_clear_gain(remedied) else choice
    chosen = choice.settings if choice else found[0]
    solver = "ipopt" if solver == "ipopt" else "riccati"
    return Problem(plant, Settings(**chosen, solver=solver)), origin(fixed, choice)


_design = design  # within `NMPC`, the name is a keyword's


class NMPC(Copyable, Planner):
    """Plans `horizon` inputs that span the time `lookahead`, under the state, input and rate constraints.

    docs/nmpc.md states the problem and the defaults. A step counts in `solver_failures` when the
    solver breaks down, which gives the previous plan's input, or when no plan is found that is safe
    to the episode's end, which gives that of the least unsafe plan.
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
        checks: int | None = None,
        dips: bool | None = None,
        substep: float | None = None,
        nudge: float | None = None,
        solver: str | None = None,
        sqp_iterations: int | None = None,
        qp_iterations: int | None = None,
        rehearsal: bool | None = None,
        design: str | None = None,
        implicit: bool | None = None,
        relax: bool | None = None,
        converge: bool | None = None,
    ) -> None:
        problem, self._origin = _design(Plant(scenario), stated(locals()))
        super().__init__(problem)
        #: The parameters in force, given or chosen.
        self.settings = dict(vars(problem.settings))
        self._description = _describe(problem) | {"choice": self._origin}

    def describe(self) -> dict[str, str]:
        """What was derived or chosen for this scenario."""
        return dict(self._description)

    @classmethod
    def search_space(cls, scenario: Scenario, design: str | None = None) -> dict[str, Any]:
        plant = Plant(scenario)
        search = preset(design, scenario, dict.fromkeys(PAPER, _SHORT_SEARCH)) or _LONG_SEARCH
        response, scale = plant.timing.response_time, time_scale(plant)
        longest = min(search["reach"] * scale, MAX_PERIODS * scenario.dt)
        space = {
            "horizon": Range(6, search["most_stages"]),
            "lookahead": Range(min(scale / 3, longest / 2), longest, log=True),
            "cost": ["quadratic", "norm"],
            "effort": Range(1e-6, 1e-2, log=True),
            "terminal": Range(response / 30, response * 3, log=True),
            "lead": Range(response / 30, response, log=True),
            "backoff": Range(1e-4, search["backoff"], log=True),
        }
        if scenario.uncertainty.random:
            space |= {"effort": Range(1e-6, 1.0, log=True), "reserve": Range(1e-3, 1.0, log=True)}
        return space


def _describe(problem: Problem) -> dict[str, str]:
    settings, lengths, stepping = problem.settings, problem.lengths, problem.stepping
    error = "the error's norm, as in J_e" if settings.cost == "norm" else "the squared error"
    implicit, substeps = stepping.implicit, stepping.substeps
    steps = f"{max(substeps, settings.checks)} implicit" if implicit else f"{substeps} Runge–Kutta"
    flat = [problem.plant.scenario.input_labels[i].name for i in problem.relaxation.courses]
    relaxed = {"relaxed": f"{', '.join(flat)}: no slope in places, so planned by effect"} if flat else {}
    return relaxed | {
        "lookahead": f"{lengths.sum():.3g}",
        "horizon": f"{len(lengths)} stages, from {lengths[0]:.3g} to {lengths[-1]:.3g} long",
        "integration": f"{steps} steps a stage",
        "cost": f"{error}, plus {settings.effort:g} times the squared input",
        "backoff": f"{settings.backoff:g} of each constraint's typical size",
        "reserve": f"up to {settings.reserve:g} more, far ahead" if settings.reserve else "none",
        "solver": _SOLVER_WORDS[settings.solver] + ", iterated in every step" * settings.converge,
    }
