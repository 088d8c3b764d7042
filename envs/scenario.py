"""A safe tracking problem: a plant, a reference, constraints and a score."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from envs.definition.actuator import idle_equation
from envs.definition.boxes import workspace_margins
from envs.definition.scales import derive_scales, reference_path
from envs.definition.score import derive_score
from envs.definition.stress import derive_stress
from envs.model import Model
from envs.utils import checks
from envs.utils.types import Array

MAX_STEPS = 1_000_000
MAX_DURATION = 100_000.0
MAX_SIZE = 256
STATE_LIMIT = 1e6


@dataclass(frozen=True)
class Uncertainty:
    """What a controller may know of the disturbances in force: their bounds, never the draws."""

    delay: int = 0  # periods until an input arrives
    noise: float | Array = 0.0  # the largest error in an observed state: one number, or one per state
    gain: float = 0.0  # each input is scaled by a factor within 1 ± gain


class Scenario:
    """Make `output(x)` follow `reference_output(v)` while every constraint stays positive.

    The functions are called once, on CasADi symbols. docs/own-scenario.md describes each keyword.
    Treat a scenario as read-only, and use `replace` to get a variant.
    """

    def __init__(
        self,
        *,
        name: str,
        dynamics: Callable[..., Any],
        output: Callable[..., Any],
        reference_dynamics: Callable[..., Any],
        reference_output: Callable[..., Any],
        constraints: Mapping[str, Callable[..., Any]],
        x0: ArrayLike,
        v0: ArrayLike,
        u_min: ArrayLike,
        u_max: ArrayLike,
        duration: float,
        dt: float = 0.01,
        Q: ArrayLike | Callable[..., Any] | None = None,
        R: ArrayLike | None = None,
        tolerance: float | None = None,
        random_start: Callable[[np.random.Generator], ArrayLike] | tuple[ArrayLike, ArrayLike] | None = None,
        workspace: Callable[..., Any] | tuple[ArrayLike, ArrayLike] | None = None,
        noise_std: ArrayLike | None = None,
        gain_error: float = 0.2,
        idle_input: Callable[..., Any] | None = None,
    ) -> None:
        self.keywords = {key: value for key, value in locals().items() if key != "self"}
        if not isinstance(name, str) or not re.fullmatch(r"\w([\w .-]{0,62}\w)?", name):
            raise ValueError(f"name must be 1 to 64 letters, digits, spaces, '-', '_' or '.', not {name!r}")
        if not isinstance(constraints, Mapping):
            raise TypeError(
                "constraints must be a dict of name: function, such as {'wall': lambda x: 1 - x[0]}"
            )
        self.name = name
        self.suite = "paper"
        self.uncertainty = Uncertainty()
        self.constraint_names = tuple(map(str, constraints))
        self._set_timing(duration, dt)
        self._set_vectors(x0, v0, u_min, u_max)
        self.model = Model(
            (self.nx, self.nv, self.nu),
            dynamics=dynamics,
            output=output,
            reference_dynamics=reference_dynamics,
            reference_output=reference_output,
            constraints=constraints,
            workspace=workspace_margins(workspace, self.nx),
        )
        self.ny = self.model.error.size
        for start in self.starts:
            self.check_start(start)
        self.reference_path = reference_path(self.model, self.v0, self.duration)
        limits = (self.u_min, self.u_max)
        self.scales = derive_scales(self.model, self.starts, self.reference_path, limits, self.duration)
        self.score = derive_score(self.scales, self.model.error(self.x0, self.v0), Q, R, tolerance)
        self.stress = derive_stress(self.scales, limits, random_start, noise_std, gain_error)
        self.R, self.tolerance = self.score.R, self.score.tolerance
        self.idle_input = idle_equation(idle_input, self.nx, limits)

    def _set_timing(self, duration: float, dt: float) -> None:
        self.duration, self.dt = checks.positive("duration", duration), checks.positive("dt", dt)
        if self.duration > MAX_DURATION or not 0.5 < self.duration / self.dt <= MAX_STEPS:
            raise ValueError(
                f"duration {duration:g} s at dt {dt:g} s is {self.duration / self.dt:.3g} steps; an episode "
                f"may have 1 to {MAX_STEPS:,} steps and last at most {MAX_DURATION:,.0f} s"
            )

    def _set_vectors(self, x0: ArrayLike, v0: ArrayLike, u_min: ArrayLike, u_max: ArrayLike) -> None:
        self.starts = np.atleast_2d(checks.array("x0", x0))
        if self.starts.ndim != 2:
            raise ValueError(f"x0 must be one start or a list of starts, but has shape {self.starts.shape}")
        self.v0, self.u_min = checks.vector("v0", v0), checks.vector("u_min", u_min)
        self.u_max = checks.vector("u_max", u_max, len(self.u_min))
        if (self.u_min >= self.u_max).any():
            raise ValueError(f"u_min {self.u_min} must be below u_max {self.u_max} in every entry")
        self.nx = checks.integer("the length of x0", self.starts.shape[1], 1, MAX_SIZE)
        self.nv = checks.integer("the length of v0", len(self.v0), 1, MAX_SIZE)
        self.nu = checks.integer("the length of u_min", len(self.u_min), 1, MAX_SIZE)
        # Built-in scenarios are shared, so a stray write would change every later episode.
        for values in (self.starts, self.v0, self.u_min, self.u_max):
            values.flags.writeable = False
        self.x0: Array = self.starts[0]
        self.state_limit = np.maximum(STATE_LIMIT, 1e3 * np.abs(self.starts).max(axis=0))

    @property
    def steps(self) -> int:
        return max(1, round(self.duration / self.dt))

    def Q(self, e: Any) -> Any:
        """The error weight at `e`, as a NumPy matrix, or as an expression when `e` is symbolic."""
        weight = self.score.Q(e)
        return weight.full() if isinstance(weight, ca.DM) else weight

    def split(self, obs: Any) -> tuple[Any, Any]:
        """`(x, v)` of an observation, or of each row of a stack of them."""
        if isinstance(obs, ca.SX | ca.MX):
            return obs[: self.nx], obs[self.nx :]
        values = np.asarray(obs, dtype=np.float64)
        if values.shape[-1:] != (self.nx + self.nv,):
            raise ValueError(
                f"an observation has {self.nx + self.nv} entries, but this has shape {values.shape}"
            )
        return values[..., : self.nx], values[..., self.nx :]

    def replace(self, **keywords: Any) -> Scenario:
        """A new scenario with some keywords changed, such as `replace(name="short", duration=1.0)`."""
        return Scenario(**{**self.keywords, **keywords})

    def check_start(self, x0: ArrayLike) -> Array:
        """`x0` as an array, or a ValueError that says why no episode can start there."""
        x = checks.vector("x0", x0, self.nx)
        if not (self.model.workspace(x) > 0).all() or (np.abs(x) >= self.state_limit).any():
            raise ValueError(f"x0 = {x.tolist()} is outside the workspace")
        for name, margin in zip(self.constraint_names, self.model.margins(x), strict=True):
            if not margin > 0:
                raise ValueError(
                    f"x0 = {x.tolist()} is unsafe: constraint {name!r} is {margin:.4g}, not positive"
                )
        if not np.isfinite(self.model.dynamics(x, (self.u_min + self.u_max) / 2)).all():
            raise ValueError(f"dynamics is not finite at x0 = {x.tolist()}")
        if not np.isfinite(self.model.output(x)).all():
            raise ValueError(f"output is not finite at x0 = {x.tolist()}")
        return x

    def __copy__(self) -> Scenario:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Scenario:
        # Gymnasium deep-copies an id's keywords. Sharing the model lets the copies share compiled code.
        return copy.copy(self)

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}, suite={self.suite!r}, nx={self.nx}, nv={self.nv}, nu={self.nu})"
