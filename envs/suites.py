"""The stress suites, and the random draws that make up an episode."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from envs.definition.conditions import NOISE_CLIP
from envs.definition.conditions import SUITES as SUITES
from envs.scenario import Scenario
from envs.utils import checks
from envs.utils.types import Array

# A purpose's position is part of its seed, so this order never changes.
PURPOSES = ("evaluation", "tuning", "validation")
MAX_SEED = 2**63 - 1
MAX_EPISODE = 2**32 - 1

_START_TRIES = 10_000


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
    bound = scenario.uncertainty.gain
    gain = rng.uniform(1 - bound, 1 + bound, scenario.nu) if bound else np.ones(scenario.nu)
    noise = np.random.default_rng(rng.integers(MAX_SEED)) if np.any(scenario.uncertainty.noise) else None
    return Draw(x0, scenario.v0, gain, noise)


def sensor_noise(scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
    """The errors of the next `count` observations."""
    draws = rng.standard_normal((count, scenario.nx))
    return scenario.stress.noise_std * draws.clip(-NOISE_CLIP, NOISE_CLIP)


def random_start(scenario: Scenario, rng: np.random.Generator) -> Array:
    """A safe start from the scenario's sampler or box; by default, one near the published start."""
    sampler, model = scenario.stress.random_start, scenario.model
    for _ in range(_START_TRIES):
        keep = 0.0
        if callable(sampler):
            x = checks.vector("the result of random_start", sampler(rng), scenario.nx)
        elif sampler is not None:
            x = rng.uniform(*sampler)
        else:
            x = scenario.x0 + 0.1 * scenario.scales.state * rng.uniform(-1, 1, scenario.nx)
            keep = 0.5  # of each margin, so that a default start is not doomed
        if all(
            (s(x) > keep * s(scenario.x0)).all()
            for s in (lambda x: model.margins(x, scenario.v0), model.workspace)
        ):
            return x
    raise ValueError(f"random_start of {scenario.name} gave no safe start in {_START_TRIES:,} tries")
