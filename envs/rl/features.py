"""What an RL policy sees.

Saved policies depend on `features`. Any change to it needs a new `scaling.FORMAT`, and the old must stay.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from envs.copying import Copyable
from envs.rl.scaling import SPACE_ATTRIBUTE, Scaling
from envs.scenario import Scenario
from envs.symbolic.native import Compiled
from envs.utils.types import Array, Expression

_FEATURE_LIMIT = 10.0
_FINE = 0.1  # of a scale


def features(scenario: Scenario, scaling: Scaling, obs: Expression, last_input: Expression) -> Expression:
    """asinh is linear within a scale and logarithmic beyond it, so a rough scale does little harm."""
    model = scenario.model
    x, v = scenario.split(obs)
    drift = ca.vertcat(model.dynamics(x, scaling.idle_input, v), model.reference(v))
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
    for s in model.margins(x, v).nonzeros():
        # Dividing by the slope gives a distance in state scales, however the constraint is written.
        s = ca.SX(s)
        slope = ca.sqrt(ca.sumsqr(ca.gradient(s, x) * scaling.state_scale) + (_FINE * s) ** 2 + 1e-300)
        distance = s / slope
        nearness = 1 - ca.tanh(distance / (4 * _FINE))
        approach = ca.asinh(ca.jtimes(s, obs, drift) / (slope * pace))
        parts += [nearness, 1 - ca.tanh(distance / (_FINE / 2)), nearness * approach]
    for ahead in scaling.extras.previews:
        later = ca.vertcat(v[:-1, 0], v[-1] + ahead)  # the clock comes last
        parts.append(ca.asinh(model.error(x, later) / scaling.error_scale))
    for angle in (model.output(x, v)[index] for index in scaling.extras.angles):
        parts += [ca.cos(angle), ca.sin(angle)]
    if scaling.extras.last_input:
        parts.append(scaling.to_action(last_input))
    # fmin and fmax also replace a NaN, as from a slope that is undefined at one point.
    return ca.fmin(ca.fmax(ca.vertcat(*parts), -_FEATURE_LIMIT), _FEATURE_LIMIT)


class Encoder(Copyable):
    """The features of one observation, or of a stack of `count`.

    Under rate limits they include the last input, which is not observed. It is worked out from `begin` and
    `command`, in training as in scoring, so a policy never knows more in one than in the other.
    """

    def __init__(self, scenario: Scenario, scaling: Scaling, count: int | None = None) -> None:
        self.scaling, self._scenario = scaling, scenario
        obs, last_input = ca.SX.sym("obs", scenario.nx + scenario.nv), ca.SX.sym("last_input", scenario.nu)
        seen = features(scenario, scaling, obs, last_input)
        compiled = Compiled({"obs": obs, "last_input": last_input}, {"features": seen})
        records = compiled.record if count is None else np.zeros((count, len(compiled.record)))
        self._run = compiled.kernel.bind(records)
        self._obs, self._last_input, self._features = (records[..., at] for at in compiled.slices.values())
        self._remembers = scaling.extras.last_input
        self.size: int = self._features.shape[-1]
        #: How many of the features, from the first, follow from the observation alone.
        self.observed = self.size - scenario.nu * self._remembers

    def begin(self, obs: Array, rows: Any = ...) -> None:
        """Episodes begin at `obs`, in all rows of a stack or in the given ones."""
        if self._remembers:
            x = self._scenario.split(obs[rows])[0]
            self._last_input[rows] = self._scenario.idle_input.at_each(x).reshape(*x.shape[:-1], -1)

    def command(self, u: Array) -> None:
        """`u` has been sent to the actuator."""
        if self._remembers:
            self._last_input[...] = self._scenario.limit_input(u, self._last_input)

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
