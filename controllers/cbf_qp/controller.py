"""The controller: its parameters, how they are chosen, and its loop."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

from controllers.base import Controller, Range
from controllers.cbf_qp import _settings
from controllers.cbf_qp._parts import Parts
from controllers.plant.analysis import Plant
from controllers.plant.input_limits import Limiter
from controllers.plant.prediction import DelayLine
from controllers.presets import preset, stated, worked_out
from controllers.rehearsal import rehearse
from envs import Scenario
from envs.copying import Copyable
from envs.utils.types import Array

# The keywords that all candidates share, with their defaults.
_STRUCTURE: dict[str, Any] = {"nominal": None, "nudge": 1.0, "design": None}


class _Loop(Controller):
    """A tracker behind a filter, with settings that are already chosen."""

    def __init__(self, parts: Parts, settings: Mapping[str, Any], solver: str) -> None:
        plant = parts.plant
        super().__init__(plant.scenario)
        self._middle, self._half = plant.middle_input, plant.scales.input
        self._tracker, self._filter = parts.assemble(settings)
        self._filter.use(solver)
        fields = self._filter.fields
        self._obs, self._given, self._previous = fields["obs"], fields["given"], fields["previous"]
        self._remembers = plant.scenario.rate_limited or "about" in fields or settings["barrier"] == "sampled"
        self._delay = DelayLine(plant)
        self._limiter = Limiter(plant, settings["backoff"]) if plant.input_limit_names else None
        _Loop.reset(self)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._started = False
        self._filter.solver.reset()
        self._delay.reset()
        if self._tracker is not None:
            self._tracker.reset(seed)

    def act(self, obs: Array) -> Array:
        obs = self.check_observation(obs)
        self._obs[...] = self._delay.ahead(obs) if self._delay.periods else obs
        if not self._started:
            idle = self.scenario.idle_input(obs[: self.scenario.nx])
            self._previous[:] = (idle - self._middle) / self._half
            self._started = True
        lost = False
        if self._tracker is not None:
            before = self._tracker.solver_failures
            self._given[...] = self._tracker.act(self._obs)
            lost = self._tracker.solver_failures > before
        scaled, failed = self._filter.solve()
        if self._limiter is not None:
            scaled, kept = self._limiter.limited(self._obs, scaled, self._previous)
            failed |= not kept
        if failed or lost:
            self.solver_failures += 1
        if self._remembers:
            self._previous[...] = scaled
        u = self._middle + self._half * scaled
        if self._delay.periods:
            self._delay.send(u)
        return u


class CBFQP(Copyable, _Loop):
    """The input nearest to a nominal one that meets a control barrier condition for each constraint.

    A keyword left at None takes the value that `design` gives it, or else is derived from the
    model and rehearsed; docs/cbf-qp.md lists them. `nominal` is a function of `(x, v)`. When the QP has no
    solution, the step counts in `solver_failures` and gives the input that violates the conditions least.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        alpha: Any = None,
        bandwidth: float | None = None,
        backoff: float | None = None,
        nominal: Any = None,
        solver: str | None = None,
        tracker: str | None = None,
        barrier: str | None = None,
        alpha_scale: float | None = None,
        braking: float | None = None,
        nudge: float | None = None,
        rehearsal: bool | None = None,
        design: str | None = None,
    ) -> None:
        given = stated(locals())
        plant = Plant(scenario)
        plant.affine.require("CBF-QP")
        values = worked_out(preset(design, scenario, _settings.PAPER), plant)
        if "alpha_scale" in given:
            values.pop("alpha", None)  # they are two ways to state the rates
        values |= _settings.checked(plant, given)
        solver, rehearsal = values.pop("solver", "daqp"), values.pop("rehearsal", True)
        fixed = {name: values.pop(name, usual) for name, usual in _STRUCTURE.items()}
        parts = Parts(plant, **fixed)
        candidates, choice = _settings.candidates(parts, values), None
        if rehearsal and len(candidates) > 1:
            # The solvers agree, so all rehearse with the quickest and choose alike.
            build = functools.partial(_Loop, parts, solver="daqp")
            choice = rehearse("cbf-qp", scenario, candidates, build, fixed)
        chosen = choice.settings if choice else candidates[0]
        super().__init__(parts, chosen, solver)
        #: The parameters in force, given or chosen.
        self.settings = _settings.in_force(chosen)
        self._description = _describe(parts, chosen) | ({"rehearsal": str(choice)} if choice else {})

    def describe(self) -> dict[str, str]:
        """What was derived or chosen for this scenario."""
        return dict(self._description)

    @classmethod
    def search_space(cls, scenario: Scenario, design: str | None = None) -> dict[str, Any]:
        fastest, backoff = 1 / scenario.dt, Range(1e-4, 3e-2, log=True)
        chosen = cls(scenario, design=design).settings
        if "alpha" in chosen:
            return {
                "bandwidth": Range(chosen["bandwidth"] / 3, fastest, log=True),
                "alpha": Range(chosen["alpha"] / 3, fastest, log=True),
                "backoff": backoff,
            }
        bandwidth, alpha_scale = chosen["bandwidth"], chosen["alpha_scale"]
        space: dict[str, Any] = {"bandwidth": Range(bandwidth / 5, min(5 * bandwidth, 2 * fastest), log=True)}
        if Plant(scenario).limit_names:
            space["alpha_scale"] = Range(alpha_scale / 5, alpha_scale * 5, log=True)
            widest = max(backoff.high, 2 * chosen["backoff"])
            space |= {"braking": Range(0.2, 1.0), "backoff": Range(backoff.low, widest, log=True)}
        return space | {"tracker": [chosen["tracker"]]}


def _describe(parts: Parts, settings: Mapping[str, Any]) -> dict[str, str]:
    sampled = settings["barrier"] == "sampled"
    tracker = f"{settings['tracker']}, with bandwidth {settings['bandwidth']:.3g}"
    lines = {"tracker": "the given nominal input" if parts.has_nominal else tracker}
    if held := parts.plant.input_limit_names:
        lines["constraints on the input"] = f"{', '.join(held)}, with backoff {settings['backoff']:.3g}"
    if not parts.chains:
        return lines
    lines["barrier"] = f"{settings['barrier']}, with backoff {settings['backoff']:.3g}"
    if sampled:
        lines["barrier"] += f" and braking {settings['braking']:.3g}"
    for i, (name, alpha) in enumerate(zip(parts.plant.limit_names, parts.rates(settings), strict=True)):
        chain, note = parts.margins[i][:2] if sampled else (parts.chains[i][:-1], "")
        text = f"alpha {alpha:.3g}, relative degree {len(chain)}" + (f" ({note})" if note else "")
        lines[f"constraint {i + 1}, {name}"] = text
    return lines
