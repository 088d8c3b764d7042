"""What an RL policy sees, and what its actions mean.

Saved policies depend on `_features`. Any change to it needs a new `FORMAT`, and the old one must stay.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from envs import suites
from envs.scenario import Scenario
from envs.symbolic.native import Compiled
from envs.utils import checks
from envs.utils.types import Array, Expression

FORMAT = 1
#: The attribute of an RL observation space that holds its scaling. RL libraries save spaces with models.
SPACE_ATTRIBUTE = "safetrack_scaling"

_FEATURE_LIMIT = 10.0
_FINE = 0.1  # of a scale
_SAMPLED_STARTS = 256
_PROBES = 8
_CORRECTIONS_PER_EPISODE = 20  # a typical error, removed this often, gives a typical rate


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

    @classmethod
    def of(cls, scenario: Scenario) -> Scaling:
        model, rough, path = scenario.model, scenario.scales, scenario.reference_path
        rng = np.random.default_rng(0)
        starts = np.array([suites.random_start(scenario, rng) for _ in range(_SAMPLED_STARTS)])
        outputs = (
            ca.horzcat(model.output.function(starts.T), model.reference_output.function(path.T)).full().T
        )
        error_scale = np.maximum(np.ptp(outputs, axis=0) / 2, rough.output / 4)
        inputs = rng.uniform(scenario.u_min, scenario.u_max, (_PROBES, scenario.nu))
        points = np.hstack([starts[:_PROBES], path[rng.integers(len(path), size=_PROBES)], inputs])
        return cls(
            scenario=scenario.name,
            state_centre=(starts.min(axis=0) + starts.max(axis=0)) / 2,
            state_scale=np.maximum(np.ptp(starts, axis=0) / 2, rough.state / 4),
            reference_centre=(path.min(axis=0) + path.max(axis=0)) / 2,
            reference_scale=np.maximum(np.ptp(path, axis=0) / 2, rough.reference / 4),
            error_scale=error_scale,
            rate_scale=error_scale * _CORRECTIONS_PER_EPISODE / scenario.duration,
            idle_input=scenario.idle_input(scenario.x0),
            u_min=scenario.u_min,
            u_max=scenario.u_max,
            probe_points=points,
            probe_values=_probe(scenario, points),
        )

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT} | {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Scaling:
        if stored["format"] != FORMAT:
            raise ValueError(f"its scaling has format {stored['format']!r}, which needs a newer SafeTrack")
        names = [field.name for field in dataclasses.fields(cls)][1:]
        return cls(str(stored["scenario"]), *(checks.array(name, stored[name]) for name in names))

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
        """`u` for an action: −1 is the lower limit and 1 the upper."""
        return self.u_min + (self.u_max - self.u_min) * (np.asarray(action, dtype=np.float64) + 1) / 2

    def to_action(self, u: Array) -> Array:
        return 2 * (u - self.u_min) / (self.u_max - self.u_min) - 1


def _probe(scenario: Scenario, points: Array) -> Array:
    model = scenario.model
    x, v, u = np.split(points.T, [scenario.nx, scenario.nx + scenario.nv])
    values = [model.dynamics.function(x, u), model.reference.function(v), model.error.function(x, v)]
    if model.margins.size:
        values.append(model.margins.function(x))
    return np.nan_to_num(np.vstack([value.full() for value in values]).T)


def _features(scenario: Scenario, scaling: Scaling, obs: Expression) -> Expression:
    """asinh is linear within a scale and logarithmic beyond it, so a rough scale does little harm."""
    model = scenario.model
    x, v = scenario.split(obs)
    drift = ca.vertcat(model.dynamics(x, scaling.idle_input), model.reference(v))
    e = model.error(x, v)
    error = e / scaling.error_scale
    error_rate = ca.jtimes(e, obs, drift) / scaling.rate_scale
    parts = [
        ca.asinh((x - scaling.state_centre) / scaling.state_scale),
        ca.asinh((v - scaling.reference_centre) / scaling.reference_scale),
        ca.asinh(error),
        ca.tanh(error / _FINE),
        ca.asinh(error_rate),
        ca.tanh(error_rate / (2 * _FINE)),
    ]
    pace = float(scaling.rate_scale[0] / scaling.error_scale[0])
    for s in model.margins(x).nonzeros():
        # Dividing by the slope gives a distance in state scales, however the constraint is written.
        s = ca.SX(s)
        slope = ca.sqrt(ca.sumsqr(ca.gradient(s, x) * scaling.state_scale) + (_FINE * s) ** 2 + 1e-300)
        distance = s / slope
        nearness = 1 - ca.tanh(distance / (4 * _FINE))
        approach = ca.asinh(ca.jtimes(s, obs, drift) / (slope * pace))
        parts += [nearness, 1 - ca.tanh(distance / (_FINE / 2)), nearness * approach]
    # fmin and fmax also replace a NaN, as from a slope that is undefined at one point.
    return ca.fmin(ca.fmax(ca.vertcat(*parts), -_FEATURE_LIMIT), _FEATURE_LIMIT)


class Encoder:
    """The features of one observation, or of a stack of `count`."""

    def __init__(self, scenario: Scenario, scaling: Scaling, count: int | None = None) -> None:
        self.scaling = scaling
        self._arguments = (scenario, scaling, count)
        obs = ca.SX.sym("obs", scenario.nx + scenario.nv)
        compiled = Compiled({"obs": obs}, {"features": _features(scenario, scaling, obs)})
        records = compiled.record if count is None else np.zeros((count, len(compiled.record)))
        self._run = compiled.kernel.bind(records)
        self._obs, self._features = (records[..., compiled.slices[name]] for name in ("obs", "features"))
        self.size: int = self._features.shape[-1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Encoder, self._arguments

    def __call__(self, obs: Array) -> NDArray[np.float32]:
        self._obs[...] = obs
        self._run()
        return self._features.astype(np.float32)

    def invert(self, features: Any) -> Array:
        """The observations that have these features."""
        scaling = self.scaling
        centre = np.concatenate([scaling.state_centre, scaling.reference_centre])
        scale = np.concatenate([scaling.state_scale, scaling.reference_scale])
        return centre + scale * np.sinh(features[..., : len(centre)].astype(np.float64))

    def spaces(self) -> tuple[spaces.Box, spaces.Box]:
        """The observation space, which carries the scaling, and the action space."""
        observations = spaces.Box(-_FEATURE_LIMIT, _FEATURE_LIMIT, (self.size,), np.float32)
        setattr(observations, SPACE_ATTRIBUTE, self.scaling.to_json())
        return observations, spaces.Box(-1.0, 1.0, self.scaling.u_min.shape, np.float32)
