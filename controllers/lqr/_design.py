"""The plant as ẋ = drift + A·δx + B·δu and y = ȳ + C·δx, its gain, and the feed-forward that suits it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from controllers.base import Unsupported
from controllers.plant.analysis import Plant
from controllers.plant.slopes import slope
from envs.utils.types import Array

Indices = NDArray[np.intp]

_FLAT = 0.1  # an input's slope counts as none below this share of its mean slope between the limits
_SLOWEST = 1e-4  # per episode: a pole that decays more slowly is on the axis, but for rounding
_HOLD = 1e-4  # the weight on a state that no output shows, as a share of that of a full error
_DISCOUNTS = (0.0, *np.geomspace(0.1, 1e4, 11))  # per episode
_RANK = 1e-7  # of the largest singular value: a smaller one is rounding


@dataclasses.dataclass(frozen=True)
class Linearised:
    """In units of each quantity's typical size, about the state `x` and the input `u`."""

    plant: Plant
    x: Array
    u: Array
    drift: Array
    A: Array
    B: Array
    C: Array

    @classmethod
    def at(cls, plant: Plant, x: Array, u: Array) -> Linearised:
        scenario, scales, size = plant.scenario, plant.scales, plant.scales.state[:, None]
        pairs = ((plant.rate, plant.x), (plant.rate, plant.u), (plant.error, plant.x))
        A, B, C = (plant.evaluate(slope(*pair), x, u) for pair in pairs)
        # A dead zone or a switch has no slope where it rests, yet its input does act.
        alone = np.eye(scenario.nu, dtype=bool)
        low, high = (np.where(alone, limit, u) for limit in (scenario.u_min, scenario.u_max))
        ends = [plant.model.dynamics.at_each(x, inputs, scenario.v0).T for inputs in (low, high)]
        B, secant = B * scales.input / size, np.nan_to_num(ends[1] - ends[0]) / 2 / size
        B = np.where(np.linalg.norm(B, axis=0) < _FLAT * np.linalg.norm(secant, axis=0), secant, B)
        drift = np.nan_to_num(plant.evaluate(plant.rate, x, u) / size).ravel()
        return cls(plant, x, u, drift, A * size.T / size, B, C * size.T / scales.output[:, None])

    def gain(self, Q: Array, R: Array, steered: Indices, gamma: float | None) -> tuple[Array, str]:
        """K = R⁻¹BᵀP, and how the problem had to be eased to have a stabilising solution, if at all."""
        scales, duration = self.plant.scales, self.plant.scenario.duration
        Q, R = Q * np.outer(scales.output, scales.output), R * np.outer(scales.input, scales.input)
        for states, hold, discount in self._problems(steered, gamma):
            A = self.A[np.ix_(states, states)] - discount * np.eye(len(states))
            B, C = self.B[states], self.C[:, states]
            weight = C.T @ Q @ C + hold * Q.trace() * np.eye(len(states))
            try:
                P = linalg.solve_continuous_are(A * duration, B * duration, (weight + weight.T) / 2, R)
            except (linalg.LinAlgError, ValueError):
                continue
            K = np.zeros(self.B.T.shape)
            K[:, states] = np.linalg.solve(R, duration * B.T @ P)
            if np.linalg.eigvals(A - B @ K[:, states]).real.max() * duration < -_SLOWEST:
                eased = ["a small weight on each steered state, and none on the others"] * bool(hold)
                return K, " and ".join(eased + [f"a discount of {discount:.3g}"] * bool(discount))
        raise Unsupported("lqr finds no gain that stabilises the linearised plant. Give a larger gamma")

    def _problems(self, steered: Indices, gamma: float | None) -> Iterator[tuple[Indices, float, float]]:
        """The states, their own weight and the discount: first as asked, and then ever easier."""
        every = np.arange(len(self.A))
        yield every, 0.0, gamma or 0.0
        for discount in np.divide(_DISCOUNTS, self.plant.scenario.duration) if gamma is None else [gamma]:
            yield steered if len(steered) else every, _HOLD, discount

    def feed_forward(self, K: Array, steered: Indices, order: int) -> Array:
        """M in δu = −K·δx + M·[1; δr; ṙ; r̈; …], for `order` derivatives of the reference r.

        The state Σ xₖ·r⁽ᵏ⁾ and the input Σ uₖ·r⁽ᵏ⁾ follow r if A·xₖ + B·uₖ = xₖ₋₁, C·x₀ = I and the other
        C·xₖ = 0. Where they cannot, these are met in least squares.
        """
        (ny, _), nu, n = self.C.shape, self.B.shape[1], len(steered)
        time = self.plant.timing.response_time
        rates = time * np.hstack([self.A[np.ix_(steered, steered)], self.B[steered]])
        inverse = np.linalg.pinv(
            np.vstack([rates, np.hstack([self.C[:, steered], np.zeros((ny, nu))])]), _RANK
        )
        terms = [-time * inverse[:, :n] @ self.drift[steered, None], inverse[:, n:]]
        for _ in range(order):
            terms.append(time * inverse[:, :n] @ terms[-1][:n])
        return np.hstack([K[:, steered], np.eye(nu)]) @ np.hstack(terms)
