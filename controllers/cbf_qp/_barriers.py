"""The barrier conditions, as rows·u ≥ lower with rows of unit length and u scaled to ±1."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from controllers.cbf_qp._kernel import Prediction
from controllers.cbf_qp._margins import Guarded
from controllers.plant.analysis import Plant
from controllers.plant.linearising import repeated_pole
from envs.utils.types import Expression

FAR = 1e3  # in input ranges: a bound or a wish that is further off than this says nothing more
_HURRY = 5.0  # times alpha
_SPARE = 0.1  # of each input's range, which hurrying leaves to the other limits
_LEAST_BRAKING = 0.1  # of the usual: what is counted on where the inputs lose their hold for a moment


class Barriers:
    """The conditions on the symbols `alpha` (one rate per limit), `backoff`, `braking` and `previous`."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.alpha = ca.SX.sym("alpha", len(plant.limit_names))
        self.backoff, self.braking = ca.SX.sym("backoff"), ca.SX.sym("braking")
        self.previous = ca.SX.sym("previous", plant.scenario.nu)  # the last input, scaled to ±1
        self.box = -ca.SX.ones(self.previous.shape), ca.SX.ones(self.previous.shape)
        if plant.scenario.rate_limited:
            change = np.minimum(plant.scenario.du_max * plant.scenario.dt / plant.scales.input, 2)
            self.box = ca.fmax(self.previous - change, -1), ca.fmin(self.previous + change, 1)
        self._allowances = self.backoff + plant.noise_allowance(plant.x)

    def continuous(self, chains: Sequence[list[Expression]]) -> tuple[Expression, Expression]:
        """(d/dt + alpha)ʳ (s − backoff) ≥ 0 at this instant."""
        plant, conditions = self._plant, []
        for i, (margin, *derivatives) in enumerate(chains):
            condition = _filtered([margin - self._allowances[i], *derivatives], self.alpha[i])
            row = plant.affine.effect(condition) @ ca.diag(plant.scales.input)
            conditions.append((row, ca.substitute(condition, plant.u, ca.SX(plant.middle_input))))
        return self._stacked(conditions)

    def sampled(self, margins: Sequence[Guarded], ahead: Prediction) -> tuple[Expression, Expression]:
        """ψ(t + dt) ≥ exp(−alpha·dt)·ψ(t), linearised at the input `ahead.about`."""
        plant, scenario = self._plant, self._plant.scenario
        if not margins:
            return self._stacked([])
        allowances = ca.SX.sym("allowances", len(margins))
        psi = ca.vertcat(*(self._psi(m, allowances[i], self.alpha[i]) for i, m in enumerate(margins)))
        value = ca.Function("psi", [plant.obs, plant.u, allowances, self.alpha, self.braking], [psi])
        previous = plant.middle_input + plant.scales.input * self.previous
        now = value(plant.obs, previous, self._allowances, self.alpha, self.braking)
        then = value(ahead.end, ahead.input, self._allowances, self.alpha, self.braking)
        rows = ahead.effect(then)
        at_middle = then - rows @ ahead.about - ca.exp(-self.alpha * scenario.dt) * now
        if scenario.uncertainty.gain:
            doubt = scenario.uncertainty.gain * ca.fabs(previous - scenario.stress.gain_origin)
            at_middle -= ca.fabs(ca.jacobian(then, ahead.end[: scenario.nx]) @ ahead.slope) @ (
                doubt / plant.scales.input
            )
        # Outside the set ψ ≥ 0, so gentle a return would come too late: hurry, as far as the inputs allow.
        haste = ca.exp(-self.alpha * scenario.dt) - ca.exp(-_HURRY * self.alpha * scenario.dt)
        least, most = self.box
        best = ca.fmax(rows, 0) @ most + ca.fmin(rows, 0) @ least
        hurried = ca.fmax(at_middle + haste * ca.fmin(now, 0), ca.fabs(rows) @ (most - least) * _SPARE - best)
        at_middle = ca.fmin(at_middle, hurried)
        return self._stacked([(rows[i, :], at_middle[i]) for i in range(len(margins))])

    def _psi(self, guarded: Guarded, allowance: Expression, alpha: Expression) -> Expression:
        """(d/dt + alpha)ʳ⁻¹ s, which keeps s ≥ 0 while it is positive itself."""
        plant, chain = self._plant, guarded.chain
        margin = chain[0] - allowance
        if not guarded.brakes:
            return _filtered([margin, *chain[1:]], alpha)
        # The speed from which the brakes stop the margin at zero: alpha·s nearby, and √(2as) far off.
        strain = 2 * alpha**2 * ca.fmax(margin, 0) / (self.braking * self._deceleration(chain[1]))
        psi = chain[1] + 2 * alpha * margin / (1 + ca.sqrt(1 + strain))
        if len(chain) == 2:
            return psi
        return ca.jtimes(psi, plant.obs, ca.vertcat(plant.rate, plant.model.reference(plant.v))) + alpha * psi

    def _deceleration(self, speed: Expression) -> Expression:
        """How hard the inputs can slow the fall of a margin whose rate is `speed`."""
        plant, (down, up) = self._plant, self._plant.equilibria.headroom
        du_max = plant.scenario.du_max
        effect = (ca.jacobian(speed, plant.x) @ plant.affine.g).T
        direct = plant.affine.effect(speed).T * np.where(np.isfinite(du_max), du_max, 0.0)
        squared = ca.sumsqr(ca.fmax(effect * up, -effect * down)) + ca.sumsqr(direct)
        return ca.sqrt(squared + _LEAST_BRAKING**2 * float(np.nanmedian(plant.sample(squared))) + 1e-300)

    def _stacked(self, conditions: list[tuple[Expression, Expression]]) -> tuple[Expression, Expression]:
        """From each row and its condition's value at u = 0."""
        if not conditions:
            # One row that always holds, so that a scenario without constraints needs no case of its own.
            return ca.SX.zeros(1, self._plant.scenario.nu), ca.SX(-1)
        rows, lower = [], []
        for row, at_middle in conditions:
            length = ca.fmax(ca.norm_2(row), ca.fabs(at_middle) / FAR + 1e-300)
            rows.append(row / length)
            lower.append(-at_middle / length)
        return ca.densify(ca.vertcat(*rows)), ca.vertcat(*lower)


def _filtered(chain: list[Expression], alpha: Expression) -> Expression:
    return ca.dot(ca.vertcat(*repeated_pole(alpha, len(chain) - 1)), ca.vertcat(*chain))
