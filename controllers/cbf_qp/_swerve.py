"""Steering round an obstacle. A barrier condition alone makes a vehicle brake, and then stand before it."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from controllers.cbf_qp._filter import Barriers
from controllers.cbf_qp._kernel import Prediction, Step
from controllers.cbf_qp._margins import Guarded
from controllers.plant.analysis import Plant
from envs.model import equation
from envs.symbolic.slopes import guarded, jacobian
from envs.utils.types import Array, Expression

_SUBSTEPS = 4
_KEPT = 0.01  # of the half range: steering that falls short by less stands
_POINTS = 16  # on the course, the nearer the denser
_CURVED = 1e-6  # of its slope: a straight limit's varies by less, and there is no way round it
_APPROACH = 200  # points from the start to the reference
_SQUARELY = np.cos(np.radians(1))
_HIGHEST_ORDER = 6
_STUCK = 1e-3  # of the inputs' greatest reach: a direction with less is closed


def obstacles(plant: Plant) -> list[int]:
    """The limits that are curved, and that hold only states of the outputs, if those span a plane or more."""
    if min(plant.scenario.ny, plant.scenario.nu) < 2:
        return []
    found, seen = [], _seen(plant)
    for i, margin in enumerate(ca.vertsplit(plant.limits(plant.x))):
        slopes = np.nan_to_num(plant.sample(jacobian(margin, plant.x)))
        if np.ptp(slopes, axis=0).max() > _CURVED * np.abs(slopes).max() and not slopes[:, ~seen].any():
            found.append(i)
    return found


def _seen(plant: Plant) -> NDArray[np.bool_]:
    return np.array(ca.which_depends(plant.error, plant.x, 1, False))


def may_stall(plant: Plant) -> bool:
    """Whether an obstacle stands still and the plant, at rest, cannot slide along it, as a ship cannot."""
    limits = plant.limits(plant.x)
    if all(ca.depends_on(limits[i], plant.v) for i in obstacles(plant)):
        return False
    A, B, C = plant.equilibria.linearisation
    step = np.linalg.inv((1 + 1j) * np.eye(len(A)) - A * plant.timing.response_time)
    effect, moves = B * plant.scales.input, []
    for _ in range(min(len(A), _HIGHEST_ORDER)):
        effect = step @ effect
        moves.append(C @ effect / plant.scales.output[:, None])
    reach = np.linalg.svd(np.hstack(moves), compute_uv=False)
    return bool(reach[-1] <= _STUCK * reach[0])


def head_on(plant: Plant) -> bool:
    """Whether the way from the start to the reference, and on along it, runs squarely through an obstacle.

    Any plant stalls there, and a rehearsal from other starts does not show it.
    """
    scenario, which = plant.scenario, obstacles(plant)
    if not which:
        return False
    C = np.nan_to_num(plant.evaluate(jacobian(plant.error, plant.x), scenario.x0))
    v = np.vstack([np.tile(scenario.v0, (_APPROACH, 1)), scenario.reference_path])
    shares = np.minimum(np.arange(len(v)) / _APPROACH, 1)[:, None]
    moves = -shares * plant.model.error.at_each(scenario.x0, v)
    x, limits = scenario.x0 + moves @ np.linalg.pinv(C).T, plant.limits(plant.x)[which]
    values = equation("limits", limits, x=plant.x, v=plant.v).at_each(x, v)
    slopes = ca.Function("slopes", [plant.x, plant.v], [jacobian(limits, plant.x)])
    for k, i in zip(*np.nonzero((values[:-1] > 0) & (values[1:] <= 0)), strict=True):
        inward, course = -slopes(x[k], v[k]).full()[i] @ np.linalg.pinv(C), moves[k + 1] - moves[k]
        comes_out = values[k + 1 :, i].max() > 0
        if comes_out and inward @ course > _SQUARELY * np.linalg.norm(inward) * np.linalg.norm(course):
            return True
    return False


class Swerve:
    """Changes the nominal input so that, held for `span`, it sets a course that calls for no braking.

    The course runs straight on for as far as the reference is off, and will move in a response time. The
    change keeps the speed, and so leaves the braking to the barrier conditions. It is linearised at the last
    answer, which keeps the plant to the side that it has chosen.
    """

    def __init__(self, plant: Plant, margins: list[Guarded], which: list[int]) -> None:
        scenario, model, half = plant.scenario, plant.model, plant.scales.input
        self._rest = (plant.equilibria.rest[1] - plant.middle_input) / half
        span, barriers = ca.SX.sym("span"), Barriers(plant)
        given, along = ca.SX.sym("given", scenario.nu), ca.SX.sym("along")
        ahead = Prediction(plant, span, _SUBSTEPS)
        x, v = scenario.split(ahead.end)
        rate = guarded(model.dynamics(x, ahead.input, v))
        speed = ca.norm_2(ca.jtimes(guarded(model.output(x, v)), x, rate))
        onward = ca.jtimes(model.reference_output(v), v, model.reference(v)) * plant.timing.response_time
        length = ca.norm_2(model.error(x, v)) + ca.norm_2(onward)
        margin = ca.mmin(barriers.psi(margins, barriers.backoff * ca.SX.ones(len(margins)))[which])
        there = ca.vertcat(x + along * rate * ca.sparsify(ca.DM(_seen(plant))) / speed, v, ahead.input)
        margin = ca.substitute(margin, ca.vertcat(plant.obs, plant.u), there)
        nearest = _nearest_pass(margin, along, length)
        margin, outward = ca.substitute([margin, ahead.effect(margin)], [along], [nearest])

        wanted, faster = _within_limits((given - plant.middle_input) / half), ahead.effect(speed)
        across = (outward - faster * ca.dot(outward, faster) / (ca.sumsqr(faster) + 1e-300)).T
        change = across * ca.fmax(-margin - outward @ (wanted - ahead.about), 0) / ca.sumsqr(across)
        turns = ca.logic_and(ca.sumsqr(change) > 0, ca.sumsqr(change) < np.inf)
        turned = _within_limits(wanted + ca.if_else(turns, change / ca.fmax(1, ca.norm_inf(change) / 2), 0))
        outputs = {"turned": turned, "input": ca.if_else(turns, plant.middle_input + half * turned, given)}
        outputs["way"] = ca.if_else(turns, across / ca.norm_2(across), 0)
        settings = {name: getattr(barriers, name) for name in ("alpha", "backoff", "braking")}
        self._step = Step(plant, settings | {"span": span, "given": given}, outputs, ahead)
        self.fields = self._step.fields

    def reset(self) -> None:
        self._step.fields["turned"][:] = self._rest

    def around(self, obs: Array, u: Array) -> Array:
        fields = self._step.fields
        fields["obs"][:], fields["given"][:], fields["about"][:] = obs, u, fields["turned"]
        self._step.run()
        return fields["input"]

    def insisted(self, scaled: Array) -> Array | None:
        """The filter's answer, within ±1, with the steering that it took away put back; None if none."""
        way = self._step.fields["way"]
        lost = way @ (self._step.fields["turned"] - scaled)
        return scaled + lost * way if lost > _KEPT else None


def _within_limits(scaled: Expression) -> Expression:
    return ca.fmin(ca.fmax(scaled, -1), 1)


def _nearest_pass(margin: Expression, along: Expression, length: Expression) -> Expression:
    """How far `along` the course the margin is least: in its first dip below zero, if it has one."""
    place, least, passed = ca.SX(0), ca.SX(np.inf), ca.SX(0)
    for share in np.linspace(0, 1, _POINTS) ** 2:
        value = ca.substitute(margin, along, share * length)
        passed = ca.logic_or(passed, ca.logic_and(least < 0, value > least))
        nearer = ca.logic_and(ca.logic_not(passed), value < least)
        place, least = ca.if_else(nearer, share * length, place), ca.if_else(nearer, value, least)
    return place
