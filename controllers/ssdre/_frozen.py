"""The plant, the reference and the error in state-dependent coefficient form.

The frozen problem sees the future of the reference as ẇ = A_w·w.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.slopes import finite_or_zero, mean_along, slope
from controllers.plant.target import Target
from controllers.ssdre._steering import Speed, find_speeds
from controllers.ssdre.choices import Choices, matrix_piece
from envs.utils import checks
from envs.utils.types import Array, Expression

_ORDER = 2  # position, speed and acceleration
_WRONG = 1e-6  # of a term's size: a given factorisation that misses by more is a mistake
_ROUNDING = 1e-12
_TIP = 3e-3  # of each state's size: it tips a robot off the saddle where its target is right behind it


class Exosystem:
    """The paper's v̇ = A_d·v (18), with w = [v; 1]. The 1 carries whatever is not proportional to a state."""

    def __init__(self, plant: Plant, A_d: Expression, drift: Expression) -> None:
        self._v = plant.v
        self.w = ca.vertcat(plant.v, 1)
        self.A_w = ca.vertcat(ca.horzcat(A_d, drift), ca.SX(1, plant.scenario.nv + 1))

    def coefficients(self, value: Expression, now: Expression, order: int = _ORDER) -> Expression:
        """M such that M·w is `now`, and changes from then on as `value` does with the reference."""
        matrix = slope(value, self._v)
        return ca.horzcat(matrix, now - matrix @ self._v)


class Polynomial:
    """Any other reference, by its Taylor series in the time τ from now: w = [1, τ, τ²/2]."""

    def __init__(self, plant: Plant) -> None:
        self._v, self._rate = plant.v, plant.model.reference(plant.v)
        self.w = ca.vertcat(1, ca.SX(_ORDER, 1))
        self.A_w = ca.SX(
            ca.sparsify(ca.DM([[i == j + 1 for j in range(_ORDER + 1)] for i in range(_ORDER + 1)]))
        )

    def coefficients(self, value: Expression, now: Expression, order: int = _ORDER) -> Expression:
        """M such that M·w is `now`, with the first `order` derivatives that the reference gives `value`."""
        columns = [now]
        for _ in range(order):
            value = ca.jacobian(value, self._v) @ self._rate
            columns.append(finite_or_zero(value))
        return ca.horzcat(*columns, ca.SX(now.numel(), _ORDER - order))


class Analyses:
    """What is known of a plant that no choice changes. Each is worked out when it is first used."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.memory = ca.SX.sym("memory", plant.scenario.nu + 1)

    @functools.cached_property
    def target(self) -> Target:
        return Target(self.plant)

    @functools.cached_property
    def speeds(self) -> list[Speed]:
        return find_speeds(self.plant, self.target)

    def at_first_step(self, expression: Expression, x: Array) -> Array:
        return self.plant.evaluate(ca.substitute(expression, self.memory, ca.SX.zeros(self.memory.shape)), x)

    def last_input(self, first: Expression) -> Expression:
        """The input of the step before, or `first` at the first step."""
        return ca.if_else(self.memory[-1], self.memory[:-1], first)


class FrozenModel:
    """The coefficients that are frozen at each sample. With u = trim + δu and ξ = x − origin:

        ξ̇ = A·ξ + g·δu + C·w    (9)          e = H·ξ + E·w    (17, 19)          ẇ = A_w·w    (18)

    C and E take up whatever A and H leave over, so the form is exact at the observation,
    whichever A and H are chosen. The origin is 0 in the augmented form, and else the state itself.
    """

    def __init__(self, analyses: Analyses, choices: Choices) -> None:
        self.analyses, self.plant, self._choices = analyses, analyses.plant, choices
        plant = analyses.plant
        scenario, model, x, v = plant.scenario, plant.model, plant.x, plant.v
        given = None if choices.trim is None else checks.vector("trim", choices.trim, scenario.nu)
        self.trim = analyses.target.input if given is None else ca.SX(given)
        self.xi = x if choices.keeps_barrier_states else ca.SX(scenario.nx, 1)
        self.last_input = analyses.last_input(self._input_at_rest())
        self.rate = ca.substitute(plant.affine.about(plant.rate, self.last_input), plant.u, self.trim)
        self.g = plant.affine.effect(plant.rate, self.last_input)
        self.input = plant.affine.held(self.trim, self.last_input)  # at which slopes are taken
        self.A = self._given("A", self.rate, x) if choices.A is not None else self._derived_A()
        y, y_d = model.output(x, v), model.reference_output(v)
        self.H = slope(y, x) if choices.H is None else self._given("H", y, x)
        self.H_d = slope(y_d, v) if choices.H_d is None else self._given("H_d", y_d, v)
        v_rate = model.reference(v)
        self.A_d = slope(v_rate, v) if choices.A_d is None else self._given("A_d", v_rate, v)

        self.reference: Exosystem | Polynomial
        as_given = choices.keeps_barrier_states or choices.A_d is not None or choices.H_d is not None
        if as_given or (self.A_d.is_constant() and self.H_d.is_constant() and not model.timed_output):
            self.reference = Exosystem(plant, self.A_d, self._left_over(v_rate, self.A_d, v))
            E_v = slope(y, v) - self.H_d if model.timed_output else -self.H_d
            both = ca.horzcat(self.H, E_v)
            self.E = ca.horzcat(E_v, self._left_over(plant.error, both, ca.vertcat(self.xi, v)))
        else:
            self.reference = Polynomial(plant)
            self.E = self.reference.coefficients(y - y_d if model.timed_output else -y_d, plant.error)
        # The trim is frozen too, so only the plant's own dependence on time is carried forward.
        drift = self._left_over(self.rate, self.A, self.xi)
        self.C = ca.substitute(self.reference.coefficients(plant.rate, drift, order=1), plant.u, self.input)

    def _input_at_rest(self) -> Expression:
        """What stands for the last input at the first step. An actuator's rate counts from the idle input."""
        plant, scenario = self.plant, self.plant.scenario
        if not (scenario.rate_limited or plant.input_limit_names):
            return ca.SX(plant.evaluate(self.trim, scenario.x0))
        idle = scenario.idle_input(plant.x)
        return ca.if_else(ca.fabs(idle) < np.inf, idle, scenario.idle_input(scenario.x0))

    def _derived_A(self) -> Expression:
        analyses, plant, anchor = self.analyses, self.plant, self._choices.anchor
        scenario, nx = plant.scenario, plant.scenario.nx
        jacobian = slope(plant.rate, plant.x)
        if jacobian.is_constant():
            return ca.sparsify(ca.substitute(jacobian, plant.u, self.trim))
        point = ca.vertcat(plant.x, self.input)
        latest = ca.vertcat(
            plant.x, ca.fmin(ca.fmax(analyses.last_input(self.trim), scenario.u_min), scenario.u_max)
        )
        for speed in analyses.speeds:
            point[speed.entry] = speed.kept_moving(latest[speed.entry])
        end = point[:nx] + (
            _TIP * plant.scales.state * np.cos(np.arange(1, nx + 1)) if analyses.speeds else 0
        )
        share = anchor if isinstance(anchor, ca.SX) else float(anchor == "target")
        start = end + share * (analyses.target.state - plant.x)
        return ca.substitute(mean_along(jacobian, plant.x, start, end), plant.u, point[nx:])

    def _given(self, name: str, value: Expression, state: Expression) -> Expression:
        matrix = matrix_piece(name, getattr(self._choices, name), (value.numel(), state.numel()), state)
        # With the reference held, since the trim moves with it.
        held = value if state is self.plant.v else ca.substitute(value, self.plant.v, self.plant.scenario.v0)
        if self._constant_rest(held, matrix, state) is None:
            raise ValueError(f"{name} is no factorisation: its product with the state is wrong")
        return matrix

    def _constant_rest(self, value: Expression, matrix: Expression, state: Expression) -> Expression | None:
        rest = self.plant.sample(value - matrix @ state)
        size = np.nanmax(self.plant.sample(ca.fabs(value) + ca.fabs(matrix) @ ca.fabs(state)), axis=0)
        constant = np.nanmedian(rest, axis=0)
        if (np.abs(rest - constant) > _WRONG * size).any():
            return None
        return ca.sparsify(ca.SX(np.where(np.abs(constant) > _ROUNDING * size, constant, 0.0)))

    def _left_over(self, value: Expression, matrix: Expression, state: Expression) -> Expression:
        snaps = self._choices.remainder == "constant"
        constant = self._constant_rest(value, matrix, state) if snaps else None
        return value - matrix @ state if constant is None else constant
