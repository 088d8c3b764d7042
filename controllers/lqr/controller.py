"""The public controller, which chooses its settings, and the law that it runs."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from controllers.base import Controller, Range
from controllers.lqr._design import Linearised
from controllers.plant.analysis import Plant
from controllers.plant.prediction import DelayLine, DelayPredictor
from controllers.plant.slopes import finite_or_zero
from controllers.plant.target import Target
from controllers.presets import origin, refuse_paper, stated
from controllers.rehearsal import rehearse
from envs import Scenario
from envs.copying import Copyable
from envs.symbolic.native import Compiled
from envs.utils import checks
from envs.utils.types import Array

POINTS = ("target", "start")
_HIGHEST_ORDER = 4
_FIRST = {"q_scale": 1.0, "about": "target", "feedforward": 2}
_SCALES = (0.1, 10.0, 0.01, 100.0, 1e-3, 0.3, 3.0, 0.03, 30.0)


class _Design(NamedTuple):
    gain: Array
    matrix: Array  # from the features to the input
    eased: str


class _Designs:
    """What all candidates share. The input is a matrix times [x − x0; 1; r − y0; ṙ; r̈; …]."""

    def __init__(self, plant: Plant, Q: ArrayLike | None, R: ArrayLike | None, gamma: float | None) -> None:
        self.plant, scenario, model = plant, plant.scenario, plant.model
        Q = scenario.Q(np.zeros(scenario.ny)) if Q is None else Q
        self._Q = checks.weight("Q", Q, scenario.ny, definite=False)
        self._R = checks.weight("R", scenario.R if R is None else R, scenario.nu, definite=True)
        self._gamma = None if gamma is None else checks.positive("gamma", gamma, or_zero=True)
        self._target, self._y0 = Target(plant), model.output(scenario.x0, scenario.v0)
        self.linearised = functools.cache(self._linearised)
        # By way of the error, so that an angle goes the short way round, and an output may hold the time.
        terms = [model.output(plant.x, scenario.v0) - plant.error - self._y0]
        wanted = model.reference_output(plant.v) - model.output(scenario.x0, plant.v)
        for _ in range(_HIGHEST_ORDER):
            wanted = ca.cse(ca.jtimes(wanted, plant.v, model.reference(plant.v)))
            terms.append(finite_or_zero(wanted))
        self.features = ca.densify(ca.vertcat(plant.x - scenario.x0, 1, *terms))

    def _linearised(self, about: str) -> Linearised:
        x0 = self.plant.scenario.x0
        point = self._target.points[0] if about == "target" else (x0, self.plant.equilibria.trim(x0))
        return Linearised.at(self.plant, *point)

    def design(self, values: Mapping[str, Any]) -> _Design:
        scenario, scales, steered = self.plant.scenario, self.plant.scales, self._target.steered
        order = checks.integer("feedforward", values["feedforward"], 0, _HIGHEST_ORDER)
        q_scale = checks.positive("q_scale", values["q_scale"])
        linear = self.linearised(checks.choice("about", values["about"], POINTS))
        K, eased = linear.gain(q_scale * self._Q, self._R, steered, self._gamma)
        forward = scales.input[:, None] * linear.feed_forward(K, steered, order)
        gain, terms = (
            scales.input[:, None] * K / scales.state,
            forward[:, 1:] / np.tile(scales.output, order + 1),
        )
        level = scenario.model.output(linear.x, scenario.v0) - self._y0
        constant = (
            linear.u + forward[:, 0] + gain @ (linear.x - scenario.x0) - terms[:, : scenario.ny] @ level
        )
        unused = np.zeros((scenario.nu, (_HIGHEST_ORDER - order) * scenario.ny))
        return _Design(gain, np.column_stack([-gain, constant, terms, unused]), eased)


class _Law(DelayPredictor, Controller):
    def __init__(self, designs: _Designs) -> None:
        plant, scenario = designs.plant, designs.plant.scenario
        super().__init__(scenario)
        matrix = ca.SX.sym("matrix", scenario.nu * designs.features.numel())
        u = matrix.reshape((-1, scenario.nu)).T @ designs.features
        outputs = {"u": ca.fmin(ca.fmax(u, scenario.u_min), scenario.u_max), "total": ca.sum1(u)}
        self._law, self._delay = Compiled({"obs": plant.obs, "matrix": matrix}, outputs), DelayLine(plant)

    def with_matrix(self, matrix: Array) -> Controller:
        self._law.inputs[1][:] = matrix.ravel()
        return self

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._delay.reset()

    def act(self, obs: Array) -> Array:
        return self._delay.across(self._input, self.check_observation(obs))

    def _input(self, obs: Array) -> Array:
        law = self._law
        law.inputs[0][:] = obs
        law.run()
        if math.isfinite(law.outputs[1][0]):
            return law.outputs[0].copy()
        self.solver_failures += 1
        return self.scenario.idle_input(self.scenario.x0)


class LQR(Copyable, _Law):
    """u = −K·x plus feed-forward, with the K that minimises ∫ eᵀQe + uᵀRu on the plant's linearisation.

    It ignores the constraints. docs/methods.md states the defaults. A step in which an output is undefined
    counts in `solver_failures`, and gives the idle input.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        q_scale: float | None = None,
        gamma: float | None = None,
        about: str | None = None,
        feedforward: int | None = None,
        rehearsal: bool | None = None,
        design: str | None = None,
    ) -> None:
        given, choice = stated(locals()), None
        refuse_paper(design, "lqr")
        designs = _Designs(Plant(scenario), Q, R, gamma)
        super().__init__(designs)
        found = _candidates(scenario, given)
        if given.get("rehearsal", True) and len(found) > 1:

            def law(values: dict[str, Any]) -> Controller:
                return self.with_matrix(designs.design(values).matrix)

            choice = rehearse("lqr", scenario, found, law, given, constraints=False)
        #: The parameters in force, given or chosen.
        self.settings = choice.settings if choice else found[0]
        #: K, in the scenario's units.
        self.gain, matrix, self._eased = designs.design(self.settings)
        self.with_matrix(matrix).reset()
        self._origin = origin({}, choice)

    def describe(self) -> dict[str, str]:
        """What was derived or chosen for this scenario."""
        values = self.settings
        return {
            "linearised": "at the start" if values["about"] == "start" else "at rest on the first target",
            "Q": f"{values['q_scale']:g} times the given one",
            "feed-forward": f"of the reference and {values['feedforward']} of its derivatives",
            "Riccati equation": f"solvable only with {self._eased}" if self._eased else "as stated",
            "choice": self._origin,
        }

    @classmethod
    def search_space(cls, scenario: Scenario) -> dict[str, Any]:
        return {
            "q_scale": Range(1e-4, 1e4, log=True),
            "about": list(POINTS),
            "feedforward": Range(0, _HIGHEST_ORDER),
        }


def _candidates(scenario: Scenario, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Weights that the user or the scenario gives as numbers are used as they are."""
    Q, R = (given.get(name, scenario.keywords[name]) for name in "QR")
    chosen = "Q" in given or "R" in given or (not callable(Q) and (Q is not None or R is not None))
    fixed: dict[str, Any] = {"q_scale": 1.0} if chosen else {}
    fixed |= {name: given[name] for name in _FIRST if name in given}
    scales = [{"q_scale": scale} for scale in _SCALES]
    # A wheeled vehicle can be steered only about a state in which it moves.
    changes: list[dict[str, Any]] = [{"about": "start"}, *scales, *({"about": point} for point in POINTS)]
    changes += [{"feedforward": order} for order in (0, 1, _HIGHEST_ORDER)]
    return [_FIRST | fixed, *(change for change in changes if not change.keys() & fixed)]
