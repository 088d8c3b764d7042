"""The control law of SSDRE and SDRE, its fallbacks, and its design in plain words."""

from __future__ import annotations

import copy
import functools
import inspect
import math
from typing import Any

import casadi as ca
import numpy as np

from controllers.base import Controller, Range, Unsupported, computed
from controllers.plant.analysis import Plant
from controllers.plant.prediction import DelayLine, DelayPredictor
from controllers.presets import origin, preset, stated
from controllers.riccati import RiccatiError
from controllers.riccati.warm import UNDEFINED, Stepper, tracking_gains
from controllers.ssdre._conditions import conditions_along
from controllers.ssdre._defaults import Defaults
from controllers.ssdre._frozen import Analyses, Exosystem
from controllers.ssdre._rehearsing import rehearse
from controllers.ssdre.choices import ANCHORS, Choices, Piece
from controllers.ssdre.design import Design, has_weights
from controllers.ssdre.published import PAPER
from envs import Scenario
from envs.copying import Copyable
from envs.symbolic.native import Compiled
from envs.utils import checks
from envs.utils.types import Array

_SAME_POLE = 1e-3  # a repeated eigenvalue is far less accurate than rounding
_BARRIER_KEYWORDS = ("barriers", "q_z", "foresight", "p", "q", "alpha", "alpha_d", "beta")


class SSDRE(Copyable, DelayPredictor, Controller):
    """u = −(K₁x + K₂v + K₃z) (28), from a Riccati equation (27) that is solved again at every sample.

    A keyword left at None takes the value that `design` gives it, or else is derived from the
    model; docs/ssdre.md lists them. Without `rehearsal`, the first guesses stand.
    Where a barrier state is undefined or the solve fails, the step counts in `solver_failures` and gives
    SDRE's input or, failing that, the last input. `first_failure` says when and why a solve first failed.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        barriers: str | None = None,
        q_z: Any = None,
        foresight: float | None = None,
        gamma: float | None = None,
        Q: Any = None,
        R: Any = None,
        q_scale: float | None = None,
        q_max: float | None = None,
        anchor: str | None = None,
        trim: Any = None,
        A: Piece = None,
        H: Piece = None,
        A_d: Piece = None,
        H_d: Piece = None,
        p: Piece = None,
        alpha: Piece = None,
        alpha_d: Piece = None,
        beta: Piece = None,
        form: str | None = None,
        remainder: str | None = None,
        rehearsal: bool | None = None,
        design: str | None = None,
        predict: bool | None = None,
        q: Any = None,
    ) -> None:
        given = stated(locals())
        super().__init__(scenario)
        analyses, values = Analyses(Plant(scenario)), preset(given.pop("design", None), scenario, PAPER)
        self._defaults = defaults = Defaults(analyses, Choices.over(values, given, analyses.plant))
        choice = rehearse(defaults)
        self.design = Design(analyses, defaults.settled(choice.settings if choice else defaults.first))
        self._origin = origin(values, choice)
        self.gamma: float = self.design.choices.gamma
        #: A whole step as expressions. `act` runs exactly this.
        self.law = self.design.law()
        self._stepper = Stepper(self.law)
        #: Whether the law is given the observation predicted for when its input arrives.
        self.predicts = bool(self.design.choices.predict and scenario.uncertainty.delay)
        self._delay = DelayLine(analyses.plant) if self.predicts else None
        first = self._stepper.trackers[0]
        if not first.control(np.concatenate([scenario.x0, scenario.v0])):
            raise Unsupported(f"the Riccati equation has no solution at the start: {first.failure}")
        SSDRE.reset(self)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._stepper.reset()
        self._periods, self.first_failure = 0, ""
        if self._delay is not None:
            self._delay.reset()

    def act(self, obs: Array) -> Array:
        obs = self.check_observation(obs)
        u = self._stepper.step(obs) if self._delay is None else self._delay.across(self._stepper.step, obs)
        if self._stepper.fallbacks > self.solver_failures:
            self._count_failure()
        self._periods += 1
        return u

    def skipped(self, periods: int) -> None:
        super().skipped(periods)
        self._periods += periods

    def _count_failure(self) -> None:
        self.solver_failures = self._stepper.fallbacks
        causes = [tracker.failure for tracker in self._stepper.trackers if tracker.failure != UNDEFINED]
        if causes and causes[0] and not self.first_failure:
            scenario = self.scenario
            self.first_failure = f"at t = {self._periods * scenario.dt:g} {scenario.time_unit}, {causes[0]}"

    @computed
    def signals(self) -> dict[str, float]:
        """The barrier states at the last step, and the slowest pole of its discounted closed loop."""
        tracker, barriers = self._stepper.trackers[0], self.design.barriers
        z = self._barrier_states(tracker.obs, tracker.memory)[0].tolist() if barriers.active else []
        poles = tracker.poles()
        # A barrier state's own row adds a pole at −γ, which says nothing.
        for _ in barriers.active if self.design.choices.keeps_barrier_states else ():
            if len(poles) > 1 and math.isclose(poles[-1], -self.gamma, rel_tol=_SAME_POLE):
                poles.pop()
        slowest = poles[-1] if poles else math.nan
        return {barriers.names[i]: z[i] for i in barriers.active} | {"slowest pole": slowest}

    @functools.cached_property
    def _barrier_states(self) -> Compiled:
        return Compiled({"obs": self.law.obs, "memory": self.law.memory}, {"z": self.design.barriers.z})

    def gains(self, obs: Any) -> tuple[Array, Array, Array]:
        """`(K1, K2, K3)` of the law (28) at an observation. It does not disturb a running episode.

        The part of the input that is proportional to no state, such as the one that carries a weight, is
        folded into K₂. At v = 0 it cannot be, and is left out. Raises `RiccatiError` where the method is
        undefined.
        """
        scenario, design, law = self.scenario, self.design, self.law
        obs = checks.vector("obs", obs, scenario.nx + scenario.nv)
        problem = design.problem(with_barriers=True)
        parts = [*problem.matrices, problem.defined, problem.xi, problem.w, law.trim]
        whole = ca.Function("whole", [law.obs, law.memory], parts)
        *matrices, defined, xi, w, trim = (m.full() for m in whole(obs, self._stepper.trackers[0].memory))
        if not defined:
            raise RiccatiError(UNDEFINED)
        F, F_w = tracking_gains(*matrices)
        (x, v), nx = scenario.split(obs), scenario.nx
        F_v = F_w[:, :-1] if isinstance(design.frozen.reference, Exosystem) else np.zeros((len(F), len(v)))
        barriers = slice(nx, nx + len(design.barriers.active))
        u = (trim + F @ xi + F_w @ w).ravel()
        rest = u - F[:, :nx] @ x - F_v @ v - F[:, barriers] @ xi.ravel()[barriers]
        K3 = np.zeros((scenario.nu, design.barriers.count))
        K3[:, design.barriers.active] = -F[:, barriers]
        return -F[:, :nx], -F_v - np.outer(rest, v) / (v @ v or 1.0), K3

    def describe(self) -> dict[str, str]:
        """What was derived or chosen, and where the paper's conditions fail, in plain words."""
        twin = copy.deepcopy(self)
        conditions = conditions_along(twin, twin.design, twin._stepper.trackers[0])  # noqa: SLF001
        return _describe(self.design, self._origin) | conditions

    @classmethod
    def search_space(cls, scenario: Scenario, design: str | None = None) -> dict[str, Any]:
        controller = cls(scenario, design=design)
        chosen, defaults = controller.design.choices, controller._defaults
        space: dict[str, Any] = {
            "q_scale": Range(chosen.q_scale / 100, chosen.q_scale * 1e4, log=True),
            "gamma": Range(defaults.growth * 1.02 + chosen.gamma / 100, chosen.gamma * 10, log=True),
        }
        if "q_max" in defaults.first:
            space["q_scale"] = Range(chosen.q_scale / 100, chosen.q_scale * 100, log=True)
            space["q_max"] = Range(chosen.q_max / 100, defaults.first["q_max"] * 10, log=True)
        if "anchor" in defaults.first:
            space["anchor"] = list(ANCHORS)
        if "foresight" in defaults.first:
            space["q_z"] = Range(chosen.q_z / 1e3, chosen.q_z * 1e3, log=True)
            space["foresight"] = Range(chosen.foresight / 10, chosen.foresight * 10, log=True)
        elif (barriers := controller.design.barriers).active:
            q_z = float(controller.design.analyses.at_first_step(barriers.q_z, scenario.x0).max())
            space |= {"barriers": ["one", "each"], "q_z": Range(q_z / 1e3, q_z * 1e5, log=True)}
        return space


_SDRE_SIGNATURE = inspect.Signature(
    [p for p in inspect.signature(SSDRE.__init__).parameters.values() if p.name not in _BARRIER_KEYWORDS]
)


class SDRE(SSDRE):
    """SSDRE without barrier states. It ignores the constraints, and carries on unchanged outside them."""

    def __init__(self, scenario: Scenario, **keywords: Any) -> None:
        _SDRE_SIGNATURE.bind(self, scenario, **keywords)
        super().__init__(scenario, q_z=0.0, **keywords)

    __init__.__signature__ = _SDRE_SIGNATURE  # type: ignore[attr-defined]

    def gains(self, obs: Any) -> tuple[Array, Array, Array]:
        """As for SSDRE, but K₃ has no columns."""
        K1, K2, K3 = super().gains(obs)
        return K1, K2, K3[:, :0]


def _describe(design: Design, origin: str) -> dict[str, str]:
    choices, analyses, scenario = design.choices, design.analyses, design.plant.scenario
    labels = [label.name for label in (*scenario.state_labels, *scenario.input_labels)]
    trim = design.plant.evaluate(design.frozen.trim, scenario.x0).ravel()
    exact = isinstance(design.frozen.reference, Exosystem)
    facts = {
        "design": origin,
        "factorisation": _factorisation(design),
        "reference": f"fed forward by its {'own equations' if exact else 'value, rate and acceleration'}",
        "trim": ", ".join(f"{name} = {u:.4g}" for name, u in zip(labels[scenario.nx :], trim, strict=True)),
        "gamma": f"{choices.gamma:.3g}",
        "Q": f"{choices.q_scale:.3g} times the given weight"
        if has_weights(analyses, choices)
        else f"falls as 1/‖e‖², with q_scale {choices.q_scale:.3g} and q_max {choices.q_max:.3g}",
    }
    if choices.A is None and analyses.speeds:
        names = ", ".join(labels[speed.entry] for speed in analyses.speeds)
        facts["steering"] = f"needs motion, so A is taken as if {names} were at a crawl or more"
    if choices.predict and scenario.uncertainty.delay:
        facts["delay"] = "the state is predicted across it"
    if design.slow_inputs:
        names = ", ".join(labels[scenario.nx + i] for i in design.slow_inputs)
        facts["inputs as states"] = f"the law sets the rate of {names}"
    if design.held_states:
        facts["held"] = ", ".join(labels[i] for i in design.held_states) + ", which no output sees"
    return facts | {"barrier states": _barriers(design)}


def _factorisation(design: Design) -> str:
    if design.choices.A is not None:
        return "the given A(x)"
    if design.frozen.A.is_constant():
        return "A is constant"
    if design.choices.anchor == "target":
        return "the Jacobian, averaged from the target's equilibrium to the state"
    return "the Jacobian at the state"


def _barriers(design: Design) -> str:
    count, q_z, foresight = len(design.barriers.active), design.choices.q_z, design.choices.foresight
    if not count:
        return "none"
    weight = "a function of z" if callable(q_z) else ", ".join(f"{q:.3g}" for q in np.ravel(q_z))
    return f"{count}, with q_z {weight}" + (f" and foresight {foresight:.3g}" if foresight else "")
