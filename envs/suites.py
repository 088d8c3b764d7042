"""The stress suites, and the random draws that make up an episode."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from envs.definition.conditions import EVERY_SUITE as EVERY_SUITE
from envs.definition.conditions import HARD_SUITES as HARD_SUITES
from envs.definition.conditions import MOST_LATE, strength
from envs.definition.conditions import SUITE_GROUPS as SUITE_GROUPS
from envs.definition.conditions import SUITES as SUITES
from envs.definition.escape import Escape
from envs.definition.gusts import draw_gust
from envs.definition.probe import Probe
from envs.definition.sensing import NOISE_CLIP
from envs.scenario import Scenario
from envs.utils import checks
from envs.utils.types import Array

# A purpose's position is part of its seed, so this order never changes.
PURPOSES = ("evaluation", "tuning", "validation")
MAX_SEED = 2**63 - 1
MAX_EPISODE = 2**32 - 1

START_SPREAD = 0.1  # of each state's size
_KEPT_MARGIN = 0.5
_START_TRIES, _TRIES_PER_SPREAD = 10_000, 200


def under(scenario: Scenario, suite: str) -> Scenario:
    """The scenario with the period and the uncertainty that `suite` puts in force."""
    return scenario.under(suite)


@dataclass(frozen=True)
class Draw:
    """Everything that is random in one episode."""

    x0: Array
    v0: Array
    gain: Array
    noise: np.random.Generator | None
    parameters: Array | None = None  # in the order of `model.varied`; None for the nominal ones
    gust: Array | None = None
    lateness: np.random.Generator | None = None


def numbered_draw(scenario: Scenario, seed: int, episode: int, purpose: str = "evaluation") -> Draw:
    """Episode number `episode` under `seed`. Only evaluation begins with the published starts."""
    checks.integer("seed", seed, 0, MAX_SEED)
    checks.integer("episode", episode, 0, MAX_EPISODE)
    checks.choice("purpose", purpose, PURPOSES)
    published = purpose == "evaluation" and episode < len(scenario.starts)
    if scenario.suite == "paper" and purpose == "evaluation" and not published:
        raise ValueError(
            f"{scenario.name} has {len(scenario.starts)} published start(s), so the paper suite has no "
            f"episode {episode}; the starts suite has as many as you like"
        )
    # Gymnasium's own generator, which serves training, has no spawn key and so never meets these.
    key = (PURPOSES.index(purpose), zlib.crc32(scenario.name.encode()), int(episode))
    rng = np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=key))
    return _with_disturbances(
        scenario, scenario.starts[episode] if published else random_start(scenario, rng), rng
    )


def training_draw(scenario: Scenario, rng: np.random.Generator) -> Draw:
    """What a plain `reset` gives."""
    x0 = scenario.x0 if scenario.suite == "paper" else random_start(scenario, rng)
    return _with_disturbances(scenario, x0, rng)


def _with_disturbances(scenario: Scenario, x0: Array, rng: np.random.Generator) -> Draw:
    bounds = scenario.uncertainty

    def stream(needed: Any) -> np.random.Generator | None:
        return np.random.default_rng(rng.integers(MAX_SEED)) if np.any(needed) else None

    return Draw(
        x0,
        scenario.v0,
        gain=rng.uniform(1 - bounds.gain, 1 + bounds.gain, scenario.nu)
        if bounds.gain
        else np.ones(scenario.nu),
        noise=stream(bounds.noise + bounds.estimate),
        parameters=_true_parameters(scenario, x0, rng) if bounds.parameters else None,
        gust=draw_gust(rng, scenario.nx) if np.any(bounds.gust) else None,
        lateness=stream(bounds.jitter),
    )


def _true_parameters(scenario: Scenario, x0: Array, rng: np.random.Generator) -> Array:
    low, high = np.array(list(scenario.uncertainty.parameters.values())).T
    for _ in range(_START_TRIES):
        values = np.asarray(rng.uniform(low, high))
        if (scenario.model.varied_margins(x0, scenario.v0, values) > 0).all():
            return values
    raise ValueError(f"the start {x0.tolist()} of {scenario.name} is unsafe for nearly all of its parameters")


def true_margins(scenario: Scenario, draw: Draw, x: Array, v: Array) -> Array:
    """The margins under the episode's own parameters, for each row of `x` and `v`."""
    if draw.parameters is None:
        return scenario.model.margins.at_each(x, v)
    return scenario.model.varied_margins.at_each(x, v, draw.parameters)


def sensor_noise(scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
    """The errors of the next `count` observations in the `noise` suite."""
    return scenario.stress.noise_std * _clipped_normal(rng, count, scenario.nx)


def reading_errors(scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
    """The errors of the sensors' next readings, in standard deviations. The first is of the whole state."""
    return _clipped_normal(rng, count, max(scenario.nx, scenario.sensing.sensors.measure.size))


def _clipped_normal(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal(shape).clip(-NOISE_CLIP, NOISE_CLIP)


def lateness(scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
    """The periods by which each of the next `count` inputs is late: infinite if it is lost."""
    late, rounding, loss = rng.random((count, 3)).T
    # At less than full strength, rounding at random keeps the mean in proportion.
    periods = np.floor(strength(scenario.suite, "jitter") * np.floor(late * (MOST_LATE + 1)) + rounding)
    return np.where(loss < scenario.uncertainty.loss, np.inf, periods)[:, None]


def random_start(scenario: Scenario, rng: np.random.Generator) -> Array:
    """A safe start from the scenario's sampler or box; by default, one near the published start."""
    sampler = scenario.stress.random_start
    if sampler is None:
        return _default_start(scenario, rng)
    for _ in range(_START_TRIES):
        if callable(sampler):
            x = checks.vector("the result of random_start", sampler(rng), scenario.nx)
        else:
            x = rng.uniform(*sampler)
        if (_margins(scenario, x) > 0).all():
            return x
    raise ValueError(f"random_start of {scenario.name} gave no safe start in {_START_TRIES:,} tries")


def _default_start(scenario: Scenario, rng: np.random.Generator) -> Array:
    """Near the first start, with half of its margins, and not doomed. If few are, it looks nearer."""
    least, escape = _KEPT_MARGIN * _margins(scenario, scenario.x0), escape_of(scenario)
    middle = (scenario.u_min + scenario.u_max) / 2
    for tries in range(_START_TRIES):
        spread = START_SPREAD / 2 ** (tries // _TRIES_PER_SPREAD)
        x = scenario.x0 + spread * scenario.scales.state * rng.uniform(-1, 1, scenario.nx)
        if (
            (_margins(scenario, x) > least).all()
            and np.isfinite(scenario.model.dynamics(x, middle, scenario.v0)).all()
            and np.isfinite(scenario.model.output(x)).all()
            and escape.possible(x)
        ):
            return x
    return scenario.x0.copy()


def _margins(scenario: Scenario, x: Array) -> Array:
    return np.concatenate([scenario.model.margins(x, scenario.v0), scenario.model.workspace(x)])


def escape_of(scenario: Scenario) -> Escape:
    """The test for doomed starts. It uses the scenario's own period, so every suite has the same starts."""
    return scenario.derived("escape", _escape)


def _escape(scenario: Scenario) -> Escape:
    path = scenario.reference_path
    return Escape(
        Probe(scenario.model, scenario.x0, path, (scenario.u_min, scenario.u_max)),
        scenario.scales.state,
        path,
        timing=(float(scenario.keywords["dt"]), scenario.duration),
        rates=(scenario.idle_input(scenario.x0), scenario.du_max),
    )
