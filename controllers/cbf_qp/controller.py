"""The filter behind any controller, and behind a tracker of its own, and how their parameters are chosen."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from controllers.base import Controller
from controllers.cbf_qp import _settings
from controllers.cbf_qp._given import Nominal, understudy
from controllers.cbf_qp._loop import Loop
from controllers.cbf_qp._parts import Parts
from controllers.cbf_qp._trackers import Trackers
from controllers.plant.analysis import Plant
from controllers.presets import stated
from controllers.rehearsal import rehearse
from envs import Scenario


class Filtered(Loop):
    """The input nearest to `controller`'s that meets a control barrier condition for each constraint.

    A keyword left at None takes the value that `design` gives it, or else is derived from the model and
    rehearsed with `controller`; docs/cbf-qp.md lists them. When the QP has no solution, the step counts in
    `solver_failures` and gives the input that violates the conditions least.
    """

    def __init__(
        self,
        controller: Controller,
        scenario: Scenario,
        *,
        alpha: Any = None,
        backoff: float | None = None,
        solver: str | None = None,
        barrier: str | None = None,
        alpha_scale: float | None = None,
        braking: float | None = None,
        swerve: float | None = None,
        nudge: float | None = None,
        rehearsal: bool | None = None,
        design: str | None = None,
    ) -> None:
        given = stated(locals())
        self._derive(Plant(scenario), given, given.pop("controller"))

    def _derive(self, plant: Plant, given: dict[str, Any], controller: Any = None) -> None:
        """Without a `controller`, the `nominal` among the keywords takes its place, or else a tracker."""
        values, is_tracker = _settings.with_preset(plant, given), controller is None
        solver, rehearsal = values.pop("solver", "daqp"), values.pop("rehearsal", True)
        nudge, design = values.pop("nudge", 1.0), values.pop("design", None)
        parts, trackers = Parts(plant, nudge), None
        if "nominal" in values:
            controller = Nominal(plant, values.pop("nominal"), nudge)
        elif is_tracker:
            trackers = Trackers(plant, nudge, design)

        def loop(settings: dict[str, Any]) -> Controller:
            inner = trackers.tuned(settings) if trackers else understudy(controller)
            # The solvers agree, so all rehearse with the quickest and choose alike.
            return Loop(inner, parts, settings, "daqp", tracker=is_tracker)

        candidates, choice = _settings.candidates(plant, trackers, values), None
        if rehearsal and len(candidates) > 1:
            # No text states all that a given controller does. A function keeps the choice out of the cache.
            fixed = {"nudge": nudge, "design": design, "controller": None if trackers else loop}
            choice = rehearse("cbf-qp", plant.scenario, candidates, loop, fixed)
        chosen = choice.settings if choice else candidates[0]
        inner = trackers.tuned(chosen) if trackers else controller
        super().__init__(inner, parts, chosen, solver, tracker=is_tracker)
        #: The parameters in force, given or chosen.
        self.settings = _settings.in_force(chosen)
        self._origin = str(choice or "")
        self._description = _describe(parts, chosen) | ({"rehearsal": self._origin} if choice else {})

    def describe(self) -> dict[str, str]:
        """What the controller says of itself, and then what the filter derived."""
        return super().describe() | {f"cbf: {key}": text for key, text in self._description.items()}

    @classmethod
    def search_space(cls, scenario: Scenario, design: str | None = None) -> dict[str, Any]:
        return _settings.filter_space(Plant(scenario), design)


class CBFQP(Filtered):
    """A tracker behind the filter. `nominal`, a function of `(x, v)`, may take the tracker's place."""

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
        swerve: float | None = None,
    ) -> None:
        given = stated(locals())
        self._derive(Plant(scenario), given)

    def describe(self) -> dict[str, str]:
        """What was derived or chosen for this scenario."""
        tracker = "the given nominal input"
        if "tracker" in self.settings:
            tracker = f"{self.settings['tracker']}, with bandwidth {self.settings['bandwidth']:.3g}"
        return {"tracker": tracker} | self._description

    @classmethod
    def search_space(cls, scenario: Scenario, design: str | None = None) -> dict[str, Any]:
        return _settings.space_around(Plant(scenario), cls(scenario, design=design).settings)


def _describe(parts: Parts, settings: Mapping[str, Any]) -> dict[str, str]:
    plant, sampled, lines = parts.plant, settings["barrier"] == "sampled", {}
    if held := plant.input_limit_names:
        lines["constraints on the input"] = f"{', '.join(held)}, with backoff {settings['backoff']:.3g}"
    if nonlinear := [plant.scenario.input_labels[i].name for i in plant.affine.nonlinear]:
        lines["inputs as states"] = f"the dynamics are taken as affine about the last {', '.join(nonlinear)}"
    if not parts.chains:
        return lines
    lines["barrier"] = f"{settings['barrier']}, with backoff {settings['backoff']:.3g}"
    if sampled:
        lines["barrier"] += f" and braking {settings['braking']:.3g}"
    if settings.get("swerve"):
        names = ", ".join(plant.limit_names[i] for i in parts.obstacles) or "nothing: there is no obstacle"
        ahead = settings["swerve"] * plant.timing.response_time
        lines["swerve"] = f"{ahead:.3g} {plant.scenario.time_unit} ahead, round {names}"
    for i, (name, alpha) in enumerate(zip(plant.limit_names, parts.rates(settings), strict=True)):
        chain, note = parts.margins[i][:2] if sampled else (parts.chains[i][:-1], "")
        text = f"alpha {alpha:.3g}, relative degree {len(chain)}" + (f" ({note})" if note else "")
        lines[f"constraint {i + 1}, {name}"] = text
    return lines
