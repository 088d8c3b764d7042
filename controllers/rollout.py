"""One episode in this process: the one loop in which a controller is scored or rehearsed."""

from __future__ import annotations

import contextlib
import functools
import numbers
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controllers.base import Controller
from controllers.blame import PLANT, PlantFailed, call_plant
from controllers.pacing import Pacer, awaited
from controllers.seeding import seed_global_generators as seed_global_generators
from controllers.signals import Signals
from controllers.user_code import NO_RETURN, describe_error
from envs import Scenario, suites
from envs.env import TrackingEnv
from envs.scenarios import in_force
from envs.simulation.simulator import Metrics
from envs.stresses import slowdown_of, untimed
from envs.utils.interrupts import watching_for_ctrl_c
from envs.utils.types import Array

_FLOAT64 = np.dtype(np.float64)


class BadAction(ValueError):
    """`act` returned something that is not an input."""

    def __init__(self, cause: str, time: float, unit: str = "s") -> None:
        super().__init__(cause, time, unit)
        self.cause, self.time, self.unit = cause, time, unit

    def __str__(self) -> str:
        return f"at t = {self.time:g} {self.unit}, {self.cause}"


@dataclass(frozen=True)
class Played:
    """What happened, measured on the true trajectory. A diverged or failed episode has fewer steps."""

    metrics: Metrics
    states: Array  # the true [x, v] at each sample: steps + 1 rows
    inputs: Array  # the commands after the limits and rate limits: one row per period
    step_seconds: Array  # the time that each `act` took
    solver_failures: int
    reset_seconds: float = 0.0
    lateness: tuple[int, ...] | None = None  # in real time: the periods by which each `act` was late
    busy: bool = False  # the lateness was measured while other programs competed for the processor
    signals: Mapping[str, Array] = field(default_factory=dict)  # the controller's, if they were asked for

    def plant_differs(self, other: Played) -> bool:
        """Whether two runs of one draw part under the same inputs, which no controller can cause."""
        pairs = enumerate(zip(self.states, other.states, strict=False))
        parted = next((k for k, (a, b) in pairs if a.tobytes() != b.tobytes()), None)
        return parted is not None and np.array_equal(self.inputs[:parted], other.inputs[:parted])


def controller_seed(seed: int, episode: int, purpose: str = "evaluation") -> int:
    """The seed for `Controller.reset`. It tells nothing about the environment's draws."""
    key = (len(suites.PURPOSES) + suites.PURPOSES.index(purpose), episode)
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])


class Rollout:
    """One numbered episode, or a given draw. It keeps what has happened, so an exception loses nothing.

    A truth's simulator lives only while the episode runs. If it fails, that is a `PlantFailed`.

    `lateness` gives the periods by which each call of `act` is late, which `realtime` otherwise measures.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        episode: int = 0,
        purpose: str = "evaluation",
        *,
        draw: suites.Draw | None = None,
        lateness: Iterable[int] | None = None,
    ) -> None:
        self.scenario = in_force(scenario)
        self._env = TrackingEnv(untimed(self.scenario))
        self.draw = draw or suites.numbered_draw(self.scenario, seed, episode, purpose)
        self.controller_seed = controller_seed(seed, episode, purpose)
        # Samples are kept as bytes, the quickest copy that a controller cannot write to.
        self._seen = b""
        self._states = [np.concatenate([self.draw.x0, self.draw.v0], dtype=np.float64).tobytes()]
        self._inputs: list[bytes] = []
        self._seconds: list[float] = []
        self._reset_seconds = 0.0
        self.solver_failures = 0
        self._signals: Signals | None = None
        self._pacer, self._replayed = None, lateness is not None
        if (slowdown := slowdown_of(self.scenario.suite)) or self._replayed:
            allowed = self.scenario.period_seconds / (slowdown or 1)
            self._pacer = Pacer(self.scenario.idle_input(self.draw.x0), allowed, lateness)

    def run(self, controller: Controller, *, signals: bool = False) -> Played:
        """Reset `controller` and run it to the end. Its exceptions pass through."""
        self._signals = Signals(controller) if signals else None
        for _ in self.stretches(controller, self.scenario.steps):
            pass
        return self.played()

    def stretches(self, controller: Controller, length: int, most: int | None = None) -> Iterator[Metrics]:
        """The same, for `most` steps at most, with the score so far after every `length` of them."""
        try:
            self._next = self._to_plant(self._env.begin)(self.draw)
            yield from self._stretches(controller, length, most or self.scenario.steps)
        finally:
            try:
                self._to_plant(self._env.close)()
            except (Exception, SystemExit) as error:  # the score stands
                warnings.warn(f"{PLANT} failed in close: {describe_error(error)}", stacklevel=2)

    def _to_plant(self, method: Callable[..., Any]) -> Callable[..., Any]:
        return method if self.scenario.truth is None else functools.partial(call_plant, method)

    def _stretches(self, controller: Controller, length: int, most: int) -> Iterator[Metrics]:
        if hasattr(controller, "reset"):
            with watching_for_ctrl_c():
                began = time.perf_counter()
                controller.reset(seed=self.controller_seed)
                self._reset_seconds = time.perf_counter() - began
        # A user's own `reset` may leave the counter as it was.
        failures_before, ended = count(controller, "solver_failures"), False
        if pacer := self._pacer:
            pacer.controller = controller
        with pacer.stopwatch.running() if pacer else contextlib.nullcontext():
            while not ended and self.steps < most:
                with watching_for_ctrl_c() as interrupted:
                    ended = self._loop(pacer or controller, min(length, most - self.steps), interrupted)
                self.solver_failures = max(0, count(controller, "solver_failures") - failures_before)
                yield self._env.metrics()

    def _loop(self, controller: Controller | Pacer, steps: int, interrupted: list[bool]) -> bool:
        """Whether the episode has ended."""
        env, obs = self._env, self._next
        act, step, clock = controller.act, self._to_plant(env.step), time.perf_counter
        rate_limited = self.scenario.rate_limited
        states, inputs, seconds = self._states, self._inputs, self._seconds
        for _ in range(steps):
            self._seen = obs.tobytes()
            began = clock()
            action = act(obs)
            if type(action) is not np.ndarray or action.dtype is not _FLOAT64:
                action = awaited(action)
            took = clock() - began
            if self._signals:
                self._signals.read(len(seconds))
            try:
                obs, _, terminated, truncated, _ = step(action)
            except PlantFailed:
                raise
            except ValueError as error:
                cause = NO_RETURN if action is None else f"act gave a bad input: {error}"
                raise BadAction(cause, self.time, self.scenario.time_unit) from None
            inputs.append((env.last_input if rate_limited else action).tobytes())
            states.append(env.state.tobytes())
            seconds.append(took)
            if terminated or truncated or interrupted:
                return True
        self._next = obs
        return False

    @property
    def steps(self) -> int:
        return len(self._seconds)

    @property
    def lateness(self) -> tuple[int, ...] | None:
        return None if self._pacer is None else tuple(self._pacer.lateness)

    @property
    def time(self) -> float:
        return self.steps * self.scenario.dt

    @property
    def observation(self) -> Array | None:
        """What `act` was last given, if it has been called."""
        return np.frombuffer(self._seen) if self._seen else None

    def played(self) -> Played:
        scenario, steps, pacer = self.scenario, self.steps, self._pacer
        return Played(
            metrics=self._env.metrics(),
            states=_stacked(self._states[: steps + 1], scenario.nx + scenario.nv),
            inputs=_stacked(self._inputs[:steps], scenario.nu).clip(scenario.u_min, scenario.u_max),
            step_seconds=np.array(pacer.seconds if pacer else self._seconds),
            solver_failures=self.solver_failures,
            reset_seconds=self._reset_seconds,
            lateness=self.lateness,
            busy=pacer is not None and pacer.stopwatch.busy and not self._replayed,
            signals=self._signals.columns(steps + 1) if self._signals else {},
        )


def count(controller: object, name: str) -> int:
    """A counter that a controller keeps; zero if it has none."""
    value = getattr(controller, name, 0)
    if not isinstance(value, numbers.Integral | np.bool_) or not 0 <= int(value) < 2**53:
        raise ValueError(f"the controller's {name} must be a count, not {value!r:.80}")
    return int(value)


def _stacked(rows: list[bytes], width: int) -> Array:
    return np.frombuffer(bytearray().join(rows)).reshape(len(rows), width)
