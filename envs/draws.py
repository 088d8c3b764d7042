"""The random draws that make up an episode."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from envs.definition.escape import Escape
from envs.definition.invariants import Invariants
from envs.definition.probe import Probe
from envs.definition.starts import unkept_input_constraint
from envs.physics.truths import BlackBox
from envs.scenario import Scenario
from envs.utils import checks
from envs.utils.digests import digest_of
from envs.utils.types import Array

# A purpose's position is part of its seed, so this order never changes.
PURPOSES = ("evaluation", "tuning", "validation")
MAX_SEED = 2**63 - 1
MAX_EPISODE = 2**32 - 1

START_SPREAD = 0.1  # of each state's size
_KEPT_MARGIN = 0.5
TRIES, _TRIES_PER_SPREAD = 10_000, 200


@dataclass(frozen=True)
class Draw:
    """Everything that is random in one episode."""

    x0: Array
    v0: Array
    hidden: dict[str, Any] = field(default_factory=dict)  # what the stresses drew: arrays and generators

    @property
    def label(self) -> str:
        """The same for episodes that differ in nothing but their seed."""
        return "dr" + digest_of(repr(list(map(_plain, [self.x0, self.v0, *self.hidden.values()]))), 16)


def _plain(value: Any) -> Any:
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    return None if value is None else value.tolist()


def numbered_draw(
    scenario: Scenario, seed: int, episode: int, purpose: str = "evaluation", name: str | None = None
) -> Draw:
    """Episode number `episode` under `seed` and `name`, by default the scenario's.

    Only evaluation begins with the published starts.
    """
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
    key = (
        PURPOSES.index(purpose),
        zlib.crc32((scenario.name if name is None else name).encode()),
        int(episode),
    )
    rng = np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=key))
    return _with_disturbances(
        scenario, scenario.starts[episode] if published else random_start(scenario, rng), rng
    )


def training_draw(scenario: Scenario, rng: np.random.Generator) -> Draw:
    """What a plain `reset` gives."""
    x0 = scenario.x0 if scenario.suite == "paper" else random_start(scenario, rng)
    return _with_disturbances(scenario, x0, rng)


def restarted(scenario: Scenario, draw: Draw, x0: Array, v0: Array) -> Draw:
    """`draw` from a start that the caller gives. Parameters under which that is unsafe are drawn again."""
    draw, rng = replace(draw, x0=x0, v0=v0), np.random.default_rng(zlib.crc32(draw.label.encode()))
    if draw.hidden["parameters"] is None:
        return draw
    for _ in range(_TRIES_PER_SPREAD):
        if (true_margins(scenario, draw, x0, v0) > 0).all():
            return draw
        parameters = _with_disturbances(scenario, x0, rng).hidden["parameters"]
        draw = replace(draw, hidden=draw.hidden | {"parameters": parameters})
    raise ValueError(f"x0 = {checks.brief(x0.tolist())} is unsafe under all parameters that were drawn")


def _with_disturbances(scenario: Scenario, x0: Array, rng: np.random.Generator) -> Draw:
    """The stresses draw one after another from one generator, and so independently."""
    samplers = {
        name: each for stress in scenario.stresses for name, each in stress.draws(scenario, x0).items()
    }
    if isinstance(scenario.truth, BlackBox) and scenario.truth.seeded:
        samplers["plant"] = generator
    # Stored rows and cases depend on these being there, and on their being drawn in this order.
    hidden = {"gain": np.ones(scenario.nu), **dict.fromkeys(("noise", "parameters", "gust", "lateness"))}
    drawn = {name: samplers[name](rng) for name in hidden | samplers if name in samplers}
    return Draw(x0, scenario.v0, hidden | drawn)


def generator(rng: np.random.Generator) -> np.random.Generator:
    """For what is drawn during the episode."""
    return np.random.default_rng(rng.integers(MAX_SEED))


def true_margins(scenario: Scenario, draw: Draw, x: Array, v: Array) -> Array:
    """The margins under the episode's own parameters, for each row of `x` and `v`."""
    if (parameters := draw.hidden.get("parameters")) is None:
        return scenario.model.margins.at_each(x, v)
    return scenario.model.varied_margins.at_each(x, v, parameters)


def random_start(scenario: Scenario, rng: np.random.Generator) -> Array:
    """A safe start from the scenario's sampler or box; by default, one near the published start."""
    sampler = scenario.stress.random_start
    if sampler is None:
        return _default_start(scenario, rng)
    for _ in range(TRIES):
        if callable(sampler):
            x = checks.vector("the result of random_start", sampler(rng), scenario.nx)
        else:
            x = rng.uniform(*sampler)
        if (_margins(scenario, x) > 0).all() and _has_input(scenario, x):
            return x
    raise ValueError(f"random_start of {scenario.name} gave no safe start in {TRIES:,} tries")


def _default_start(scenario: Scenario, rng: np.random.Generator) -> Array:
    """Near the first start, with half of its margins, and not doomed. If few are, it looks nearer."""
    least, escape = _KEPT_MARGIN * _margins(scenario, scenario.x0), escape_of(scenario)
    middle = (scenario.u_min + scenario.u_max) / 2
    invariants = scenario.derived("invariants", _invariants)

    def fits(x: Array) -> bool:
        return bool(
            (_margins(scenario, x) > least).all()
            and np.isfinite(scenario.model.dynamics(x, middle, scenario.v0)).all()
            and np.isfinite(scenario.model.output(x, scenario.v0)).all()
            and escape.possible(x)
            and _has_input(scenario, x)
        )

    for tries in range(TRIES):
        spread = START_SPREAD / 2 ** (tries // _TRIES_PER_SPREAD)
        x = scenario.x0 + spread * scenario.scales.state * rng.uniform(-1, 1, scenario.nx)
        if (
            fits(x)
            and (sound := invariants.restore(x)) is not None
            and (np.array_equal(sound, x) or fits(sound))
        ):
            return sound
    # Too many amounts may start at zero for any draw to have a root of each.
    sound = invariants.restore(
        scenario.x0 + START_SPREAD * scenario.scales.state * rng.uniform(-1, 1, scenario.nx)
    )
    if sound is not None and fits(sound):
        return sound
    return scenario.x0.copy()


def _invariants(scenario: Scenario) -> Invariants:
    return Invariants(_probe(scenario), scenario.scales.state, scenario.state_labels)


def _probe(scenario: Scenario) -> Probe:
    return Probe(scenario.model, scenario.x0, scenario.reference_path, (scenario.u_min, scenario.u_max))


def _has_input(scenario: Scenario, x: Array) -> bool:
    return not unkept_input_constraint(scenario.model, x, scenario.v0, (scenario.u_min, scenario.u_max))


def _margins(scenario: Scenario, x: Array) -> Array:
    return np.concatenate([scenario.model.margins(x, scenario.v0), scenario.model.workspace(x)])


def escape_of(scenario: Scenario) -> Escape:
    """The test for doomed starts. It uses the scenario's own period, so every suite has the same starts."""
    return scenario.derived("escape", _escape)


def _escape(scenario: Scenario) -> Escape:
    return Escape(
        _probe(scenario),
        scenario.scales.state,
        scenario.reference_path,
        timing=(float(scenario.keywords["dt"]), scenario.duration),
        rates=(scenario.idle_input(scenario.x0), scenario.du_max),
    )
