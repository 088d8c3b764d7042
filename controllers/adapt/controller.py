"""The estimator and the correction around a controller."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from controllers.adapt._correction import InputMatch, Shift
from controllers.adapt._estimator import Estimator
from controllers.adapt._lateness import Lateness
from controllers.adapt._unknowns import Unknowns
from controllers.base import Controller
from controllers.plant.analysis import Plant
from controllers.plant.prediction import RecentLateness
from controllers.wrapper import Wrapper, checked_action
from envs import Scenario
from envs.utils import checks
from envs.utils.types import Array


def _minds_lateness(controller: object) -> bool:
    """Whether anything in this stack does more with `skipped` than pass it on."""
    while isinstance(controller, Wrapper) and type(controller).skipped is Wrapper.skipped:
        controller = controller.controller
    return callable(getattr(controller, "skipped", None))


class Adapted(Wrapper):
    """`controller` with a running estimate of what the model misses, and a correction for it.

    A step counts in `solver_failures` if it does for `controller`, or if the model is undefined where the
    estimate or the correction needs it. That part is then left out of the step.
    """

    def __init__(self, controller: Controller, scenario: Scenario) -> None:
        super().__init__(controller, scenario)
        unknowns = Unknowns(Plant(scenario))
        self._names, self._constants = unknowns.names, unknowns.constants
        self._sent = Lateness(unknowns)
        self._estimator = Estimator(unknowns, self._sent)
        self._shift, self._match = Shift(unknowns), InputMatch(unknowns)
        self._before: Array | None = None
        self._periods: list[Array] | None = None  # the inputs since then, if samples were skipped
        self._predicts = not _minds_lateness(controller)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._before, self._periods, self._sent.recent = None, None, RecentLateness()
        self._estimator.reset()
        self._shift.reset()

    def act(self, obs: Array) -> Array:
        obs, sent = self._learn_from(obs), self._sent
        estimate = self._estimator.estimate
        ahead = sent.ahead(obs, estimate, sent.recent.met and self._predicts)
        shifted = self._shift.shown(ahead, sent.queue.newest, estimate)
        shown = obs if shifted is None else shifted
        # A copy, because the controller may keep or change what it is given.
        wanted = checked_action(self.controller.act(shown.astype(np.float64)), self.scenario.nu)
        corrected = self._match.corrected(ahead, shown[: self.scenario.nx], wanted, estimate)
        self.solver_failures += shifted is None or corrected is None
        sent.queue.advance()
        sent.recent.steps.append(0)
        return self._send(sent.smoothed(wanted if corrected is None else corrected))

    def applied(self, u: Any) -> None:
        super().applied(self._send(checked_action(u, self.scenario.nu)))

    def bypassed(self, obs: Array) -> None:
        super().bypassed(self._learn_from(obs))
        self._sent.queue.advance()
        self._sent.recent.steps.append(0)

    def skipped(self, periods: int) -> None:
        if checks.integer("periods", periods, 0, self.scenario.steps) and self._before is not None:
            self._periods = self._sent.skipped(periods)
        super().skipped(periods)

    @property
    def estimates(self) -> dict[str, float]:
        """Each uncertain parameter and gain, and the push on each state's rate, as now estimated."""
        return dict(zip(self._names, self._estimator.estimate.tolist(), strict=True))

    def describe(self) -> dict[str, str]:
        """What the controller says of itself, and then what is estimated."""
        late = self._sent.lead
        return super().describe() | {
            "adapt: estimates": ", ".join([*self._names[: self._constants], "a push on each state's rate"]),
            "adapt: prediction": f"{late:.2g} periods ahead, for random lateness" if late else "none",
        }

    def _learn_from(self, obs: Array) -> Array:
        obs, nx = self.check_observation(obs), self.scenario.nx
        if not math.isfinite(sum(obs.tolist())):
            raise ValueError(f"+adapt needs a finite observation, not {obs.tolist()}")
        if self._before is None:
            self._sent.queue.inputs[:] = self.scenario.idle_input(obs[:nx])
        else:
            self.solver_failures += not self._estimator.update(self._before, obs[:nx], self._periods)
        self._before, self._periods = obs.copy(), None
        return obs

    def _send(self, u: Array) -> Array:
        """Make `u` this period's input, as far as the limits allow."""
        return self._sent.queue.write(u, self.scenario)
