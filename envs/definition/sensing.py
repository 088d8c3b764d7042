"""What is sensed in the `sensors` suite, how well, and the design of the filter that estimates the rest."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from envs.model import Equation, Model, equation
from envs.symbolic.graphs import turn_of
from envs.symbolic.tracing import trace_vector
from envs.utils.types import Array

NOISE_CLIP = 3.0  # standard deviations, so that the noise has a bound to declare
_ROUNDING_VARIANCE = 1 / 12  # of a reading whose last digit is worth one standard deviation
_DRIFT = 0.05  # of a state's size in an episode: the least error that the filter allows the model
_FINEST = 1e-6  # of a size: the least noise that the filter assumes, so that it has something to invert
_HIDDEN = 0.25  # of a state's size: an estimate that is worse than this reveals nothing
_RANK = 1e-7
_SETTLING_STEPS = 300


@dataclass(frozen=True)
class Setting:
    """What the sensors' design needs to know of a scenario."""

    model: Model
    x0: Array
    v0: Array
    u: Array  # an input at which to linearise
    sizes: Array
    noise_std: Array  # of each state, were it sensed directly
    gust: Array
    dt: float
    steps: int


@dataclass(frozen=True)
class Sensors:
    measure: Equation
    std: Array
    angles: tuple[int, ...]  # readings that are outputs in `angles`
    added: tuple[int, ...]  # states that are sensed besides the outputs, since these do not reveal them

    @property
    def turns(self) -> dict[int, float]:
        """The readings that wrap, and the whole turn of each."""
        readings = ca.vertsplit(self.measure(self.measure.function.sx_in(0)))
        found = {i: turn for i, reading in enumerate(readings) if (turn := turn_of(reading))}
        return found | dict.fromkeys(self.angles, math.tau)


class Sensing:
    """The design is worked out when it is first needed."""

    def __init__(self, measure: Callable[..., Any] | None, setting: Setting) -> None:
        self.setting = setting
        self._given = None
        if measure is not None:
            x = ca.SX.sym("x", len(setting.x0))
            self._given = equation("measure", trace_vector("measure", measure, x), x=x)
            if not self._given.size or not np.isfinite(self._given.at_each(setting.x0)).all():
                raise ValueError("measure must return at least one value, and be finite at x0")

    def __getstate__(self) -> dict[str, Any]:
        return {"setting": self.setting, "_given": self._given}

    @property
    def given(self) -> ca.Function | None:
        return None if self._given is None else self._given.function

    @functools.cached_property
    def sensors(self) -> Sensors:
        if self._given is not None:
            return Sensors(self._given, self._reading_std(self._given), (), ())
        added: list[int] = []
        while (hidden := _unobservable(self._slopes, self._scaled_slopes(self._outputs_and(added)))).any():
            added.append(int(hidden.argmax()))
        spread = np.sqrt(np.diag(self._settled(self._outputs_and(added), 1.0, self.setting.dt)[0]))
        return self._outputs_and(sorted({*added, *np.flatnonzero(spread > _HIDDEN).tolist()}))

    def covariances(self, sensors: Sensors, strength: float, dt: float) -> tuple[Array, Array, Array]:
        """Of the first estimate, of what a period adds to it, and of the readings; states in their sizes."""
        setting = self.setting
        first = np.maximum(strength * setting.noise_std / setting.sizes, _FINEST) ** 2
        process = (setting.gust * dt / setting.sizes) ** 2 + (_DRIFT * (dt / setting.dt) / setting.steps) ** 2
        finest = _FINEST * np.linalg.norm(self._scaled_slopes(sensors), axis=1)
        readings = (1 + _ROUNDING_VARIANCE) * np.maximum(strength * sensors.std, finest) ** 2
        return np.diag(first), np.diag(process), np.diag(np.where(readings > 0, readings, _FINEST**2))

    def error_bound(self, strength: float, gust: float | Array, dt: float) -> Array:
        """3σ of the settled filter plus the bias from a steady gust, or 3σ of the first estimate."""
        sizes = self.setting.sizes
        covariance, response = self._settled(self.sensors, strength, dt)
        settled = NOISE_CLIP * np.sqrt(np.diag(covariance)) + np.abs(response) @ (gust / sizes)
        return np.asarray(np.maximum(sizes * settled, NOISE_CLIP * strength * self.setting.noise_std))

    def _settled(self, sensors: Sensors, strength: float, dt: float) -> tuple[Array, Array]:
        """The filter's covariance, and its error under a unit steady push on each state's rate."""
        P, Q, R = self.covariances(sensors, strength, dt)
        C, F, eye = (
            self._scaled_slopes(sensors),
            transition(self._slopes * (dt / self.setting.dt)),
            np.eye(len(P)),
        )
        response = np.zeros_like(P)
        for _ in range(min(self.setting.steps, _SETTLING_STEPS)):
            gain, P = corrected(F @ P @ F.T + Q, C, R)
            response = (eye - gain @ C) @ (F @ response + dt * eye)
            if np.diag(P).max() > 1 / _FINEST:
                break  # an unstable mode that the sensors do not see
        return P, response

    @functools.cached_property
    def _slopes(self) -> Array:
        """∂ẋ/∂x at the start, for states in their sizes and time in periods."""
        setting, x = self.setting, ca.SX.sym("x", len(self.setting.x0))
        rate = setting.model.dynamics(x, setting.u, setting.v0)
        return np.asarray(
            _slopes_at(rate, x, setting.x0) * setting.dt * setting.sizes / setting.sizes[:, None]
        )

    def _scaled_slopes(self, sensors: Sensors) -> Array:
        x = ca.SX.sym("x", len(self.setting.x0))
        return np.asarray(_slopes_at(sensors.measure(x), x, self.setting.x0) * self.setting.sizes)

    def _outputs_and(self, states: list[int]) -> Sensors:
        model, x = self.setting.model, ca.SX.sym("x", len(self.setting.x0))
        measure = equation(
            "measure", ca.vertcat(model.output(x, self.setting.v0), *(x[i] for i in states)), x=x
        )
        return Sensors(measure, self._reading_std(measure), model.angles, tuple(states))

    def _reading_std(self, measure: Equation) -> Array:
        """What the states' own noise would do to each reading at the start."""
        x0, x = self.setting.x0, ca.SX.sym("x", len(self.setting.x0))
        std = np.linalg.norm(_slopes_at(measure(x), x, x0) * self.setting.noise_std, axis=1)
        # A reading such as x² has no slope at zero, but has one where the state will be.
        beside = _slopes_at(measure(x), x, x0 + self.setting.sizes / 2)
        return np.where(std > 0, std, np.linalg.norm(beside * self.setting.noise_std, axis=1))


def transition(Z: Array) -> Array:
    """exp(Z) of one matrix or a stack, by the (1, 2) Padé approximant, which damps a stiff mode."""
    eye = np.eye(Z.shape[-1])
    return np.asarray(np.linalg.solve(eye + Z @ (Z / 6 - 2 / 3 * eye), eye + Z / 3))


def corrected(P: Array, C: Array, R: Array) -> tuple[Array, Array]:
    """The Kalman gain K = PCᵀ(CPCᵀ + R)⁻¹, and the covariance after a reading."""
    CP = C @ P
    gain = np.linalg.solve(CP @ C.swapaxes(-1, -2) + R, CP).swapaxes(-1, -2)
    P = P - gain @ CP
    return np.asarray(gain, dtype=np.float64), (P + P.swapaxes(-1, -2)) / 2


def _slopes_at(value: Any, x: Any, point: Array) -> Array:
    slopes = ca.Function("slopes", [x], [ca.jacobian(value, x)])(point).full()
    return np.asarray(np.nan_to_num(slopes, posinf=0.0, neginf=0.0))


def _unobservable(A: Array, C: Array) -> Array:
    """For each state, how many hidden directions sensing it would reveal; all zero if none is hidden."""
    seen = _observable_span(A, C)
    hidden = 1 - (seen**2).sum(axis=0) > _RANK
    eye = np.eye(len(A))
    return np.array(
        [len(_observable_span(A, eye[[i]], seen)) - len(seen) if hidden[i] else 0 for i in range(len(A))]
    )


def _observable_span(A: Array, rows: Array, known: Array | None = None) -> Array:
    """Orthonormal rows that span `known`, and `rows` times every power of A."""
    span = np.zeros((0, len(A))) if known is None else known
    while len(rows):
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
        _, weights, directions = np.linalg.svd(rows - rows @ span.T @ span, full_matrices=False)
        new = directions[weights > _RANK][: len(A) - len(span)]
        span, rows = np.vstack([span, new]), new @ A
        # What is left of a row that A maps to zero is rounding.
        rows = rows[np.linalg.norm(rows, axis=1) > _RANK**2 * np.abs(A).max(initial=0.0)]
    return span
