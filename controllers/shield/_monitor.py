"""What the shield believes of the plant, and how far it doubts that. Each prediction is checked."""

from __future__ import annotations

import collections
import copy
import math

import numpy as np

from controllers._jit import jit
from controllers.shield._design import Design
from controllers.shield._narrowing import Narrowing
from controllers.shield._rollout import Situation, predict
from envs.utils.types import Array

_TOLERANCE, _ROUNDING = 2e-5, 2e-6  # of a state's size and of its value: what integration may miss
_LENIENCE = 1.25  # on the declared bounds, whose effects are known only to first order
_SURPRISES = 4  # after so many, the plant has left the model
_REPLAYED = 16  # steps before the first surprise, from which an actuator is learned as well
_HEADROOM = 1.5  # on the largest error that was seen
_MEMORY = 6  # response times, over which it is forgotten
# An error that was seen under gentle inputs may be larger under full ones. So once the model has missed
# _SERIOUS of a state's size in a response time, the inputs may also be weaker, and some periods later.
_SERIOUS, _WEAKER, _LATER = 0.01, 0.35, 3.0
_LEAST_DISTRUST = 0.2  # of those two, where a learned actuator explains the rest
# To answer every error at once would excite a mode that the model lacks. So of errors beyond _TRUSTED of what
# the inputs can do, the believed state follows only a part in each step.
_TRUSTED, _LEAST_PART = 0.12, 0.1
# An estimator takes the constants for nominal and each input for timely, which its bound leaves out. So an
# estimate may lack a period's effect of either. That of a mistimed input fades by this in each step.
_FADING = 0.85
_predict = predict.get_overload(predict.signatures[0])  # without Numba's slow look-up of the types


class Monitor:
    """`record` is the belief, and each row of `doubts` one way in which it may be off."""

    def __init__(self, design: Design) -> None:
        self._design, scenario, bounds = design, design.scenario, design.scenario.uncertainty
        self._sizes, self._jitter = scenario.scales.state, bool(bounds.jitter or bounds.loss)
        self._narrowing, self._actuator = Narrowing(design), copy.deepcopy(design.actuator)
        self._estimated = bool(np.any(bounds.estimate))
        self._push = np.zeros(scenario.nx) + bounds.gust + bounds.model_error
        self._pushes, self._excess = design.doubts(push=self._push), np.zeros(scenario.nx)
        self.record = np.zeros(design.layout.size)
        self._field = {name: self.record[where] for name, where in design.layout.slices.items()}
        self._history: collections.deque[tuple[Array, Array, int]] = collections.deque(maxlen=_REPLAYED)
        self.begin(np.concatenate([scenario.x0, scenario.v0]), np.zeros(scenario.nu))

    def begin(self, obs: Array, idle: Array) -> None:
        self.record[:], field, self._obs = 0.0, self._field, obs
        field["x"][:] = field["before"][:] = obs[: len(self._sizes)]
        field["lagged"][:] = idle
        self._narrowing.forget(self.record)
        self.doubts = self._explained = np.vstack([self._narrowing.doubts, self._pushes])
        #: The steps in which the plant moved otherwise than the model and the bounds allow.
        self.surprises, self._distrust, self._actuator_known = 0, 0.0, False
        # The largest recent errors: in a period's motion, in the belief, and in the belief's own motion.
        self._peaks = np.zeros((3, len(self._sizes)))
        self._unfollowed = np.zeros((1, len(self.record)))  # the observed state less the believed one
        self._mistimed = np.zeros(len(self._sizes))
        self._history.clear()
        self._actuator.reset()

    @property
    def left_the_model(self) -> bool:
        return self.surprises >= _SURPRISES or self._actuator_known

    def prepare(self, held: int, left: int) -> None:
        """Make the record one to look ahead from, with `left` periods to the episode's end."""
        scenario, record, at = self._design.scenario, self.record, self._design.layout.slices
        time = 0.0 if scenario.model.clock is None else self._obs[-1]
        until = time + (max(left, scenario.uncertainty.delay + 1) - 0.5) * scenario.dt
        longest = 1.0 if len(self.doubts) else self._design.finest
        record[at["held"].start : at["excess"].stop] = held, 0, longest, time, until, 0, 0

    def update(self, obs: Array, sent: Array, inputs: Array, timing: Array) -> None:
        """Since the last observation the command `sent` was given, and `inputs` acted with this `timing`."""
        design, record, narrowing, x = self._design, self.record, self._narrowing, obs[: len(self._sizes)]
        doubts, periods = self._explained, round(sum(timing[0].tolist()))
        timely = len(doubts)
        if self._jitter:  # any of these inputs may have acted
            doubts = np.vstack([doubts, design.doubts(bias=np.ptp(inputs, axis=0))])
        explaining, record[design.ahead.at.longest] = len(doubts), design.finest
        if self.surprises:
            record += self._unfollowed[0]
            doubts = np.vstack([doubts, -self._unfollowed])
        effects = _predict(
            design.ahead.step.address, design.ahead.at, Situation(record, doubts, inputs, timing)
        )
        surprised = _compare(x, record, effects[:explaining], narrowing.noise, self._sizes, self._excess)
        self._history.append((self._obs, sent, periods - 1))
        self._obs, self.surprises = obs, self.surprises + surprised
        if narrowing.works and not (surprised or self.left_the_model):
            narrowing.learn(record, x, effects[: len(narrowing.doubts)])
            self.doubts = self._explained = narrowing.doubts
        else:
            self._field["x"][:] = x
            if narrowing.works:
                narrowing.forget(record)
        if self.surprises:
            self._learn_the_actuator(first=surprised and self.surprises == 1)
            self._allow_for_errors(self._excess - effects[explaining:, : len(x)].sum(axis=0), periods)
        if self._estimated:
            each = effects[:, : len(x)] / periods
            self._allow_for_the_estimator(each, each[timely:explaining])

    def _allow_for_the_estimator(self, effects: Array, of_timing: Array) -> None:
        """These are what each doubt, and each input's timing, could have added to the state in a period."""
        doubts, nx = (self.doubts if self.surprises else self._explained).copy(), len(self._sizes)
        self._mistimed = np.maximum(_FADING * self._mistimed, np.abs(of_timing).sum(axis=0))
        # With more than the bound again, the caution would itself keep the inputs swinging.
        mistimed = np.minimum(self._mistimed, self._narrowing.noise)
        for row, of_state in enumerate(self._narrowing.doubts[:, :nx] != 0):
            doubts[row, :nx] += mistimed * of_state if of_state.any() else effects[row]
        self.doubts = doubts

    def _learn_the_actuator(self, first: bool) -> None:
        actuator, history, scenario = self._actuator, self._history, self._design.scenario
        if first:
            actuator.observe(history[0][0])
        while history:
            _, sent, skipped = history.popleft()
            actuator.applied(sent)
            actuator.skipped(skipped)
            actuator.observe(history[0][0] if history else self._obs)
        self._field["lag"][:] = actuator.lag
        self._field["lagged"][:] = (actuator.lagged - scenario.u_min) / scenario.scales.input - 1

    def _allow_for_errors(self, miss: Array, periods: int) -> None:
        """`miss` is the unexplained part of the observed state less the one predicted from the belief."""
        design, peaks, at, response = (
            self._design,
            self._peaks,
            self._design.layout.slices,
            self._design.ahead.response,
        )
        error = np.abs(self._excess) / periods
        self._distrust = min(max(self._distrust, (error / self._sizes).max() * response / _SERIOUS), 1.0)
        peaks *= 1 - periods / (periods + _MEMORY * response)
        peaks[0] = np.maximum(peaks[0], error)
        if self._actuator.found and not self._actuator_known:  # it explains what was seen so far
            self._actuator_known, self._distrust, peaks[:], miss = True, _LEAST_DISTRUST, 0.0, 0 * miss
        trusted = _TRUSTED * design.authority
        part = max(trusted / max(math.hypot(*peaks[0] / self._sizes), trusted), _LEAST_PART)
        self._unfollowed[0, : len(miss)] = unfollowed = (1 - part) * miss
        self._field["x"] -= unfollowed
        peaks[1:] = np.maximum(peaks[1:], np.abs([unfollowed, part * miss / periods]))
        backlash = design.doubts(bias=self._actuator.backlash / design.scenario.scales.input)
        self._explained = np.vstack([self._narrowing.doubts, self._pushes, backlash])
        seen = design.doubts(
            x=_HEADROOM * peaks[1], push=self._push + _HEADROOM * peaks[2] / design.scenario.dt
        )
        feeble = np.zeros((2, len(self.record)))
        feeble[0, at["gain"]], feeble[0, at["bias"]], feeble[1, at["lag"]] = (
            -_WEAKER,
            _WEAKER * design.holding,
            _LATER,
        )
        self.doubts = np.vstack([self._narrowing.doubts, _HEADROOM * backlash, seen, self._distrust * feeble])


@jit("b1(f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8[::1])")
def _compare(x: Array, record: Array, effects: Array, noise: Array, sizes: Array, excess: Array) -> bool:
    """Write how far `x` is from the record's, beyond what the `effects` and the noise explain."""
    surprised = False
    for i in range(len(x)):
        explained, miss, moved = noise[i], x[i] - record[i], x[i] - record[len(x) + i]
        for k in range(len(effects)):
            explained += abs(effects[k, i])
        tolerance = _TOLERANCE * (sizes[i] + abs(moved)) + _ROUNDING * abs(x[i])
        beyond = _LENIENCE * explained + tolerance < abs(miss) < np.inf
        excess[i] = miss - np.sign(miss) * explained if beyond else 0.0
        surprised |= beyond
    return surprised
