"""The changes to the first guess that SSDRE and SDRE try on the nominal model."""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from controllers import rehearsal
from controllers.base import Controller
from controllers.plant.prediction import DelayLine
from controllers.riccati.warm import Stepper
from controllers.ssdre._defaults import Defaults
from controllers.ssdre.design import Design, has_weights
from envs.utils.types import Array

# A step's work grows with the cube of the number of states. This much is the whole budget at 27 states.
_WORK = rehearsal.STEPS * 27**3


def candidates(defaults: Defaults) -> list[dict[str, Any]]:
    """The first guess and then changes, the likeliest first. Each is made to the best settings so far."""
    first, analyses = defaults.first, defaults.analyses

    def times(**factors: float) -> dict[str, Any]:
        return {name: first[name] * factor for name, factor in factors.items() if name in first}

    def discount(share: float) -> dict[str, Any]:
        gamma = max(defaults.least_gamma, share / analyses.plant.timing.response_time)
        return {"gamma": gamma} if "gamma" in first else {}

    def effort(factor: float) -> dict[str, Any]:
        return {} if has_weights(analyses, defaults.choices) else times(q_scale=factor)

    other = {"anchor": "target"} if "anchor" in first else {}
    gentle = effort(0.03) | times(q_max=1 / 256)  # for a plant that saturation topples, as it does a pole
    if "q_z" in first:
        # Caution comes first, so that what is not needed of it can be undone.
        changes = [
            times(q_z=30), effort(0.1), times(q_z=1000), gentle, effort(10) | times(q_max=1), other,
            times(q_z=1 / 30), times(foresight=0.3), discount(0.1), times(q_max=1 / 16), effort(100),
            times(q_z=1e-3), times(foresight=0.1), times(foresight=3), times(q_max=8),
        ]  # fmt: skip
    else:
        changes = [
            effort(10), effort(0.1), gentle, times(q_max=1 / 16), other, discount(0.1), effort(0.01),
            effort(100), times(q_max=1 / 256), times(q_max=4), times(q_max=32), discount(0.4), effort(0.3),
            effort(3), effort(30),
        ]  # fmt: skip
    return [first, *filter(None, changes)]


def rehearse(defaults: Defaults) -> rehearsal.Choice | None:
    """The best of the candidates; None if there is only one, or the plant is too large to try a second."""
    scenario = defaults.analyses.plant.scenario
    most_steps = _WORK // scenario.nx**3
    affordable = most_steps // min(scenario.steps, rehearsal.STEPS // rehearsal.BUDGET)
    tried = candidates(defaults)[:affordable]
    if len(tried) < 2 or not defaults.choices.rehearsal:
        return None
    controller = _Retunable(defaults)
    given = vars(defaults.choices)
    return rehearsal.rehearse(
        "ssdre",
        scenario,
        tried,
        controller.retuned,
        given,
        constraints=defaults.guarded,
        most_steps=most_steps,
    )


class _Retunable(Controller):
    """One compiled law for all candidates, which reads their settings from the end of the observation."""

    def __init__(self, defaults: Defaults) -> None:
        super().__init__(defaults.analyses.plant.scenario)
        self._defaults, self._size = defaults, defaults.analyses.plant.obs.numel()
        self._obs = np.zeros(self._size + len(defaults.first))
        self._delay = DelayLine(defaults.analyses.plant) if defaults.choices.predict else None

    @functools.cached_property
    def _stepper(self) -> Stepper:
        symbols = {name: ca.SX.sym(name) for name in self._defaults.first}
        law = Design(self._defaults.analyses, self._defaults.settled(symbols)).law()
        return Stepper(law._replace(obs=ca.vertcat(law.obs, *symbols.values())))

    def retuned(self, settings: dict[str, Any]) -> Controller:
        values = settings | {"anchor": settings.get("anchor") == "target"}
        self._obs[self._size :] = [values[name] for name in self._defaults.first]
        return self

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._stepper.reset()
        if self._delay is not None:
            self._delay.reset()

    def act(self, obs: Array) -> Array:
        return self._step(obs) if self._delay is None else self._delay.across(self._step, obs)

    def _step(self, obs: Array) -> Array:
        self._obs[: self._size] = obs
        u = self._stepper.step(self._obs)
        self.solver_failures = self._stepper.fallbacks
        return u
