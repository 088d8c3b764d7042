"""A safe tracking problem: a plant, a reference, constraints and a score."""

from __future__ import annotations

import copy
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from envs.definition import actuator
from envs.definition.bounds import state_bounds
from envs.definition.conditions import Uncertainty as Uncertainty
from envs.definition.dead_time import dead_time_of
from envs.definition.equations import MAX_SIZE as MAX_SIZE
from envs.definition.equations import check_angles, model_of
from envs.definition.gusts import gust_bound
from envs.definition.identity import definition_of
from envs.definition.labels import labels
from envs.definition.parameters import Parameter, checked_parameters
from envs.definition.scales import derive_scales, reference_path
from envs.definition.score import derive_score
from envs.definition.sensing import Sensing, Setting
from envs.definition.starts import check_start
from envs.definition.stress import derive_stress
from envs.definition.suite import Stress, Suite
from envs.definition.variants import changed_keywords, own_copies, warn_of_drift
from envs.model import trace_output
from envs.physics.truths import BlackBox, Equations, Traced, checked_truth, traced
from envs.references import Schedule
from envs.sheets.units import SECONDS_IN
from envs.symbolic.graphs import may_jump
from envs.utils import checks
from envs.utils.readonly import Parameters, ReadOnly
from envs.utils.types import Array

MAX_STEPS = 1_000_000
MAX_DURATION = 1e18  # in the model's own unit of time: thirty years in nanoseconds
STATE_LIMIT = 1e6
_Result = TypeVar("_Result")


class Scenario(ReadOnly):
    """Make `output(x)` follow the reference while every constraint stays positive.

    The functions are called on CasADi symbols, when the scenario is made. docs/own-scenario.md describes each
    keyword. A scenario is read-only: use `replace` to get a variant. Its attributes are:

    - `nx`, `nv`, `nu`, `ny`, `observation_size`: the lengths of `x`, `v`, `u`, `y` and an observation.
    - `suite`, `dt`, `steps`, `uncertainty`: as the suite puts them in force.
    - `name`, `duration`, `time_unit`, `v0`, `u_min`, `u_max`, `du_max`, `x_min`, `x_max`, `tolerance`, `R`,
      `idle_input(x)`, `gust`, `truth`, `model_error`, `dead_time`: as given, or derived.
    - `starts`, `x0`: the published starts, and the first of them.
    - `parameters[name]`: with `.nominal`, `.low` and `.high`.
    - `constraint_names`, `state_labels`, `input_labels`, `output_labels`: a label has `.name` and `.unit`.
    - `scales.state`, `scales.input`, `scales.output`, `scales.margin`: the typical sizes of docs/defaults.md.
    - `model`: the equations.
    """

    suite: str
    stresses: tuple[Stress, ...]  # those that act
    uncertainty: Uncertainty

    def __init__(
        self,
        *,
        name: str,
        dynamics: Callable[..., Any],
        output: Callable[..., Any],
        reference: ArrayLike | Callable[..., Any] | None = None,
        reference_dynamics: Callable[..., Any] | None = None,
        reference_output: Callable[..., Any] | None = None,
        constraints: Mapping[str, Callable[..., Any]] | None = None,
        x0: ArrayLike,
        v0: ArrayLike | None = None,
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
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        parameters: Mapping[str, float | Parameter] | None = None,
        angles: Sequence[int | str] = (),
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        state_scale: ArrayLike | None = None,
        gust: ArrayLike | None = None,
        measure: Callable[..., Any] | None = None,
        time_unit: str | None = None,
        truth: Any = None,
        model_error: ArrayLike | None = None,
        dead_time: float = 0.0,
    ) -> None:
        self.keywords = own_copies({key: value for key, value in locals().items() if key != "self"})
        if not isinstance(name, str) or not re.fullmatch(r"\w([\w .-]{0,62}\w)?", name):
            raise ValueError(
                f"name must be 1 to 64 letters, digits, spaces, '-', '_' or '.', not {checks.brief(name)}"
            )
        self.name = name
        self.time_unit = checks.choice("time_unit", "s" if time_unit is None else time_unit, SECONDS_IN)
        self._set_timing(duration, dt)
        self._set_vectors(x0, u_min, u_max)
        self.parameters = checked_parameters({} if parameters is None else parameters)
        offered = {"t": ca.SX.sym("t"), "p": Parameters(self._nominal)}
        self.ny = trace_output(output, ca.SX.sym("x", self.nx), offered).numel()
        self.state_labels = labels("states", states, self.nx, "x")
        self.input_labels = labels("inputs", inputs, self.nu, "u")
        self.output_labels = labels("outputs", outputs, self.ny, "y")
        self.x_min, self.x_max = state_bounds(x_min, x_max, self.state_labels)
        self.du_max = actuator.checked_rates(du_max, self.nu)
        self.rate_limited = bool(np.isfinite(self.du_max).any())
        self.model, self.v0 = model_of(self, self._nominal)
        self.constraint_names, self.nv = self.model.constraint_names, len(self.v0)
        self._set_truth(checked_truth(truth))
        self.model_error = (
            0.0 if model_error is None else checks.per_item("model_error", model_error, self.nx)
        )
        self.dead_time = checks.positive("dead_time", dead_time, or_zero=True)
        for start in self.starts:
            self.check_start(start)
        self.reference_path = reference_path(self.model, self.v0, self.duration)
        check_angles(self)
        limits = (self.u_min, self.u_max)
        self.scales = derive_scales(
            self.model, self.starts, self.reference_path, limits, self.duration, state_scale
        )
        self.score = derive_score(self.scales, self.model.error(self.x0, self.v0), Q, R, tolerance)
        self.stress = derive_stress(self.scales, limits, random_start, noise_std, gain_error)
        self.R, self.tolerance = self.score.R, self.score.tolerance
        self.idle_input = actuator.idle_equation(idle_input, self.nx, limits)
        self.gust = gust_bound(gust, self.model, self.x0, self.v0, limits)
        self.sensing = Sensing(measure, self._sensor_setting())
        vars(self.model)["sensing"] = self.sensing
        self._put_in_force(Suite(published=True))
        self._derived: dict[tuple[str, str], Any] = {}  # shared with this scenario's copies
        self.settle(*self.keywords)

    def _set_timing(self, duration: float, dt: float) -> None:
        self.duration, self.dt = checks.positive("duration", duration), checks.positive("dt", dt)
        if self.duration > MAX_DURATION or not 0.5 < self.duration / self.dt <= MAX_STEPS:
            raise ValueError(
                f"duration {duration:g} at dt {dt:g} is {self.duration / self.dt:.3g} steps; an episode "
                f"may have 1 to {MAX_STEPS:,} steps and last at most {MAX_DURATION:g}"
            )

    def _set_vectors(self, x0: ArrayLike, u_min: ArrayLike, u_max: ArrayLike) -> None:
        self.starts = np.atleast_2d(checks.array("x0", x0))
        if self.starts.ndim != 2:
            raise ValueError(f"x0 must be one start or a list of starts, but has shape {self.starts.shape}")
        self.u_min = checks.vector("u_min", u_min)
        self.u_max = checks.vector("u_max", u_max, len(self.u_min))
        if (self.u_min >= self.u_max).any():
            raise ValueError(f"u_min {self.u_min} must be below u_max {self.u_max} in every entry")
        self.nx = checks.integer("the length of x0", self.starts.shape[1], 1, MAX_SIZE)
        self.nu = checks.integer("the length of u_min", len(self.u_min), 1, MAX_SIZE)
        # Built-in scenarios are shared, so a stray write would change every later episode.
        for values in (self.starts, self.u_min, self.u_max):
            values.flags.writeable = False
        self.x0: Array = self.starts[0]
        self.state_limit = np.maximum(STATE_LIMIT, 1e3 * np.abs(self.starts).max(axis=0))

    @property
    def _nominal(self) -> dict[str, float]:
        return {name: parameter.nominal for name, parameter in self.parameters.items()}

    def _set_truth(self, truth: Equations | BlackBox | None) -> None:
        if isinstance(truth, BlackBox):
            truth.check(self.nx, self.nu)
        self.truth: Traced | BlackBox | None = (
            traced(truth, (self.nx, self.nu), self._nominal, self.model.varied)
            if isinstance(truth, Equations)
            else truth
        )

    def _put_in_force(self, suite: Suite) -> None:
        stresses, dt = (*suite.acting(self), *dead_time_of(self)), float(self.keywords["dt"])
        for stress in stresses:
            dt = stress.period(dt)
        vars(self).update(suite=str(suite), stresses=stresses, dt=dt)
        bounds: dict[str, Any] = {"model_error": self.model_error}
        for stress in stresses:
            bounds |= stress.bounds(self, bounds) if stress.told else {}
        vars(self)["uncertainty"] = Uncertainty(**bounds)

    def _sensor_setting(self) -> Setting:
        middle, noise_std = (self.u_min + self.u_max) / 2, np.broadcast_to(self.stress.noise_std, self.nx)
        sizes = self.scales.state
        return Setting(self.model, self.x0, self.v0, middle, sizes, noise_std, self.gust, self.dt, self.steps)

    def derived(self, name: str, derive: Callable[[Scenario], _Result]) -> _Result:
        """`derive(self)`, worked out once for all copies of this scenario in this suite."""
        if (name, self.suite) not in self._derived:
            self._derived[name, self.suite] = derive(self)
        return cast("_Result", self._derived[name, self.suite])

    @property
    def reference_may_jump(self) -> bool:
        reference = self.keywords["reference"]
        return (
            reference.jumps
            if isinstance(reference, Schedule)
            else may_jump(self.model.reference_output.function)
        )

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that were read to make this scenario. It holds their data, and never reads them again."""
        reference = self.keywords["reference"]
        table = (reference.file,) if isinstance(reference, Schedule) and reference.file else ()
        return (*table, *(self.truth.files if isinstance(self.truth, BlackBox) else ()))

    @functools.cached_property
    def definition(self) -> str:
        """A digest of the task: the same on every machine and in every suite, and whatever the names."""
        return definition_of(self)

    @property
    def steps(self) -> int:
        return max(1, round(self.duration / self.dt))

    @property
    def observes_state(self) -> bool:
        """If not, an observation is `[measure(x), v]`."""
        return not any(stress.raw for stress in self.stresses)

    @property
    def observation_size(self) -> int:
        return (self.nx if self.observes_state else self.model.measure.size) + self.nv

    @property
    def period_seconds(self) -> float:
        """How long a controller may think, on a real clock."""
        return self.dt * SECONDS_IN[self.time_unit]

    def Q(self, e: Any) -> Any:
        """The error weight at `e`, as a NumPy matrix, or as an expression when `e` is symbolic."""
        weight = self.score.Q(e)
        return weight.full() if isinstance(weight, ca.DM) else weight

    def split(self, obs: Any) -> tuple[Any, Any]:
        """`(x, v)` of an observation, or of each row of a stack of them."""
        if isinstance(obs, ca.SX | ca.MX):
            return obs[: self.nx], obs[self.nx :]
        values = np.asarray(obs, dtype=np.float64)
        if values.shape[-1:] not in ((self.nx + self.nv,), (self.observation_size,)):
            raise ValueError(
                f"an observation has {self.observation_size} entries, but this has shape {values.shape}"
            )
        return values[..., : -self.nv], values[..., -self.nv :]

    def limit_input(self, command: Any, previous: Any) -> Any:
        """What the actuator makes of `command` one period after `previous`, for numbers or symbols."""
        return actuator.limited(command, previous, (self.u_min, self.u_max), self.du_max * self.dt)

    def replace(self, **keywords: Any) -> Scenario:
        """A new scenario in the same suite, with some keywords changed, such as `replace(duration=1.0)`."""
        variant = Scenario(**changed_keywords(self.keywords, keywords))
        warn_of_drift(self, variant, keywords)
        return variant.under(self.suite)

    def under(self, suite: str) -> Scenario:
        """This scenario with the stresses of `suite`, their period, and the bounds that are told."""
        result = copy.copy(self)
        Scenario._put_in_force(result, Suite.parse(suite))
        return result

    def as_told(self) -> Scenario:
        """The copy for a controller: without the truth, and without the stresses that are not told."""
        result, told = self, str(Suite.parse(self.suite).told())
        if self.truth is not None:
            result = copy.copy(self)
            shared = self._derived.setdefault(("told", ""), {})
            vars(result).update(truth=None, keywords=self.keywords | {"truth": None}, _derived=shared)
            vars(result).pop("definition", None)
        return result if told == self.suite else result.under(told)

    def check_start(self, x0: ArrayLike, v0: Array | None = None) -> Array:
        """`x0` as an array, or a ValueError that says why no episode can start there."""
        x = checks.vector("x0", x0, self.nx)
        check_start(self, x, self.v0 if v0 is None else v0)
        return x

    def without_caches(self) -> dict[str, Any]:
        """The attributes, as they were before anything was asked of this scenario."""
        return {name: value for name, value in vars(self).items() if name != "definition"} | {"_derived": {}}

    def _assigned(self) -> None:
        # What is derived from this copy from now on must not reach the others.
        vars(self)["_derived"] = {}
        vars(self).pop("definition", None)

    def __copy__(self) -> Scenario:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Scenario:
        # Gymnasium deep-copies an id's keywords. Sharing the model lets the copies share compiled code.
        return copy.copy(self)

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}, suite={self.suite!r}, nx={self.nx}, nv={self.nv}, nu={self.nu})"
