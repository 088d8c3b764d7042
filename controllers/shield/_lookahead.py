"""What the shield knows at this step, and its verdict on an input that a backup follows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.prediction import InputQueue, spent_share
from controllers.shield import _rollout
from controllers.shield._model import PeriodModel
from envs.symbolic.native import Kernel
from envs.utils.types import Array

# Of the present margin. Under a random delay, a loop that may spend all of it overshoots in mixed timings.
_JITTER_RESERVE = 0.3


class Backup:
    """A way to carry on: a policy, and in a plan an offset to its input for each period."""

    def __init__(self, name: str, policy: Kernel, nu: int, periods: int = 0) -> None:
        self.name, self.policy, self.offsets = name, policy, np.zeros((periods, nu))


class Verdict(NamedTuple):
    """An input, scaled to ±1, with the least margins while it acts and under the backup after it."""

    u: Array
    backup: Backup
    rests: bool
    ends_well: bool  # at rest, where that is asked for
    first: float
    later: float
    safe_for: int  # periods

    @property
    def least(self) -> float:
        return min(self.first, self.later)

    @property
    def safe(self) -> bool:
        return self.ends_well and self.first > 0 and self.later > 0

    def keeps(self, first: float, later: float) -> bool:
        return self.ends_well and self.later >= later and self.first >= first


class Lookahead:
    """Simulates up to `periods` periods. Its arrays describe the latest input that it judged."""

    def __init__(
        self, plant: Plant, model: PeriodModel, periods: int, backoff: float, must_rest: bool
    ) -> None:
        scenario, layout, limits = plant.scenario, model.layout, len(model.margin_sizes)
        self.periods, self.backoff, self.must_rest = periods, backoff, must_rest
        self.nx, self.nu, self.metric = scenario.nx, scenario.nu, plant.timing.input_metric
        self.step, self.slew = model.step, model.slew if scenario.rate_limited else None
        self._on_state, self.limits_input = len(plant.limit_names), bool(plant.input_limit_names)
        self.record, self._held = np.zeros(layout.size), layout.slices["held"]
        self._belief = np.zeros((2, layout.slices["began"].start))
        #: Each has the value, and under it how far the truth may be off.
        self.state, self.gain, self.parameters, self._gust = (
            self._belief[:, layout.slices[name]] for name in ("x", "gain", "parameters", "gust")
        )
        self.acting, self.time, self.estimate = (
            self._belief[0, layout.slices[name]] for name in ("u", "time", "estimate")
        )
        self.gain[0] = self.estimate[:] = 1.0
        self._belief[0, layout.slices["spent"]] = spent_share(scenario)
        self._bounds = bounds = scenario.uncertainty
        self._nominal = np.array([scenario.parameters[name].nominal for name in bounds.parameters])
        self.parameters[0] = self._nominal
        self._jitter = bool(bounds.jitter or bounds.loss)
        self.doubtful = bounds.random
        #: For how many periods ahead the margins are tightened.
        self.doubted = periods if self.doubtful else 0
        self.queue = InputQueue(bounds.delay + bounds.jitter + (bounds.loss > 0) + 2, self.nu)
        #: The inputs that may still be on their way, if the latest of them was lost too; then the candidate.
        self.inputs: Array
        self.expect(0, 0)
        self.reserve = 0.0  # the share of each present margin that a backup may not use, from `begin` on
        self.oldest, self.believed = self.queue.inputs[0], self.state[0]
        #: As an input, this stands for the backup's own.
        self.at_once = np.full(self.nu, np.nan)
        room = periods + _rollout.EXTRA_PERIODS
        self._work = np.zeros((len(_rollout.LAYERS), room, limits))
        self.nominal, self.tight = self._work[_rollout.NOMINAL], self._work[_rollout.TIGHT]
        self.trace = np.zeros((room + 1, self._belief.shape[1]))
        self._no_trace = self.trace[:0]
        self._rows, self._lower = np.zeros((room * limits, self.nu)), np.zeros(room * limits)
        self.rolled = 0  # periods, in the latest simulation

    def begin(self, idle: Array) -> None:
        """Know no more than the declared bounds, with the input `idle` acting."""
        bounds = self._bounds
        self.expect(0, 0)
        self.acting[:] = self.queue.inputs[:] = idle
        self.state[1], self.gain[0], self.estimate[:] = bounds.estimate + bounds.noise, 1.0, 1.0
        self.gain[1], self._gust[1] = -bounds.gain, bounds.gust
        ends = np.reshape(list(bounds.parameters.values()), (-1, 2)) - self._nominal[:, None]
        self.parameters[:] = self._nominal, np.where(-ends[:, 0] > ends[:, 1], *ends.T)
        self.gain_covariance = (bounds.gain**2 * np.eye(self.nu)).ravel()
        self.parameter_covariance = np.diag(self.parameters[1] ** 2).ravel()

    def expect(self, least: int, most: int) -> None:
        """This step's input starts `least` to `most` periods late, and the next step is as late as any."""
        self.reserve = _JITTER_RESERVE if self.must_rest and (self._bounds.jitter or least < most) else 0.0
        self._use(self.queue.inputs[1:])
        self.record[self._held] = 1 + most
        self._timings = [self.queue.postponed(late)[1:] for late in sorted({least, most})[::-1] if most]

    def _use(self, inputs: Array) -> None:
        self.inputs, self._candidate = inputs, inputs[-1]

    def judge(
        self, u: Array, backup: Backup, floor: float = -np.inf, traced: bool = False, afresh: bool = True
    ) -> Verdict:
        """The simulation is cut short at a margin below `floor`.

        Without `afresh`, it keeps the last allowance for the doubts, which saves a simulation for each.
        """
        if self._timings:
            return self._judge_late(u, backup, floor, traced, afresh)
        self._candidate[...] = u
        periods, first, later, safe_for = _rollout.assess(
            self.step.address, backup.policy.address, self.record, self.nx, self.inputs, backup.offsets,
            self._belief, floor, self.doubted, self._jitter, self._on_state, self.reserve, afresh,
            self._work, self.trace if traced else self._no_trace,
        )  # fmt: skip
        self.rolled = abs(periods)
        used = self._candidate.copy() if u is self.at_once else u
        return Verdict(used, backup, periods > 0, periods > 0 or not self.must_rest, first, later, safe_for)

    def _judge_late(self, u: Array, backup: Backup, *how: Any) -> Verdict:
        """The worst of each timing's verdict. The arrays are left to describe the worse timing."""
        timings, self._timings, verdicts = self._timings, [], []
        for inputs in timings:
            self._use(inputs)
            verdicts.append(self.judge(u, backup, *how))
            u = verdicts[0].u
        late, early = verdicts[0], verdicts[-1]
        if (late.ends_well, late.least) < (early.ends_well, early.least):
            self._use(timings[0])
            self.judge(u, backup, *how)
        self._timings = timings
        worst: list[Any] = [min(pair) for pair in zip(late[2:], early[2:], strict=True)]
        return Verdict(u, backup, *worst)

    def conditions(self, backup: Backup, first_goal: float, later_goal: float) -> tuple[Array, Array]:
        """rows·u ≥ lower puts the latest verdict's margins at their goals, to first order."""
        count = _rollout.linearise(
            self.step.address, backup.policy.address, self.record, self.nx, self.inputs, backup.offsets,
            self._belief[0], self._work, self.rolled, min(self.doubted, self.rolled) * self._jitter,
            first_goal, later_goal, self._rows, self._lower,
        )  # fmt: skip
        return self._rows[:count], self._lower[:count]

    def reach(self) -> tuple[Array, Array]:
        """The least and the greatest input that the rate limits allow next."""
        last = self.queue.inputs[-2]
        slew = np.inf if self.slew is None else self.slew
        return np.maximum(last - slew, -1.0), np.minimum(last + slew, 1.0)
