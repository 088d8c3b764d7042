"""What the shield believes of the plant, and how far it doubts that. Each prediction is checked."""

from __future__ import annotations

import collections
import copy
from typing import TYPE_CHECKING

import numpy as np

from controllers._jit import jit
from controllers.shield import _rollout

if TYPE_CHECKING:
    from controllers.shield._design import Design
    from envs.utils.types import Array

_TOLERANCE, _ROUNDING = (
    2e-5,
    2e-6,
)  # of a state's size and of its value: what integration may miss in a period
_LENIENCE = 1.5  # on the declared bounds, whose effects are known only to first order
_SURPRISES = 4  # after so many, the plant has left the model
_REPLAYED = 16  # steps before the first surprise, from which an actuator is learned as well
_HEADROOM = 1.5  # on the largest error that was seen
_MEMORY = 2  # response times, over which it is forgotten
# An error that was seen under gentle inputs may be larger under full ones. So once the model has missed
# _SERIOUS of a state's size in a response time, the inputs may also be weaker and later than it says.
_SERIOUS, _WEAKER, _LATER = 0.01, 0.2, 1.0
_DRIFT = 0.01  # of the noise's bound in each period, since the filter is of first order
_LEAST_SPREAD = 0.02  # of a constant's declared range


class Monitor:
    """`record` is the belief, and each row of `doubts` one way in which it may be off.

    Where nothing pushes the plant, a Kalman filter narrows the bounds on the noise, gains and parameters.
    """

    def __init__(self, design: Design) -> None:
        self._design, scenario, bounds = design, design.scenario, design.scenario.uncertainty
        self._at, self._sizes, nx = design.layout.slices, scenario.scales.state, scenario.nx
        self._actuator = copy.deepcopy(design.actuator)
        self._nominal = np.array([scenario.parameters[name].nominal for name in bounds.parameters])
        ends = np.reshape(list(bounds.parameters.values()), (-1, 2)) - self._nominal[:, None]
        self._noise = np.zeros(nx) + bounds.noise + bounds.estimate
        self._push = np.zeros(nx) + bounds.gust + bounds.model_error
        further = np.where(-ends[:, 0] > ends[:, 1], *ends.T)
        self._prior = self._rows(x=self._noise, gain=-bounds.gain, parameters=further)
        self._pushes = self._rows(push=self._push)
        self._declared = np.vstack([self._prior, self._pushes])
        self._learns = bool(len(self._prior)) and not (
            len(self._pushes) or bounds.jitter or np.any(bounds.estimate)
        )
        self._jitter, self._timed = bool(bounds.jitter or bounds.loss), scenario.model.clock is not None
        self.record = np.zeros(design.layout.size)
        self._field = {name: self.record[where] for name, where in self._at.items()}
        self._excess = np.zeros(nx)
        # The entries that the filter estimates: the state, and then the constants.
        uncertain = self._prior.any(axis=0)
        self._entries = np.concatenate([np.arange(nx), nx + np.flatnonzero(uncertain[nx:])])
        self._uncertain, self._widths = (
            uncertain[self._entries],
            np.abs(self._prior).sum(axis=0)[self._entries],
        )
        self._ranges = np.vstack(
            [
                np.tile([1 - bounds.gain, 1 + bounds.gain], (scenario.nu * bool(bounds.gain), 1)),
                ends + self._nominal[:, None],
            ]
        ).T
        self._history: collections.deque[tuple[Array, Array, int]] = collections.deque(maxlen=_REPLAYED)
        self.begin(np.concatenate([scenario.x0, scenario.v0]), np.zeros(scenario.nu))

    def _rows(self, **sizes: float | Array) -> Array:
        """One doubt for each entry of these fields that is not zero."""
        along = np.zeros(self._design.layout.size)
        for name, size in sizes.items():
            along[self._at[name]] = size
        (entries,) = along.nonzero()
        rows = np.zeros((len(entries), len(along)))
        rows[np.arange(len(entries)), entries] = along[entries]
        return rows

    def begin(self, obs: Array, idle: Array) -> None:
        self.record[:] = 0.0
        self._field["lagged"][:], self._field["before"][:] = idle, obs[: len(self._sizes)]
        self._forget(obs[: len(self._sizes)])
        #: The steps in which the plant moved otherwise than the model and the bounds allow.
        self.surprises = 0
        #: The push on each state's rate that would explain the recent ones.
        self.error = np.zeros(len(self._sizes))
        self._distrust, self._obs = 0.0, obs
        self.doubts = self._explained = self._declared
        self._history.clear()
        self._actuator.reset()

    @property
    def left_the_model(self) -> bool:
        return self.surprises >= _SURPRISES or self._actuator.found

    def prepare(self, held: int, left: int) -> None:
        """Make the record one to look ahead from, with `left` periods to the episode's end."""
        design, field = self._design, self._field
        field["time"][0] = time = self._obs[-1] if self._timed else 0.0
        field["until"][0] = (
            time + (max(left, design.scenario.uncertainty.delay + 1) - 0.5) * design.scenario.dt
        )
        field["held"][0], field["steps"][0], field["excess"][0] = held, 0.0, 0.0
        field["longest"][0] = 1.0 if len(self.doubts) else design.finest

    def update(self, obs: Array, sent: Array, inputs: Array, timing: Array) -> None:
        """Since the last observation the command `sent` was given, and `inputs` acted with this `timing`."""
        ahead, field, x = self._design.ahead, self._field, obs[: len(self._sizes)]
        doubts, periods, field["longest"][0] = (
            self._explained,
            round(sum(timing[0].tolist())),
            self._design.finest,
        )
        if self._jitter:  # any of these inputs may have acted
            doubts = np.vstack([doubts, self._rows(bias=np.ptp(inputs, axis=0))])
        effects = _rollout.predict(
            ahead.step.address, ahead.at, _rollout.Situation(self.record, doubts, inputs, timing)
        )
        surprised = _compare(x, self._obs, self.record, effects, self._noise, self._sizes, self._excess)
        self._history.append((self._obs, sent, periods - 1))
        self._obs = obs
        self.surprises += surprised
        if self._learns and not (surprised or self.left_the_model):
            self._learn(x, effects[: len(self._belief)])
        elif self._learns:
            self._forget(x)
        else:
            field["x"][:] = x
        if self.surprises:
            self._allow_for_errors(periods)
        elif self._learns:
            self.doubts = self._explained = self._belief

    def _forget(self, x: Array) -> None:
        field, self._belief = self._field, self._prior
        field["x"][:], field["gain"][:], field["parameters"][:], field["trim"][:] = x, 1.0, self._nominal, 0.0

    def _learn(self, x: Array, effects: Array) -> None:
        """A step of the filter, in square-root form: the doubts are the covariance's Cholesky factor."""
        nx, entries, uncertain = len(x), self._entries, self._uncertain
        floor = _TOLERANCE * self._sizes
        units = np.concatenate([self._noise + floor, self._widths[nx:]])
        spread = effects[:, entries] / units
        P = spread.T.dot(spread)
        P[range(nx), range(nx)] += ((_DRIFT * self._noise + floor) / units[:nx]) ** 2
        gain = np.linalg.solve(P[:nx, :nx] + np.eye(nx), P[:nx])
        change = ((x - self.record[:nx]) / units[:nx]).dot(gain)
        P -= P[:, :nx].dot(gain)
        # Constants enter nonlinearly, so a change is in doubt by as much as its size.
        constants = range(nx, len(P))
        P[constants, constants] += np.maximum(change[nx:] ** 2, _LEAST_SPREAD**2 - P.diagonal()[nx:])
        low, high = np.hstack([[x - self._noise, x + self._noise], self._ranges])
        self.record[entries] = np.minimum(np.maximum(self.record[entries] + units * change, low), high)
        self._belief = np.zeros_like(self._prior)
        self._belief[:, entries[uncertain]] = (
            np.linalg.cholesky(P[uncertain][:, uncertain]).T * units[uncertain]
        )
        learned = np.concatenate([self._field["gain"] - 1, self._field["parameters"] - self._nominal])
        self._field["trim"][:] = self._design.trim.dot(learned)

    def _allow_for_errors(self, periods: int) -> None:
        design, field, actuator, known = self._design, self._field, self._actuator, self._actuator.found
        scenario, response = design.scenario, design.ahead.response
        if self.surprises == 1 and self._excess.any():
            actuator.observe(self._history[0][0])
        while self._history:
            _, sent, skipped = self._history.popleft()
            actuator.applied(sent)
            actuator.skipped(skipped)
            actuator.observe(self._history[0][0] if self._history else self._obs)
        excess = np.nan_to_num(self._excess) / periods
        self._distrust = min(max(self._distrust, (excess / self._sizes).max() * response / _SERIOUS), 1.0)
        self.error = np.maximum(
            self.error * (1 - periods / (periods + _MEMORY * response)), excess / scenario.dt
        )
        if actuator.found and not known:  # it explains what was seen so far
            self.error[:] = 0.0
        middle, half = (scenario.u_min + scenario.u_max) / 2, scenario.scales.input
        field["lag"][:], field["lagged"][:] = actuator.lag, (actuator.lagged - middle) / half
        backlash = self._rows(bias=actuator.backlash / half)
        self._explained = np.vstack([self._belief, self._pushes, backlash])
        feeble = np.zeros((2, len(self.record)))
        feeble[0, self._at["gain"]], feeble[0, self._at["bias"]] = -_WEAKER, _WEAKER * design.holding
        feeble[1, self._at["lag"]] = _LATER
        pushes = self._rows(push=self._push + _HEADROOM * self.error)
        self.doubts = np.vstack([self._belief, pushes, backlash, self._distrust * feeble])


@jit("b1(f8[:], f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8[::1])")
def _compare(
    x: Array, last: Array, record: Array, effects: Array, noise: Array, sizes: Array, excess: Array
) -> bool:
    """Write how far `x` is from the record's, beyond what the `effects` and the noise explain."""
    surprised = False
    for i in range(len(x)):
        explained = noise[i]
        for effect in effects:
            explained += abs(effect[i])
        miss = abs(x[i] - record[i])
        tolerance = _TOLERANCE * (sizes[i] + abs(x[i] - last[i])) + _ROUNDING * abs(x[i])
        excess[i] = miss - explained if miss > _LENIENCE * explained + tolerance else 0.0
        surprised |= excess[i] > 0
    return surprised
