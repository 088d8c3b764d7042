"""What the shield derives from a scenario, once. It never changes, so any number of filters may share it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from controllers.plant.actuator import ActuatorEstimator
from controllers.plant.analysis import Plant
from controllers.plant.prediction import with_gain, with_parameters
from controllers.presets import preset
from controllers.shield import _backups
from controllers.shield._backups import MAX_PERIODS, MIN_PERIODS, SPREADS, Policy
from controllers.shield._certifier import Backup, Certifier, Lookahead, Verdict
from controllers.shield._model import PeriodModel, is_timed, slew
from controllers.shield._rollout import Fields, Situation
from controllers.shield._terminal import terminal_set
from envs import Scenario
from envs.scenarios import NAMES
from envs.symbolic.native import Layout
from envs.symbolic.tracing import trace_vector
from envs.utils import checks
from envs.utils.types import Array

_PAPER = {name: {"plan": False, "firmest": True} for name in NAMES}
_MAX_LOOKAHEAD = 20_000  # periods
_GIVEN = "the given backup"
_MOST_BACKUPS = 3  # each costs a simulation at every step at which the earlier ones fail
_RESPONSES, _STOPS = 12, 6  # the look-ahead, in response times and in stopping times
_WORTHWHILE = 0.002  # of the score, which a further backup must add
_AS_GOOD = 0.98  # of the best score; between such backups the firmer one wins
_KEPT = 0.25  # of each margin, from a terminal set on


@dataclass(frozen=True)
class Settings:
    """The keywords of `Shielded`, with the defaults of the derived design."""

    backoff: float = 1e-3
    backup: Callable[..., Any] | None = None
    plan: bool | None = None  # true, unless `backup` is safe alone
    lookahead: int | None = None  # in periods
    firmest: bool = False  # whether that backup is the only one

    @classmethod
    def checked(cls, scenario: Scenario, design: str | None = None, **given: Any) -> Settings:
        if design is None and np.any(scenario.uncertainty.estimate):
            design = "derived"  # with one backup and no plan, the doubts about an estimate cost too much room
        stated = preset(design, scenario, _PAPER) | {k: v for k, v in given.items() if v is not None}
        stated["backoff"] = checks.positive("backoff", stated.get("backoff", cls.backoff))
        if stated.get("plan") not in (None, True, False):
            raise ValueError(f"plan must be true or false, not {stated['plan']!r}")
        if (span := stated.get("lookahead")) is not None:
            stated["lookahead"] = round(checks.positive("lookahead", span) / (dt := scenario.dt))
            if not 2 <= stated["lookahead"] <= _MAX_LOOKAHEAD:
                raise ValueError(f"lookahead must be 2 to {_MAX_LOOKAHEAD:,} periods of {dt:g}, not {span:g}")
        return cls(**stated)


@dataclass(frozen=True)
class Design:
    """Inputs are scaled to ±1."""

    scenario: Scenario
    layout: Layout
    ahead: Lookahead
    backups: tuple[Backup, ...]
    base: Backup | None  # of plans
    endless: bool  # whether it can never rest: the plant has no safe equilibrium, or safety depends on time
    finest: float  # an integration step, in periods
    metric: Array  # of a change of the input
    slew: Array
    holding: Array  # the input at rest, from the origin of the gains
    trim: Array  # from the errors in the gains and the parameters to the input that makes up for them at rest
    actuator: ActuatorEstimator  # each filter takes a copy
    authority: float  # how far the inputs can move the state in a period, in its sizes
    notes: dict[str, str]

    def doubts(self, **sizes: float | Array) -> Array:
        """A row for each entry of these fields of the record that is not zero."""
        along = np.zeros(self.layout.size)
        for name, size in sizes.items():
            along[self.layout.slices[name]] = size
        return np.asarray((along.nonzero()[0][:, None] == np.arange(len(along))) * along)


def design(scenario: Scenario, settings: Settings) -> Design | None:
    """None if there is no constraint to keep."""
    plant = Plant(scenario)
    if not (plant.limit_names or plant.input_limit_names):
        return None
    designer, given, rejected = _Designer(plant, settings), [], {}
    if settings.backup is not None:
        offered = {"t": plant.v[plant.model.clock]} if is_timed(plant) else {}
        feedback = trace_vector("backup", settings.backup, plant.x, size=scenario.nu, **offered)
        given = [Policy(_GIVEN, lambda _: feedback)]
    if given and not settings.plan:
        if alone := designer.alone(given.pop()):
            return alone
        rejected = {"rejected": f"{_GIVEN} is not safe from the start, so the shield uses its own"}
    firmest = settings.firmest and settings.plan is False
    made = (firmest and designer.alone(next(designer.candidates))) or designer.several(given)
    made.notes.update(rejected)
    return made


class _Designer:
    """Each backup is tried by simulation, from the start and from around it."""

    _ahead: Lookahead

    def __init__(self, plant: Plant, settings: Settings) -> None:
        self._plant, self._settings, self._resources = plant, settings, _backups.resources(plant)
        self._moving = _backups.settle(plant, self._resources)
        self.candidates = _backups.candidates(plant, self._moving)

    def alone(self, policy: Policy) -> Design | None:
        (backup,) = self._compiled([policy], _backups.longest_stop(self._plant, policy))
        tried = self._trials(backup)
        if not tried[0].safe and policy.name == _GIVEN:
            return None
        # One that stands still at the start may yet be meant to keep moving.
        self._ahead = dataclasses.replace(self._ahead, must_rest=all(v.rests for v in tried if v.safe))
        return self._design([backup], None)

    def several(self, given: list[Policy]) -> Design:
        plant, scenario, derived = self._plant, self._plant.scenario, list(self.candidates)
        span = max(_RESPONSES * plant.timing.response_time, _STOPS * plant.stopping.longest)
        usual = max(
            scenario.steps if self._resources else min(span / scenario.dt, scenario.steps), MIN_PERIODS
        )
        if self._moving.any() and not self._resources:  # no backup lasts, so a plan has to cover it all
            usual = max(span / scenario.dt / _RESPONSES, MIN_PERIODS / 2)
        backups = self._compiled(derived + given, min(round(usual), MAX_PERIODS))
        backups[: len(derived)] = map(self._with_terminal_set, backups, derived)
        trials = [self._trials(backup) for backup in backups[: len(derived)]]
        scores = np.array([[v.safe_for * (1 + v.rests * v.safe) for v in tried] for tried in trials])
        steerable = np.array([[policy.steerable] for policy in derived])
        chosen, base = (
            [0] if self._settings.firmest else _covering(scores),
            _covering((scores + 1) * steerable)[0],
        )
        # Trials near the start cannot show a regulator failing far from it, where a stop may still work.
        if len(chosen) < _MOST_BACKUPS and 0 not in chosen and trials[0][0].safe and not steerable[0, 0]:
            chosen.append(0)
        plan = None if self._settings.plan is False else backups[base]._replace(planned=True)
        return self._design(backups[len(derived) :] + [backups[k] for k in chosen], plan)

    def _with_terminal_set(self, backup: Backup, policy: Policy) -> Backup:
        """If the loop can be linear, and the set holds in each trial."""
        plant = self._plant
        if not policy.steerable or is_timed(plant) or plant.scenario.rate_limited or plant.input_limit_names:
            return backup
        terminal = terminal_set(plant, _backups.closed_loop(plant, policy), self._ahead.periods)
        ended = backup._replace(terminal=terminal)
        for whole, cut in zip(self._trials(backup), self._trials(ended), strict=True):
            if cut.safe and (whole.margins[len(cut.margins) - 1 :] < _KEPT * cut.margins[-1]).any():
                return backup
        return ended

    def _compiled(self, policies: list[Policy], usual: int) -> list[Backup]:
        plant, settings, periods = self._plant, self._settings, self._settings.lookahead or usual
        watched = _backups.states_that_matter(plant, policies)
        self._model = model = PeriodModel(plant, watched, self._resources, periods, settings.backoff)
        starts = {name: where.start for name, where in model.layout.slices.items()}
        starts["on_input"] = starts["margins"] + len(plant.limit_names)
        response = math.ceil(max(plant.timing.response_time, plant.stopping.longest) / plant.scenario.dt)
        at = Fields(*(starts[name] for name in Fields._fields))
        self._ahead = Lookahead(model.step, at, model.operations, periods, response, settings.backoff)
        offsets = np.zeros((1, plant.scenario.nu))
        return [Backup(each.name, model.policy(each.feedback), each.reaction, offsets) for each in policies]

    def _trials(self, backup: Backup) -> list[Verdict]:
        plant, scenario, layout = self._plant, self._plant.scenario, self._model.layout
        nominal = [scenario.parameters[name].nominal for name in scenario.uncertainty.parameters]
        points, verdicts = [(scenario.x0, scenario.v0)], []
        for k, (x, v, _) in enumerate(zip(*plant.generic_points, strict=True)):
            points.append((scenario.x0 + SPREADS[k % len(SPREADS)] * (x - scenario.x0), v))
        for x, v in points:
            record, time = np.zeros(layout.size), v[-1] * is_timed(plant)
            values = {"x": x, "time": time, "until": scenario.duration, "parameters": nominal}
            for name, value in (dict.fromkeys(("gain", "held", "longest"), 1) | values).items():
                record[layout.slices[name]] = value
            idle = np.nan_to_num((scenario.idle_input(x) - plant.middle_input) / plant.scales.input)
            now = Situation(
                record, np.zeros((0, layout.size)), np.array([idle, idle]), np.array([[0.0, 1.0]])
            )
            verdicts.append(Certifier(self._ahead, now).certify(None, backup))
        return verdicts

    def _design(self, backups: list[Backup], base: Backup | None) -> Design:
        plant, scenario, model, ahead = self._plant, self._plant.scenario, self._model, self._ahead
        ending = "a backup must reach rest" if ahead.must_rest else "a backup must rest or be safe throughout"
        kind = "implicit" if model.stepping.implicit else "Runge–Kutta"
        notes = {
            "backups": "; ".join(backup.name for backup in backups),
            "look-ahead": f"{ahead.periods} periods ({ahead.periods * scenario.dt:.3g}), in which {ending}",
            "prediction": f"{model.substeps} or more {kind} step(s) a period",
            "backoff": f"{ahead.backoff:.3g} of each constraint's typical size",
        }
        if base:
            notes["plan"] = f"where these fail, optimised offsets to: {base.name}"
        if self._resources:
            notes["kept until the episode ends"] = ", ".join(plant.limit_names[i] for i in self._resources)
        endless = bool(self._moving.any()) or is_timed(plant)
        return Design(
            scenario, model.layout, ahead, tuple(backups), base, endless, model.finest,
            np.ascontiguousarray(plant.timing.input_metric), slew(plant),
            (plant.equilibria.rest[1] - scenario.stress.gain_origin) / plant.scales.input, _trim(plant),
            ActuatorEstimator(plant), float(np.linalg.norm(_effect(plant))) * scenario.dt or 1.0, notes,
        )  # fmt: skip


def _covering(scores: Array) -> list[int]:
    """The backups that add most to how long one of them stays safe. Each has a score for each trial."""
    chosen: list[int] = []
    covered = np.zeros(scores.shape[1])
    while len(chosen) < _MOST_BACKUPS:
        gains = np.maximum(scores - covered, 0).sum(axis=1)
        if chosen and gains.max() <= _WORTHWHILE * covered.sum():
            break
        chosen.append(int(np.argmax((gains >= _AS_GOOD * gains.max()) & scores.any(axis=1))))
        covered = np.maximum(covered, scores[chosen[-1]])
    return chosen


def _trim(plant: Plant) -> Array:
    scenario, (x, u), nu = plant.scenario, plant.equilibria.rest, plant.scenario.nu
    nominal = [1.0] * nu + [scenario.parameters[name].nominal for name in scenario.uncertainty.parameters]
    constants = ca.SX.sym("constants", len(nominal))
    rate = with_parameters(
        plant, constants[nu:, 0], ca.SX(x), with_gain(plant, constants[:nu], u), scenario.v0
    )
    slopes = np.nan_to_num(ca.Function("slopes", [constants], [ca.jacobian(rate, constants)])(nominal).full())
    return np.asarray(-np.linalg.pinv(_effect(plant), 1e-6) @ (slopes / plant.scales.state[:, None]))


def _effect(plant: Plant) -> Array:
    """Of the scaled inputs at rest, on the states' rates in their sizes."""
    return np.asarray(plant.equilibria.linearisation[1] * plant.scales.input / plant.scales.state[:, None])
