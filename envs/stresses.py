"""The stresses that suites are made of. To add one, subclass `Stress` here."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from envs.definition import gusts
from envs.definition.actuator import deliver
from envs.definition.sensing import NOISE_CLIP
from envs.definition.suite import Sampler, Stress, Suite
from envs.draws import TRIES, generator
from envs.physics.truths import BlackBox, Traced
from envs.scenario import Scenario
from envs.simulation.observers import Estimator, Noisy, Readings
from envs.simulation.simulator import Observer, Simulator
from envs.symbolic.native import Layout
from envs.utils.types import Array, Expression

_MOST_LATE = 3  # periods: a loop closed over a busy wireless link
_LOSS = 0.05
_FEWEST_SLOW_STEPS = 10  # with fewer, rounding to whole periods would change the episode's length by over 5%


@dataclass(frozen=True)
class Noise(Stress):
    name, words = "noise", "noise on the observed state"
    observes, stream = True, "noise"

    def acting(self, scenario: Scenario) -> Stress | None:
        return self if np.any(scenario.stress.noise_std) else None

    def bounds(self, scenario: Scenario, earlier: dict[str, Any]) -> dict[str, Any]:
        return {"noise": self.level * NOISE_CLIP * scenario.stress.noise_std}

    def draws(self, scenario: Scenario, x0: Array) -> dict[str, Sampler]:
        return {"noise": generator}

    def sample(self, scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
        return self.level * scenario.stress.noise_std * _clipped_normal(rng, count, scenario.nx)

    def observer(self, simulator: Simulator) -> Observer:
        return Noisy(simulator)


@dataclass(frozen=True)
class Delay(Stress):
    name, words = "delay", "inputs that arrive {periods} periods late"

    periods: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self.fold_level("periods")
        if not isinstance(self.periods, int):
            raise ValueError(f"periods of delay, times level, must be a whole number, not {self.periods}")

    def acting(self, scenario: Scenario) -> Stress | None:
        return self if self.periods else None

    def bounds(self, scenario: Scenario, earlier: dict[str, Any]) -> dict[str, Any]:
        return {"delay": self.periods}

    def fields(self, scenario: Scenario) -> dict[str, int]:
        return {"delayed": self.periods * scenario.nu}

    def held(self) -> tuple[str, ...]:
        return ("delayed",)

    def begin(self, scenario: Scenario, now: Layout, u: Expression) -> dict[str, Expression]:
        arrived, queue = deliver(now["delayed"], u, ca.SX(self.periods))
        return {"applied": arrived, "delayed": queue}


@dataclass(frozen=True)
class Slow(Stress):
    name, words = "slow", "a period {factor} times as long"

    factor: float = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.factor < 1:
            raise ValueError(f"factor of slow must be at least 1, not {self.factor}")
        self.fold_level("factor", none=1)

    def acting(self, scenario: Scenario) -> Stress | None:
        most = max(Slow.factor, scenario.duration / scenario.keywords["dt"] / _FEWEST_SLOW_STEPS)
        if self.factor > most:
            raise ValueError(
                f"factor of slow may be at most {most:g} on {scenario.name}, whose episodes would otherwise "
                f"have fewer than {_FEWEST_SLOW_STEPS} periods"
            )
        return self if self.factor > 1 else None

    def period(self, dt: float) -> float:
        return dt * self.factor


@dataclass(frozen=True)
class Jitter(Stress):
    name, words = "jitter", f"inputs that arrive 0 to {_MOST_LATE} periods late, or never"
    stream = "lateness"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.level * _LOSS >= 1:
            raise ValueError(f"level of jitter must be below {1 / _LOSS:g}, at which every input is lost")

    @property
    def _most(self) -> int:
        return math.ceil(self.level * _MOST_LATE)

    def bounds(self, scenario: Scenario, earlier: dict[str, Any]) -> dict[str, Any]:
        return {"jitter": self._most, "loss": self.level * _LOSS}

    def draws(self, scenario: Scenario, x0: Array) -> dict[str, Sampler]:
        return {"lateness": generator}

    def sample(self, scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
        """The periods by which each input is late: infinite if it is lost."""
        late, rounding, loss = rng.random((count, 3)).T
        # Rounding at random keeps the mean in proportion to the level.
        periods = np.floor(self.level * np.floor(late * (_MOST_LATE + 1)) + rounding)
        return np.where(loss < self.level * _LOSS, np.inf, periods)[:, None]

    def fields(self, scenario: Scenario) -> dict[str, int]:
        return {"under_way": self._most * scenario.nu, "arrived": scenario.nu}

    def held(self) -> tuple[str, ...]:
        return "under_way", "arrived"

    def begin(self, scenario: Scenario, now: Layout, u: Expression) -> dict[str, Expression]:
        newest, queue = deliver(now["under_way"], u, now["lateness"])
        # Commands that were skipped do not let the actuator move any faster.
        arrived = scenario.limit_input(newest, now["arrived"])
        return {"applied": arrived, "arrived": arrived, "under_way": queue}


@dataclass(frozen=True)
class Mismatch(Stress):
    name, words = "mismatch", "a hidden gain on each input"

    def acting(self, scenario: Scenario) -> Stress | None:
        if self.level * (error := scenario.stress.gain_error) >= 1:
            raise ValueError(
                f"level {self.level} would let a gain of {scenario.name} reach zero: its gain_error is "
                f"{error:g}, so the level must be below {1 / error:g}"
            )
        return self if error else None

    def bounds(self, scenario: Scenario, earlier: dict[str, Any]) -> dict[str, Any]:
        return {"gain": self.level * scenario.stress.gain_error}

    def draws(self, scenario: Scenario, x0: Array) -> dict[str, Sampler]:
        error = self.level * scenario.stress.gain_error
        return {"gain": lambda rng: rng.uniform(1 - error, 1 + error, scenario.nu)}

    def fields(self, scenario: Scenario) -> dict[str, int]:
        return {"gain": scenario.nu}

    def begin(self, scenario: Scenario, now: Layout, u: Expression) -> dict[str, Expression]:
        origin = scenario.stress.gain_origin
        return {"applied": origin + (u - origin) * now["gain"]}


@dataclass(frozen=True)
class Unmodelled(Stress):
    name = "unmodelled"
    words = (
        "an actuator with a lag of up to {lag} periods and a backlash of up to {backlash} of its half range"
    )

    told: bool = False
    lag: float = 2
    backlash: float = 0.03

    def __post_init__(self) -> None:
        super().__post_init__()
        self.fold_level("lag", "backlash")
        if self.told:
            raise ValueError("unmodelled is what no controller is told of, so it cannot take told=true")
        if self.backlash >= 1:
            raise ValueError(
                f"backlash is a share of the half range, and must be below 1, not {self.backlash}"
            )

    def acting(self, scenario: Scenario) -> Stress | None:
        return self if self.lag or self.backlash else None

    def draws(self, scenario: Scenario, x0: Array) -> dict[str, Sampler]:
        return {
            "lag": lambda rng: self.lag * scenario.dt * rng.uniform(0.5, 1, scenario.nu),
            "backlash": lambda rng: self.backlash * scenario.scales.input * rng.uniform(0.5, 1, scenario.nu),
        }

    def fields(self, scenario: Scenario) -> dict[str, int]:
        return dict.fromkeys(("lag", "backlash", "lagged", "engaged"), scenario.nu)

    def held(self) -> tuple[str, ...]:
        return "lagged", "engaged"

    def during(
        self, scenario: Scenario, now: Layout, u: Expression, since: Expression
    ) -> dict[str, Expression]:
        """Exact, since the lag's output moves one way while its input holds."""
        lagged = u + (now["lagged"] - u) * ca.exp(-since / now["lag"]) if self.lag else u
        engaged = ca.fmin(ca.fmax(now["engaged"], lagged - now["backlash"]), lagged + now["backlash"])
        return {"applied": engaged, "lagged": lagged, "engaged": engaged}


@dataclass(frozen=True)
class WrongParameters(Stress):
    name, words = "parameters", "true parameters anywhere in their ranges"

    def acting(self, scenario: Scenario) -> Stress | None:
        for name, (low, high) in self._ranges(scenario).items():
            declared = scenario.parameters[name]
            # A mass below zero is no harder plant, but none at all.
            if low <= 0 < declared.low or declared.high < 0 <= high or declared.low == 0 > low:
                raise ValueError(
                    f"level {self.level} of parameters would take {name!r} of {scenario.name} through zero, "
                    f"from {low:.4g} to {high:.4g}. Choose a lower level"
                )
        truth = scenario.truth
        if scenario.model.varied and truth and not (isinstance(truth, Traced) and truth.takes_parameters):
            raise ValueError(
                f"parameters cannot apply to {scenario.name}, whose truth does not take them. Write it as "
                "equations with an argument p, or use mismatch"
            )
        return self if scenario.model.varied else Mismatch(self.level, self.told).acting(scenario)

    def _ranges(self, scenario: Scenario) -> dict[str, tuple[float, float]]:
        return {name: scenario.parameters[name].narrowed(self.level) for name in scenario.model.varied}

    def bounds(self, scenario: Scenario, earlier: dict[str, Any]) -> dict[str, Any]:
        return {"parameters": self._ranges(scenario)}

    def draws(self, scenario: Scenario, x0: Array) -> dict[str, Sampler]:
        def safe_at_the_start(rng: np.random.Generator) -> Array:
            low, high = np.array(list(self._ranges(scenario).values())).T
            for _ in range(TRIES):
                values = np.asarray(rng.uniform(low, high))
                if (scenario.model.varied_margins(x0, scenario.v0, values) > 0).all():
                    return values
            raise ValueError(
                f"the start {x0.tolist()} of {scenario.name} is unsafe for nearly all of its parameters"
            )

        return {"parameters": safe_at_the_start}

    def fields(self, scenario: Scenario) -> dict[str, int]:
        return {"parameters": len(scenario.model.varied)}


@dataclass(frozen=True)
class Gusts(Stress):
    name, words = "gusts", "an unmeasured push"

    def acting(self, scenario: Scenario) -> Stress | None:
        if isinstance(scenario.truth, BlackBox):
            raise ValueError(
                f"gusts cannot apply to {scenario.name}: they push on the states' rates, which its truth, "
                f"{scenario.truth.name}, does not expose. Put the disturbance into the truth"
            )
        return self if scenario.gust.any() else None

    def bounds(self, scenario: Scenario, earlier: dict[str, Any]) -> dict[str, Any]:
        return {"gust": self.level * scenario.gust}

    def draws(self, scenario: Scenario, x0: Array) -> dict[str, Sampler]:
        return {"gust": lambda rng: gusts.draw_gust(rng, scenario.nx)}

    def fields(self, scenario: Scenario) -> dict[str, int]:
        return {"gust": scenario.nx * gusts.SHAPE, "push": scenario.nx, "push_change": scenario.nx}

    def begin(self, scenario: Scenario, now: Layout, u: Expression) -> dict[str, Expression]:
        bound = self.level * scenario.gust
        first, last = (gusts.push(bound, now["gust"], now["steps"] + k, scenario.steps) for k in (0, 1))
        return {"push": first, "push_change": last - first}

    def push(self, scenario: Scenario, now: Layout, elapsed: Expression) -> Expression:
        return now["push"] + now["push_change"] * (elapsed / scenario.dt)


@dataclass(frozen=True)
class Sensors(Stress):
    name, words = "sensors", "a state that is estimated from a few noisy sensors"
    observes, stream = True, "noise"

    filter: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.filter or self.told):
            raise ValueError(
                "sensors[filter=false] changes what an observation is, so it cannot take told=false"
            )

    @property
    def summary(self) -> str:
        return self.words if self.filter else "the readings of a few noisy sensors in place of the state"

    @property
    def raw(self) -> bool:
        return not self.filter

    def bounds(self, scenario: Scenario, earlier: dict[str, Any]) -> dict[str, Any]:
        gust = earlier.get("gust", 0.0)
        return {
            "estimate": scenario.derived("estimate", lambda s: s.sensing.error_bound(self.level, gust, s.dt))
        }

    def draws(self, scenario: Scenario, x0: Array) -> dict[str, Sampler]:
        return {"noise": generator}

    def sample(self, scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
        """The readings' errors, in standard deviations. The first reading is of the whole state."""
        return _clipped_normal(rng, count, max(scenario.nx, scenario.sensing.sensors.measure.size))

    def observer(self, simulator: Simulator) -> Observer:
        if not self.filter:
            return Readings(simulator, self.level)
        scenario = simulator.scenario
        known = [s for s in scenario.stresses if isinstance(s, Slow) or (isinstance(s, Delay) and s.told)]
        return Estimator(simulator, scenario.as_told().under(str(Suite(tuple(known)))), self.level)


@dataclass(frozen=True)
class Realtime(Stress):
    """The simulator has no part in it: `controllers.pacing` holds back the inputs."""

    name, words = "realtime", "inputs that are late by {slowdown} times the time taken to compute them"
    strongest = 1_000_000

    told: bool = False
    slowdown: float = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.fold_level("slowdown")
        if self.told:
            raise ValueError("realtime has no bound to tell, so it cannot take told=true")

    def acting(self, scenario: Scenario) -> Stress | None:
        return self if self.slowdown else None


@functools.lru_cache(maxsize=1024)
def slowdown_of(suite: str) -> float:
    """Zero if the world waits for the controller."""
    return next((s.slowdown for s in Suite.parse(suite).stresses if isinstance(s, Realtime)), 0)


def untimed(scenario: Scenario) -> Scenario:
    """In its suite without `realtime`."""
    if not slowdown_of(scenario.suite):
        return scenario
    others = (stress for stress in Suite.parse(scenario.suite).stresses if not isinstance(stress, Realtime))
    return scenario.under(str(Suite(tuple(others))))


def refuse_realtime(scenario: Scenario, cause: str = "an environment cannot time its caller") -> None:
    if slowdown_of(scenario.suite):
        raise ValueError(
            f"the suite realtime is for `run` and `play`: {cause}. Here, use {untimed(scenario).suite}"
        )


def _clipped_normal(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal(shape).clip(-NOISE_CLIP, NOISE_CLIP)
