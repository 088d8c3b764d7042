"""The scales of an RL policy's features and actions, which are saved with it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from envs import suites
from envs.rl.loop import Loop
from envs.rl.track import targets, track
from envs.scenario import Scenario
from envs.symbolic.graphs import mentions
from envs.utils import checks
from envs.utils.types import Array

# Format 2 adds `Extras`, and 3 the `Loop`. A scaling is written in the lowest format that holds it.
FORMAT = 3
#: The attribute of an RL observation space that holds its scaling. RL libraries save spaces with models.
SPACE_ATTRIBUTE = "safetrack_scaling"

_SAMPLED_STARTS = 256
_PROBES = 8
_TIMED_PROBES = 128  # a schedule may differ from another for a moment only
_CORRECTIONS_PER_EPISODE = 20  # a typical error, removed this often, gives a typical rate
_PREVIEWS = (0.25, 1.0)  # in the time of one such correction
_NEEDS_THE_STATE = "needs the state for its features, and sensors[filter=false] gives none: use sensors"


@dataclasses.dataclass(frozen=True)
class Extras:
    """The features that only some scenarios have."""

    #: How far ahead the policy sees a reference or an output that is a function of time.
    previews: tuple[float, ...] = ()
    angles: tuple[int, ...] = ()
    last_input: bool = False

    @classmethod
    def of(cls, scenario: Scenario) -> Extras:
        model, v = scenario.model, ca.SX.sym("v", scenario.nv)
        scheduled = model.clock is not None and mentions(model.reference_output(v), v[model.clock])
        correction = scenario.duration / _CORRECTIONS_PER_EPISODE
        previews = tuple(share * correction for share in _PREVIEWS if scheduled or model.timed_output)
        return cls(previews, model.angles, scenario.rate_limited)


@dataclasses.dataclass(frozen=True)
class Scaling:
    """The numbers that turn `[x, v]` into features and actions into `u`, and the scenario they belong to."""

    scenario: str
    state_centre: Array
    state_scale: Array
    reference_centre: Array
    reference_scale: Array
    error_scale: Array
    rate_scale: Array
    idle_input: Array
    u_min: Array
    u_max: Array
    # The equations' values at a few points tell scenarios apart, whatever CasADi's version.
    probe_points: Array
    probe_values: Array
    extras: Extras = Extras()
    loop: Loop = dataclasses.field(default_factory=Loop)

    @classmethod
    def of(cls, scenario: Scenario, loop: Loop | None = None) -> Scaling:
        if not scenario.observes_state:
            raise ValueError(f"an RL policy {_NEEDS_THE_STATE}")
        model, rough, path = scenario.model, scenario.scales, scenario.reference_path
        rng = np.random.default_rng(0)
        starts = np.array([suites.random_start(scenario, rng) for _ in range(_SAMPLED_STARTS)])
        states, probes = starts, _PROBES
        if model.clock is not None:
            states, probes = np.vstack([starts, scenario.split(track(scenario))[0]]), _TIMED_PROBES
        error_scale = _error_scale(scenario, starts)
        inputs = rng.uniform(scenario.u_min, scenario.u_max, (probes, scenario.nu))
        points = np.hstack([starts[:probes], path[rng.integers(len(path), size=probes)], inputs])
        return cls(
            scenario=scenario.name,
            state_centre=(states.min(axis=0) + states.max(axis=0)) / 2,
            state_scale=np.maximum(np.ptp(states, axis=0) / 2, rough.state / 4),
            reference_centre=(path.min(axis=0) + path.max(axis=0)) / 2,
            reference_scale=np.maximum(np.ptp(path, axis=0) / 2, rough.reference / 4),
            error_scale=error_scale,
            rate_scale=error_scale * _CORRECTIONS_PER_EPISODE / scenario.duration,
            idle_input=scenario.idle_input(scenario.x0),
            u_min=scenario.u_min,
            u_max=scenario.u_max,
            probe_points=points,
            probe_values=_probe(scenario, points),
            extras=Extras.of(scenario),
            loop=loop or Loop(),
        )

    def to_json(self) -> dict[str, Any]:
        version = FORMAT if self.loop != Loop() else 2 if self.extras != Extras() else 1
        *plain, extras, loop = dataclasses.asdict(self).items()
        stored = {name: np.asarray(value).tolist() for name, value in plain}
        return {"format": version} | stored | dict([extras, loop][: version - 1])

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Scaling:
        if stored["format"] not in (1, 2, FORMAT):
            raise ValueError(f"its scaling has format {stored['format']!r}, which needs a newer SafeTrack")
        names = [field.name for field in dataclasses.fields(cls)][1:-2]
        arrays: dict[str, Any] = {name: checks.array(name, stored[name]) for name in names}
        if stored["format"] >= 3:
            arrays["loop"] = Loop.from_json(stored["loop"])
        if stored["format"] >= 2:
            extras, last_output = stored["extras"], len(arrays["error_scale"]) - 1
            arrays["extras"] = Extras(
                tuple(checks.vector("previews", extras["previews"]).tolist()),
                tuple(checks.integer("an angle", index, 0, last_output) for index in extras["angles"]),
                bool(extras["last_input"]),
            )
        return cls(str(stored["scenario"]), **arrays)

    def mismatch(self, scenario: Scenario) -> str | None:
        """Why a policy with this scaling is not one for `scenario`. Starts, limits and suite may differ."""
        sizes = (len(self.state_scale), len(self.reference_scale), len(self.u_min))
        if sizes == (scenario.nx, scenario.nv, scenario.nu):
            values = _probe(scenario, self.probe_points)
            if values.shape == self.probe_values.shape:
                slack = 1e-9 * np.abs(values).max(axis=0)
                if (np.abs(values - self.probe_values) <= slack).all():
                    return None
        if scenario.name == self.scenario:
            return f"was trained on a scenario named {self.scenario} that had other equations"
        return f"was trained on {self.scenario}, not on {scenario.name}"

    def to_input(self, action: Any) -> Array:
        """`u` for an action: −1 is the lower limit and 1 the upper.

        With a base it is the correction, of up to half the range either way.
        """
        if self.loop.base is not None:
            return (self.u_max - self.u_min) / 2 * np.asarray(action, dtype=np.float64)
        return self.u_min + (self.u_max - self.u_min) * (np.asarray(action, dtype=np.float64) + 1) / 2

    def to_action(self, u: Array) -> Array:
        return 2 * (u - self.u_min) / (self.u_max - self.u_min) - 1

    @property
    def idle_action(self) -> Array:
        return self.to_action(self.idle_input) if self.loop.base is None else np.zeros_like(self.u_min)


def _error_scale(scenario: Scenario, starts: Array) -> Array:
    model, rough = scenario.model, scenario.scales.output
    if model.clock is None and not model.angles:
        outputs = np.vstack([model.output.at_each(starts), targets(scenario)])
        return np.maximum(np.ptp(outputs, axis=0) / 2, rough / 4)
    # A lap may be far longer than any error on it, and two angles nearer than their values. What counts is
    # the first error, and how far the reference moves or jumps during one correction.
    values = targets(scenario)
    if model.timed_output:
        values = values - model.output.at_each(scenario.x0, scenario.reference_path)
    lag = len(values) // _CORRECTIONS_PER_EPISODE
    errors = np.vstack([model.error.at_each(starts, scenario.v0), values[lag:] - values[:-lag]])
    return np.maximum(np.abs(errors).max(axis=0) / 2, rough / _CORRECTIONS_PER_EPISODE)


def _probe(scenario: Scenario, points: Array) -> Array:
    model = scenario.model
    x, v, u = np.split(points, [scenario.nx, scenario.nx + scenario.nv], axis=1)
    values = [model.dynamics.at_each(x, u, v), model.reference.at_each(v), model.error.at_each(x, v)]
    if model.margins.size:
        values.append(model.margins.at_each(x, v))
    return np.nan_to_num(np.hstack(values))
