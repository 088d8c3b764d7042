"""The best inputs that offline optimisation finds for a whole episode, with the reference known ahead."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

import controllers
from benchmark.episode import Played, play
from controllers.plant.analysis import Plant
from controllers.plant.prediction import joint_rate, runge_kutta
from envs import Scenario
from envs.utils.types import Array

MAX_STEPS = 20_000
_BACKOFFS = (1e-4, 1e-3, 1e-2)  # the next is tried when the replay is not safe
_POINTS = 4  # per period, for Simpson's rule and for the constraints
_SMOOTHING = 2e-4  # of the outputs' range: ‖e‖ has a kink at zero
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 200,
    "tol": 1e-6,
    # A large barrier would push the first iterates to another side of an obstacle.
    "mu_init": 1e-5,
    "bound_push": 1e-5,
    "slack_bound_push": 1e-5,
}


@dataclass(frozen=True)
class Attempt:
    """A run through the environment, and the controller whose run it began from."""

    guess: str
    played: Played

    @property
    def J_e(self) -> float:
        """Infinite unless the run was safe."""
        metrics = self.played.metrics
        return np.inf if metrics.diverged or metrics.violations else metrics.J_e


class _Follower(controllers.Controller):
    """Applies planned inputs, with feedback against the rounding that an unstable plant would amplify."""

    def __init__(self, states: Array, inputs: Array, gains: Array) -> None:
        self._plan = list(zip(states, inputs, gains, strict=False))

    def reset(self, seed: int | None = None) -> None:
        self._remaining = iter(self._plan)

    def act(self, obs: Array) -> Array:
        x, u, gain = next(self._remaining)
        return u - gain @ (obs[: len(x)] - x)


class Optimiser:
    """Multiple shooting over every period of the episode, in scaled states and inputs."""

    def __init__(self, scenario: Scenario) -> None:
        if scenario.steps > MAX_STEPS:
            raise ValueError(
                f"{scenario.name} has {scenario.steps:,} steps, and optimum takes at most {MAX_STEPS:,}"
            )
        self._scenario, self._plant = scenario, Plant(scenario)
        plant, nx, steps = self._plant, scenario.nx, scenario.steps
        x, u = ca.SX.sym("x", nx), ca.SX.sym("u", scenario.nu)
        start = ca.vertcat(x * plant.scales.state + plant.nudge, plant.v)
        rate = joint_rate(plant, plant.middle_input + plant.scales.input * u)
        points = runge_kutta(rate, start, scenario.dt, plant.timing.substeps(3 * scenario.dt), _POINTS)
        size = np.linalg.norm(plant.scales.output)
        errors = [plant.model.error(*scenario.split(point)) / size for point in (start, *points)]
        simpson = np.array([1, *[4, 2] * (len(points) // 2 - 1), 4, 1]) / (3 * len(points))
        cost = sum(w * ca.sqrt(ca.sumsqr(e) + _SMOOTHING**2) for w, e in zip(simpson, errors, strict=True))
        end = points[-1][:nx] / plant.scales.state
        margins = ca.vertcat(*(plant.limits(point[:nx]) for point in points))
        period = ca.Function(
            "period", [x, u, plant.v], [end, cost + 1e-7 * ca.sumsqr(u), margins], {"cse": True}
        )
        self._slopes = ca.Function("slopes", [x, u, plant.v], [ca.jacobian(end, ca.vertcat(x, u))])
        reference = ca.Function("reference", [plant.v], [points[-1][nx:]])
        self._references = np.vstack([scenario.v0, reference.mapaccum(steps)(scenario.v0).full().T])[:-1]

        plan, x0 = ca.MX.sym("plan", scenario.nu + nx, steps), ca.MX.sym("x0", nx)
        inputs, states = plan[: scenario.nu, :], plan[scenario.nu :, :]
        ends, costs, limits = period.map(steps)(ca.horzcat(x0, states)[:, :-1], inputs, self._references.T)
        nlp = {"x": ca.vec(plan), "p": x0, "f": ca.sum2(costs), "g": ca.veccat(ends - states, limits)}
        self._solver = ca.nlpsol(
            "optimum", "ipopt", nlp, {"ipopt": _IPOPT, "print_time": False, "show_eval_warnings": False}
        )
        self._counts = (states.numel(), limits.numel())

    def guesses(self) -> list[str]:
        """Controllers that differ in foresight and in caution, and so in the side on which they pass."""
        response = self._plant.timing.response_time
        looks = [
            f"nmpc[cost=norm,effort=1e-4,horizon=20,lookahead={factor * response:.2g}]"
            for factor in (1, 2, 5)
        ]
        return ["nmpc", *looks, "cbf-qp", "ssdre+shield"]

    def attempts(self, episode: int, note: Callable[[str], None]) -> Iterator[Attempt]:
        """For each guess, the better of its own run and the replay of the plan optimised from it."""
        for guess in self.guesses():
            try:
                first = Attempt(
                    guess, play(self._scenario, controllers.make(guess, self._scenario), episode=episode)
                )
            except controllers.Unsupported as reason:
                note(f"{guess}: unsupported: {reason}")
                continue
            if first.played.metrics.diverged:
                note(f"{guess}: diverged")
                continue
            for backoff in _BACKOFFS:
                follower, status = self._optimise(first.played, backoff)
                replay = (
                    Attempt(guess, play(self._scenario, follower, episode=episode)) if follower else first
                )
                if replay.J_e < np.inf:
                    break
            note(f"{guess}: J_e {first.J_e:.4g}, optimised {replay.J_e:.4g} (IPOPT: {status})")
            yield min(first, replay, key=lambda attempt: attempt.J_e)

    def _optimise(self, guess: Played, backoff: float) -> tuple[_Follower | None, str]:
        plant, scenario = self._plant, self._scenario
        nx, nu, scales = scenario.nx, scenario.nu, plant.scales
        states = guess.states[:, :nx] / scales.state
        bound = np.tile(np.repeat([1, np.inf], [nu, nx]), scenario.steps)
        found = self._solver(
            x0=np.hstack([(guess.inputs - plant.middle_input) / scales.input, states[1:]]).ravel(),
            p=states[0],
            lbx=-bound,
            ubx=bound,
            lbg=np.repeat([0, backoff], self._counts),
            ubg=np.repeat([0, np.inf], self._counts),
        )
        status = self._solver.stats()["return_status"].replace("_", " ").lower()
        inputs, states[1:] = np.split(found["x"].full().reshape(-1, nu + nx), [nu], axis=1)
        gains = self._feedback(states[:-1], inputs) * scales.input[:, None] / scales.state
        if not (np.isfinite(gains).all() and np.isfinite(inputs).all()):
            return None, status
        return _Follower(states * scales.state, plant.middle_input + scales.input * inputs, gains), status

    def _feedback(self, states: Array, inputs: Array) -> Array:
        """Time-varying LQR gains along the plan."""
        nx, nu = states.shape[1], inputs.shape[1]
        slopes = self._slopes(states.T, inputs.T, self._references.T).full().reshape(nx, -1, nx + nu)
        P, gains = np.eye(nx), np.zeros((len(inputs), nu, nx))
        for k in reversed(range(len(inputs))):
            A, B = slopes[:, k, :nx], slopes[:, k, nx:]
            gains[k] = np.linalg.solve(np.eye(nu) + B.T @ P @ B, B.T @ P @ A)
            closed = A - B @ gains[k]
            P = np.eye(nx) + gains[k].T @ gains[k] + closed.T @ P @ closed
        return gains
