"""A Kalman filter for the unknowns. Its measurement is how far each period's motion was from the model's."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from controllers.adapt._lateness import Lateness
from controllers.adapt._unknowns import Unknowns
from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping
from envs.symbolic.native import Compiled
from envs.utils.types import Array

_FIRST_SPREAD = 0.5  # of a bound: about the standard deviation of a uniform draw
_PUSH_CHANGES = 10  # bounds in an episode: how far a gust of a few cycles travels
_LONG_EPISODE = 200  # periods: in a shorter one, a gust changes no faster
_UNDECLARED = 1e-3  # of a state's size per response time: the push to allow for where none is declared
_UNDECLARED_PERIODS = 20  # to learn such a push: slowly, since it may really be a wrong gain or a delay
_JUMP = 6.0  # standard deviations: no gust or noise changes a surprise by this much in a period
_ERRATIC = 4  # recent jumps. A load that comes or goes makes one or two.
_MOST_JUMPS = 16  # so the correction is back within 280 periods of the last
_STOPPED = 0.1  # of a state's last value. One jump as its state stops or reverses is proof enough.
_CALMING = 0.995  # for each period, of the count of jumps
_CONSTANT_DRIFT = 1e-4  # of a range per period, so that an early mistake is not kept for ever
_SLOPE_ERROR = 0.1  # the share of a constant's effect that its linearisation may miss
_NOISE_JUMP = 0.5  # of the noise's bound: the standard deviation of the difference of two errors
_FILTER_JUMP = 0.1  # of the bound on a filter's error: the standard deviation of its corrections


def _push_bound_and_jumps(plant: Plant) -> tuple[Array, Array, Array, float]:
    """For each state, the largest push, its first variance, and the random part of a period's motion.

    The last is the pushes' pace.
    """
    scenario, bounds = plant.scenario, plant.scenario.uncertainty
    pace = _PUSH_CHANGES / max(scenario.steps, _LONG_EPISODE)
    undeclared = _UNDECLARED * plant.scales.state / plant.timing.response_time
    push, corrections = undeclared + bounds.gust, _FILTER_JUMP * bounds.estimate
    if np.any(bounds.gust) or bounds.parameters or bounds.gain:
        # A filter with a wrong model keeps correcting one way, which looks like a push on every state.
        push = push + corrections / scenario.dt
    # A filter that allows for strong gusts follows its readings, and jumps as they do.
    following = np.minimum(scenario.gust * scenario.dt, _NOISE_JUMP * bounds.estimate)
    least = _UNDECLARED_PERIODS * pace * undeclared * scenario.dt
    # An undeclared push is learned no faster at the start, when an actuator's lag is not yet known.
    first = (_FIRST_SPREAD * (1 - undeclared / push)) ** 2 + _UNDECLARED_PERIODS * pace**2
    return push, first, least + np.maximum(corrections, following) + _NOISE_JUMP * bounds.noise, pace


class Estimator:
    """`estimate` holds the unknowns. The covariance is in units of their bounds."""

    def __init__(self, unknowns: Unknowns, sent: Lateness) -> None:
        plant, constants = unknowns.plant, unknowns.constants
        scenario, sizes, nx = plant.scenario, plant.scales.state, plant.scenario.nx
        push, first, jumps, pace = _push_bound_and_jumps(plant)
        self._nominal, self._low, self._high = unknowns.nominal, unknowns.low, unknowns.high
        self._units = np.concatenate([(self._high - self._low)[:constants] / 2, push])
        self._gusty = np.broadcast_to(scenario.uncertainty.gust, nx) > 0
        # A filter's corrections and random lateness make jumps of their own.
        jumpy = scenario.uncertainty.jitter or np.any(scenario.uncertainty.estimate)
        self._watches_jumps = self._gusty.any() and not jumpy
        self._first = np.diag([*[_FIRST_SPREAD**2] * constants, *first])
        self._drift = np.diag([_CONSTANT_DRIFT] * constants + [pace] * nx) ** 2

        inputs, seen = ca.SX.sym("inputs", sent.inputs.size), ca.SX.sym("seen", nx)
        each = ca.reshape(inputs, scenario.nu, len(sent.chances))
        mean = each @ ca.sparsify(ca.DM(sent.weights))
        coarse = Stepping.over(plant, scenario.dt)
        rough, expected = (
            unknowns.after(plant.obs, mean, scenario.dt, stepping)[:nx]
            for stepping in (coarse, Stepping(2 * coarse.substeps, coarse.implicit))
        )
        motion = unknowns.rate(plant.x, plant.u, plant.v) * scenario.dt / sizes
        effects = [ca.jacobian(motion, unknowns.symbols) @ ca.diag(self._units)]
        if scenario.uncertainty.jitter:
            spread = (each - ca.repmat(mean, 1, len(sent.chances))) @ ca.diag(np.sqrt(sent.chances))
            effects.append(ca.jacobian(motion, plant.u) @ spread)
        implicit = ca.SX.eye(nx) - ca.jacobian(motion, plant.x) @ ca.diag(sizes) / 2
        halfway = ca.vertcat((plant.x + seen) / 2 + plant.nudge, mean)
        implicit, effect = ca.substitute(
            [implicit, ca.horzcat(*effects)], [ca.vertcat(plant.x, plant.u)], [halfway]
        )
        self._period = Compiled(
            {"before": plant.obs, "seen": seen, "inputs": inputs, "unknowns": unknowns.symbols},
            {
                "surprise": (seen - expected) / sizes,
                "variance": (jumps**2 + (expected - rough) ** 2) / sizes**2,
                "implicit": implicit,
                "effect": effect,
            },
        )
        self._sent, self._constants, self._nx = sent, constants, nx
        self.reset()

    def reset(self) -> None:
        self.estimate = self._nominal.copy()
        self._covariance = self._first.copy()
        self._unexplained, self._jumps = np.zeros((2, self._nx))

    def update(self, before: Array, seen: Array, periods: list[Array] | None) -> bool:
        """Learn from the motion from the observation `before` to the state `seen`, if it can.

        If that took several periods, `periods` has the inputs of each.
        """
        nx, count, constants = self._nx, len(self.estimate), self._constants
        if periods:
            surprise, variance, effect, singular = self._across(before, seen, periods)
            P = self._covariance + len(periods) * self._drift
        else:
            surprise, variance, implicit, effect = self._period(
                before, seen, self._sent.inputs.ravel(), self.estimate
            )
            # The implicit midpoint rule gives slopes that stay in bounds on a stiff plant.
            *_, effect, singular = lapack.dgesv(implicit.reshape(nx, nx), effect.reshape(nx, -1))
            P = self._covariance + self._drift
        H = effect[:, :count]
        HP = H.dot(P)
        S = HP.dot(H.T)
        if effect.shape[1] > count:
            S += effect[:, count:].dot(effect[:, count:].T)
        if constants:
            variance = variance + _SLOPE_ERROR**2 * (H[:, :constants] ** 2).dot(P.diagonal()[:constants])
        S.ravel()[:: nx + 1] += variance
        _, gain, indefinite = lapack.dposv(S, HP)
        step = surprise.dot(gain)
        if singular or indefinite or not math.isfinite(step.dot(step)):
            return False
        P -= HP.T.dot(gain)
        self._covariance = (P + P.T) / 2
        earlier = self.estimate
        self.estimate = np.minimum(np.maximum(self.estimate + self._units * step, self._low), self._high)
        if self._watches_jumps:
            self._drop_erratic(surprise, S.diagonal(), before[:nx], seen)
            self._unexplained = surprise - H.dot((self.estimate - earlier) / self._units)
        return True

    def _drop_erratic(self, surprise: Array, variance: Array, before: Array, seen: Array) -> None:
        """A push that keeps jumping is no gust, but friction or the like, and is left uncorrected.

        Friction reverses with the motion. Cancelling it at a gust's pace, a period late, drives the plant on
        just as it comes to rest against a constraint.
        """
        jumped = ((surprise - self._unexplained) ** 2 > _JUMP**2 * variance) & self._gusty
        self._jumps *= _CALMING
        if jumped.any():
            stopped = (jumped & (seen * before < _STOPPED * before**2)).any()
            self._jumps = np.minimum(self._jumps + jumped * (_MOST_JUMPS if stopped else 1), _MOST_JUMPS)
        self.estimate[self._constants :][self._jumps > _ERRATIC] = 0.0

    def _across(self, obs: Array, seen: Array, periods: list[Array]) -> tuple[Array, Array, Array, int]:
        """The model stands in for the skipped samples, and carries each period's effects to the last."""
        nx, variances, effects, singular = self._nx, np.zeros(self._nx), None, 0
        for inputs in periods:
            after = seen if inputs is periods[-1] else self._sent.after(obs, inputs, self.estimate)
            surprise, variance, implicit, effect = self._period(
                obs, after[:nx], inputs.ravel(), self.estimate
            )
            implicit, effect = implicit.reshape(nx, nx), effect.reshape(nx, -1)
            if effects is not None:
                effect = effect + 2 * effects - implicit.dot(effects)
            *_, effects, failed = lapack.dgesv(implicit, effect)
            obs, variances, singular = after, variances + variance, singular or failed
        return surprise, variances, np.asarray(effects), singular
