"""The edge of a root's domain, such as an empty tank, which a step may overshoot though the plant cannot."""

from __future__ import annotations

import casadi as ca
import numpy as np

from envs.physics.truths import Traced
from envs.scenario import Scenario
from envs.symbolic.graphs import nodes
from envs.utils.types import Array, Expression

_OVERSHOOT = 1e-4  # of the radicand's size: a state that is further out has really left the domain
_LEAK = 1e-3  # of that size in an episode: a plant that pushes outwards faster is not held back
_ROUNDING = 4 * np.finfo(float).eps


class Roots:
    """The radicands that are linear in the state, whose entries are `[x, v]` and then the hidden states."""

    def __init__(self, scenario: Scenario, sizes: Array) -> None:
        model, truth, self._duration = scenario.model, scenario.truth, scenario.duration
        state, u = ca.SX.sym("state", len(sizes)), ca.SX.sym("u", scenario.nu)
        x, v, hidden = ca.vertsplit(state, [0, scenario.nx, scenario.nx + scenario.nv, len(sizes)])
        if isinstance(truth, Traced):
            nominal = [scenario.parameters[name].nominal for name in model.varied]
            rate = truth.rate(ca.vertcat(x, hidden), u, ca.SX.sym("t"), nominal)
        else:
            rate = model.dynamics(x, u, v)
        values = ca.vertcat(rate, model.output(x, v), model.margins(x, v), model.input_margins(x, u, v))
        edges = set()
        for radicand in (node.dep(0) for node in nodes(values) if _is_root(node)):
            slope = ca.jacobian(radicand, state)
            at_zero = ca.substitute(radicand, ca.vertcat(x, hidden), ca.SX.zeros(len(sizes) - scenario.nv))
            if slope.is_constant() and at_zero.is_constant():
                row = ca.evalf(ca.horzcat(slope, at_zero)).full().ravel()
                if size := np.abs(row[:-1]) @ sizes:
                    edges.add(tuple(row / size))
        self._edges = [(ca.sparsify(ca.DM(edge[:-1])), edge[-1]) for edge in sorted(edges)]
        self._sizes = sizes

    def inside(self, state: Expression, rate: Expression | None = None) -> Expression:
        """`state`, put back on each edge that it is just beyond, unless the `rate` there leads outwards."""
        for slope, offset in self._edges:
            depth = -(ca.dot(slope, state) + offset)
            beyond = ca.logic_and(depth > 0, depth < _OVERSHOOT)
            if rate is not None:
                beyond = ca.logic_and(beyond, ca.dot(slope, rate) * self._duration > -_LEAK)
            way = slope * self._sizes**2
            needed = depth + _ROUNDING * ca.dot(ca.fabs(slope), ca.fabs(state))
            state = state + way / ca.dot(slope, way) * ca.if_else(beyond, needed, 0)
        return state


def _is_root(node: Expression) -> bool:
    if node.op() in (ca.OP_POW, ca.OP_CONSTPOW):
        return bool(node.dep(1).is_constant() and float(node.dep(1)) > 0 and not node.dep(1).is_integer())
    return bool(node.op() == ca.OP_SQRT)
