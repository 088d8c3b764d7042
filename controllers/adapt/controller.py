"""The estimator and the correction around a controller."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from controllers.adapt._correction import InputMatch, Shift
from controllers.adapt._estimator import Estimator
from controllers.adapt._lateness import SentInputs
from controllers.adapt._unknowns import Unknowns
from controllers.base import Controller
from controllers.plant.analysis import Plant
from controllers.user_code import NO_RETURN
from envs import Scenario
from envs.copying import Copyable
from envs.utils import checks
from envs.utils.types import Array


class Adapted(Copyable, Controller):
    """`controller` with a running estimate of what the model misses, and a correction for it.

    A step counts in `solver_failures` if it does for `controller`, or if the model is undefined where the
    estimate or the correction needs it. That part is then left out of the step.
    """

    def __init__(self, controller: Controller, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.controller = controller
        unknowns = Unknowns(Plant(scenario))
        self._names, self._constants = unknowns.names, unknowns.constants
        self._sent = SentInputs(unknowns)
        self._estimator = Estimator(unknowns, self._sent)
        self._shift, self._match = Shift(unknowns), InputMatch(unknowns)
        self._before: Array | None = None
        self._previous = np.zeros(scenario.nu)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._before = None
        self._estimator.reset()
        self._shift.reset()
        if hasattr(self.controller, "reset"):
            self.controller.reset(seed)

    def act(self, obs: Array) -> Array:
        obs, nx = self.check_observation(obs), self.scenario.nx
        if not math.isfinite(sum(obs.tolist())):
            raise ValueError(f"+adapt needs a finite observation, not {obs.tolist()}")
        failures, learned = getattr(self.controller, "solver_failures", 0), True
        if self._before is None:
            self._sent.inputs[:] = self.scenario.idle_input(obs[:nx])
        else:
            learned = self._estimator.update(self._before, obs[:nx])
        self._before, estimate = obs.copy(), self._estimator.estimate
        self._previous[:] = self._sent.inputs[0]

        ahead = self._sent.ahead(obs, estimate)
        shifted = self._shift.shown(ahead, self._previous, estimate)
        shown = obs if shifted is None else shifted
        # A copy, because the controller may keep or change what it is given.
        wanted = self._checked(self.controller.act(np.array(shown, dtype=np.float64)))
        corrected = self._match.corrected(ahead, shown[:nx], wanted, estimate)
        u = self._limited(self._sent.smoothed(wanted if corrected is None else corrected))
        self._sent.send(u)

        undefined = not learned or shifted is None or corrected is None
        self.solver_failures += undefined or getattr(self.controller, "solver_failures", 0) > failures
        return u

    def applied(self, u: Any) -> None:
        """Call this after `act` if `u` was sent instead of its result. The shield does."""
        self._sent.inputs[0] = self._limited(self._checked(u))

    @property
    def estimates(self) -> dict[str, float]:
        """Each uncertain parameter and gain, and the push on each state's rate, as now estimated."""
        return dict(zip(self._names, self._estimator.estimate.tolist(), strict=True))

    def describe(self) -> dict[str, str]:
        """What the controller says of itself, and then what is estimated."""
        inner = self.controller.describe() if hasattr(self.controller, "describe") else {}
        late = self._sent.lead
        return inner | {
            "adapt: estimates": ", ".join([*self._names[: self._constants], "a push on each state's rate"]),
            "adapt: prediction": f"{late:.2g} periods ahead, for random lateness" if late else "none",
        }

    def _checked(self, u: Any) -> Array:
        if u is None:
            raise ValueError(NO_RETURN)
        usual = type(u) is np.ndarray and u.dtype.kind == "f" and u.shape == self._previous.shape
        if usual and math.isfinite(sum(u.tolist())):
            return u
        return checks.vector("the action", u, self.scenario.nu)

    def _limited(self, u: Array) -> Array:
        scenario = self.scenario
        if scenario.rate_limited:
            return scenario.limit_input(u, self._previous)
        return np.minimum(np.maximum(u, scenario.u_min), scenario.u_max)
