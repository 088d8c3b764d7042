"""What an RL policy sees.

Saved policies depend on `features`. Any change to it needs a new `scaling.FORMAT`, and the old must stay.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from envs.copying import Copyable
from envs.rl.scaling import SPACE_ATTRIBUTE, Scaling
from envs.scenario import Scenario
from envs.symbolic.native import Layout
from envs.utils.types import Array, Expression

_FEATURE_LIMIT = 10.0
_SATURATED = 30.0  # from here on tanh is one
_FINE = 0.1  # of a scale


def features(
    scenario: Scenario,
    scaling: Scaling,
    obs: Expression,
    last_input: Expression,
    asinh: Callable[[Expression], Expression] = ca.asinh,
    tanh: Callable[[Expression], Expression] = ca.tanh,
) -> Expression:
    """asinh is linear within a scale and logarithmic beyond it, so a rough scale does little harm."""
    model = scenario.model
    x, v = scenario.split(obs)
    drift = ca.vertcat(model.dynamics(x, scaling.idle_input, v), model.reference(v))
    e = model.error(x, v)
    error = e / scaling.error_scale
    error_rate = ca.jtimes(e, obs, drift) / scaling.rate_scale
    parts = [
        asinh((x - scaling.state_centre) / scaling.state_scale),
        asinh((v - scaling.reference_centre) / scaling.reference_scale),
        asinh(error),
        tanh(error / _FINE),
        asinh(error_rate),
        tanh(error_rate / (2 * _FINE)),
    ]
    pace = float(scaling.rate_scale[0] / scaling.error_scale[0])
    for s in model.margins(x, v).nonzeros():
        # Dividing by the slope gives a distance in state scales, however the constraint is written.
        s = ca.SX(s)
        slope = ca.sqrt(ca.sumsqr(ca.gradient(s, x) * scaling.state_scale) + (_FINE * s) ** 2 + 1e-300)
        distance = s / slope
        nearness = 1 - tanh(distance / (4 * _FINE))
        approach = asinh(ca.jtimes(s, obs, drift) / (slope * pace))
        parts += [nearness, 1 - tanh(distance / (_FINE / 2)), nearness * approach]
    for ahead in scaling.extras.previews:
        later = ca.vertcat(v[:-1, 0], v[-1] + ahead)  # the clock comes last
        parts.append(asinh(model.error(x, later) / scaling.error_scale))
    for angle in (model.output(x, v)[index] for index in scaling.extras.angles):
        parts += [ca.cos(angle), ca.sin(angle)]
    if scaling.extras.last_input:
        parts.append(scaling.to_action(last_input))
    # fmin and fmax also replace a NaN, as from a slope that is undefined at one point.
    return ca.fmin(ca.fmax(ca.vertcat(*parts), -_FEATURE_LIMIT), _FEATURE_LIMIT)


class _Deferred:
    """Stands for a function while `features` is traced. NumPy applies it to a whole stack much faster."""

    def __init__(self) -> None:
        self.arguments, self.results = ca.SX(0, 1), ca.SX(0, 1)

    def __call__(self, argument: Expression) -> Expression:
        result = ca.SX.sym("result", argument.numel())
        self.arguments = ca.densify(ca.vertcat(self.arguments, argument))
        self.results = ca.vertcat(self.results, result)
        return result


def _tanh(x: Array) -> Array:
    """Near one it rounds as the C library's does and NumPy's does not, which would show in 1 − tanh."""
    return 1 - 2 / (np.exp(2 * np.minimum(x, _SATURATED)) + 1)


class Encoder(Copyable):
    """The features of one observation, or of a stack of `count`.

    Under rate limits they include the last input, which is not observed. It is worked out from `begin` and
    `command`, in training as in scoring, so a policy never knows more in one than in the other.
    """

    def __init__(self, scenario: Scenario, scaling: Scaling, count: int | None = None) -> None:
        self.scaling, self._scenario = scaling, scenario
        obs, last_input = ca.SX.sym("obs", scenario.nx + scenario.nv), ca.SX.sym("last_input", scenario.nu)
        asinh, tanh = _Deferred(), _Deferred()
        seen = ca.densify(
            features(scenario, scaling, obs, last_input, *(() if count is None else (asinh, tanh)))
        )
        given = {"obs": obs, "last_input": last_input}
        inputs = given | {"asinh": asinh.results, "tanh": tanh.results}
        layout = Layout(**{name: value.numel() for name, value in (inputs | {"features": seen}).items()})
        self._at, self._kernel = layout.slices, layout.kernel(inputs, {"features": seen})
        self._records = np.zeros(layout.size if count is None else (count, layout.size))
        self._obs, self._last_input, self._features = (
            self._records[..., self._at[n]] for n in (*given, "features")
        )
        if count is None:
            self._run = self._kernel.bind(self._records)
        else:
            self._arguments = layout.kernel(given, {"asinh": asinh.arguments, "tanh": tanh.arguments})
        self._remembers = scaling.extras.last_input
        self.size: int = self._features.shape[-1]
        #: How many of the features, from the first, follow from the observation alone.
        self.observed = self.size - scenario.nu * self._remembers

    def begin(self, obs: Array, rows: Any = ...) -> None:
        """Episodes begin at `obs`, in all rows of a stack or in the given ones."""
        if self._remembers:
            x = self._scenario.split(obs[rows])[0]
            self._last_input[rows] = self._scenario.idle_input.at_each(x).reshape(*x.shape[:-1], -1)

    def command(self, u: Array, rows: Any = ...) -> None:
        """`u` has been sent to the actuator."""
        if self._remembers:
            self._last_input[rows] = self._scenario.limit_input(u, self._last_input)[rows]

    def __call__(self, obs: Array, rows: Any = ...) -> NDArray[np.float32]:
        self._obs[...] = obs
        if self._records.ndim == 1:
            self._run()
            return self._features.astype(np.float32)
        records = self._records[rows]
        self._arguments.bind(records)()
        for name, function in (("asinh", np.arcsinh), ("tanh", _tanh)):
            records[:, self._at[name]] = function(records[:, self._at[name]].copy())
        self._kernel.bind(records)()
        return records[:, self._at["features"]].astype(np.float32)

    def invert(self, features: Any) -> Array:
        """The observations that have these features."""
        scaling = self.scaling
        centre = np.concatenate([scaling.state_centre, scaling.reference_centre])
        scale = np.concatenate([scaling.state_scale, scaling.reference_scale])
        return centre + scale * np.sinh(features[..., : len(centre)].astype(np.float64))


class Memory(Copyable):
    """An agent's observation: the features at its last `history` decisions, and the actions between them.

    The newest come first. Before an episode, the first features are taken to have held under the idle action.
    """

    def __init__(self, scenario: Scenario, scaling: Scaling, count: int | None = None) -> None:
        self.scaling, self._encode = scaling, Encoder(scenario, scaling, count)
        self._history, self._frame = scaling.loop.history, self._encode.size + scenario.nu
        self.size = self._history * self._frame - scenario.nu
        self._seen = np.zeros(self.size if count is None else (count, self.size), np.float32)
        self._idle = scaling.idle_action

    def first(self, obs: Array, rows: Any = ...) -> NDArray[np.float32]:
        """Episodes begin at `obs`, in all rows of a stack or in the given ones."""
        self._encode.begin(obs, rows)
        now = self._encode(obs, rows)
        idle = np.broadcast_to(self._idle, (*now.shape[:-1], len(self._idle)))
        self._seen[rows] = np.tile(np.concatenate([now, idle], axis=-1), self._history)[..., : self.size]
        return self._seen.copy()

    def command(self, u: Array, rows: Any = ...) -> None:
        """`u` has been sent to the actuator, for one period."""
        self._encode.command(u, rows)

    def next(self, obs: Array, action: Any) -> NDArray[np.float32]:
        """`action` has led to `obs`."""
        seen = self._encode(obs)
        if self._history > 1:
            parts = [seen, np.minimum(np.maximum(action, -1), 1), self._seen[..., : -self._frame]]
            seen = np.concatenate(parts, axis=-1, dtype=np.float32)
        self._seen[...] = seen
        return seen

    def spaces(self) -> tuple[spaces.Box, spaces.Box]:
        """The observation space, which carries the scaling, and the action space."""
        observations = spaces.Box(-_FEATURE_LIMIT, _FEATURE_LIMIT, (self.size,), np.float32)
        setattr(observations, SPACE_ATTRIBUTE, self.scaling.to_json())
        return observations, spaces.Box(-1.0, 1.0, self.scaling.u_min.shape, np.float32)
