"""How long the plant takes to stop short of each limit, given what its inputs can do."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np
from scipy import linalg

from controllers.plant.equilibria import Equilibria
from controllers.plant.symbols import Symbols
from envs.utils.types import Array

_LONGEST = 0.5  # of the episode
_FREQUENCIES = 48
_HIGHEST_ORDER = 8
_GENERIC_POINTS = 5
_DAMPING = 0.1  # keeps the response finite at an undamped resonance
_ROUNDING = 1e-9  # a response below this share of the distance is none
_BESIDE_A_ZERO = 1.001
_DIP = 1e-3  # at a true zero the response is far below that beside it; at a cancelled one it is not


class Stopping:
    """Each limit's time is 1/ω + Σ 2/z, on the linearised plant.

    ω is the highest frequency at which the inputs can swing the margin across the room that it has. For a
    mass, 1/ω = √(room / acceleration), which is how long it brakes if it crosses that room as fast as it
    can. A chain of r > 2 integrators takes about r/2 times 1/ω. Each z is a zero in the right half plane:
    such a plant, like a Segway, must first go the wrong way.
    """

    def __init__(self, plant: Symbols, equilibria: Equilibria) -> None:
        self._plant, self._equilibria = plant, equilibria

    @functools.cached_property
    def times(self) -> Array:
        """One for each of `limit_names`, up to half the episode. 0 where no input acts on the limit."""
        plant = self._plant
        if not plant.limit_names:
            return np.zeros(0)
        # One point is not enough: a wheeled robot at rest cannot turn aside, and 1 − v² is flat at v = 0.
        points = [self._equilibria.rest[0], plant.scenario.x0, *plant.generic_points[0][:_GENERIC_POINTS]]
        models = [self._linearised(x) for x in points]
        swings = np.ma.masked_invalid([self._swing_times(*model) for model in models])
        times = np.ma.median(swings, axis=0) + self._wrong_way_times(*models[0][:3])
        return np.minimum(np.ma.filled(times, 0.0), _LONGEST * plant.scenario.duration)

    @property
    def longest(self) -> float:
        return float(self.times.max(initial=0.0))

    @functools.cached_property
    def _slopes(self) -> ca.Function:
        plant = self._plant
        limits = plant.limits(plant.x)
        pairs = ((plant.rate, plant.x), (plant.rate, plant.u), (limits, plant.x))
        return ca.Function("slopes", [plant.x, plant.v, plant.u], [*(ca.jacobian(*p) for p in pairs), limits])

    def _linearised(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """A, B and the limits' slopes C, per size of each state, and the room that each limit leaves."""
        plant, size = self._plant, self._plant.scales.state
        values = self._slopes(x + plant.nudge, plant.scenario.v0, self._equilibria.rest[1])
        A, B, C, room = (np.nan_to_num(value.full(), posinf=0.0, neginf=0.0) for value in values)
        # A far or flat limit leaves more room than the task can use.
        room = np.minimum(np.abs(room.ravel()), np.abs(C) @ size)
        return A * size / size[:, None], B / size[:, None], C * size, room

    def _amplitudes(self, frequencies: Array) -> Array:
        """How far each input can swing about its value at rest, one row per frequency."""
        scenario, headroom = self._plant.scenario, np.minimum(*self._equilibria.headroom)
        return np.minimum(headroom, scenario.du_max / frequencies[:, None])

    def _swing_times(self, A: Array, B: Array, C: Array, room: Array) -> Array:
        """The first term for each limit; NaN where no input moves it."""
        scenario = self._plant.scenario
        periods = np.geomspace(scenario.dt, max(_LONGEST * scenario.duration, 2 * scenario.dt), _FREQUENCIES)
        responses = [np.abs(_response(A, B, C, (1j + _DAMPING) / period)) for period in periods]
        swings = np.einsum("flu,fu->lf", responses, self._amplitudes(1 / periods))
        times = np.full(len(C), np.nan)
        for i, swing in enumerate(np.maximum.accumulate(swings, axis=1)):
            if swing[-1] > _ROUNDING * room[i] > 0:
                # Inputs that can never cross the room take as long as they need for half of what they can do.
                goal = min(room[i], swing[-1] / 2)
                k = max(int(np.searchsorted(swing, goal)), 1)
                order = np.log(swing[k] / max(swing[k - 1], 1e-300)) / np.log(periods[k] / periods[k - 1])
                times[i] = np.interp(goal, swing, periods) * np.clip(order / 2, 1, _HIGHEST_ORDER / 2)
        return times

    def _wrong_way_times(self, A: Array, B: Array, C: Array) -> Array:
        """Σ 2/z for each limit, from the input that moves it most."""
        scenario = self._plant.scenario
        slowest = 1 / (_LONGEST * scenario.duration)
        B = B * scenario.scales.input
        strongest = np.abs(_response(A, B, C, (1j + _DAMPING) * slowest)).argmax(axis=1)
        return np.array(
            [
                sum((2 / z).real for z in unstable_zeros(A, B[:, [j]], C[[i]], slowest, 1 / scenario.dt))
                for i, j in enumerate(strongest)
            ]
        )


def _response(A: Array, B: Array, C: Array, s: complex) -> Array:
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B)


def unstable_zero_dynamics(A: Array, b: Array, c: Array, slowest: float, fastest: float) -> list[complex]:
    """The modes that grow while c·x is held at zero, with Re z > `slowest` and |z| < `fastest`."""
    if not (b.any() and c.any()):
        return []
    b, c = fastest * b / np.abs(b).max(), fastest * c / np.abs(c).max()
    zeros = linalg.eigvals(np.block([[A, b], [c, np.zeros((1, 1))]]), np.diag([1.0] * len(A) + [0.0]))
    return list(zeros[(zeros.real > slowest) & (np.abs(zeros) < fastest)])


def unstable_zeros(A: Array, b: Array, c: Array, slowest: float, fastest: float) -> list[complex]:
    """Those of them at which c(sI − A)⁻¹b vanishes."""

    def gain(s: complex) -> float:
        return abs(_response(A, b, c, s).item())

    zeros = unstable_zero_dynamics(A, b, c, slowest, fastest)
    return [z for z in zeros if gain(z * (1 + _ROUNDING)) < _DIP * gain(z * _BESIDE_A_ZERO)]
