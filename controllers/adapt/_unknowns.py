"""The model with all that may be wrong with it: ẋ = f(x, gain·u, v, parameters) + push."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping, joint_rate, with_gain, with_parameters
from envs.utils.types import Array, Expression


class Unknowns:
    """The constants, which are the uncertain parameters and gains, and then a push on each state's rate."""

    def __init__(self, plant: Plant) -> None:
        self.plant, scenario = plant, plant.scenario
        bounds = scenario.uncertainty
        self._parameters, gains = len(bounds.parameters), scenario.nu * bool(bounds.gain)
        self.constants = self._parameters + gains
        self.names = [
            *bounds.parameters,
            *(f"gain of {label.name}" for label in scenario.input_labels[:gains]),
            *(f"push on {label.name}" for label in scenario.state_labels),
        ]
        nominal = [scenario.parameters[name].nominal for name in bounds.parameters]
        self.nominal: Array = np.concatenate([nominal, np.ones(gains), np.zeros(scenario.nx)])
        ranges = [*bounds.parameters.values(), *[(1 - bounds.gain, 1 + bounds.gain)] * gains]
        self.low, self.high = np.array(ranges + [(-np.inf, np.inf)] * scenario.nx).T.copy()
        self.symbols = ca.SX.sym("unknowns", len(self.names))
        self.push = self.symbols[self.constants :, 0]

    def rate(self, x: Expression, u: Expression, v: Expression) -> Expression:
        if self.constants > self._parameters:
            u = with_gain(self.plant, self.symbols[self._parameters : self.constants, 0], u)
        return with_parameters(self.plant, self.symbols[: self._parameters, 0], x, u, v) + self.push

    def output(self, x: Expression, v: Expression) -> Expression:
        model = self.plant.model
        if not (self._parameters and model.varied_output):
            return model.output(x, v)
        change = model.varied_error(x, v, self.symbols[: self._parameters, 0]) - model.error(x, v)
        for k in model.angles:  # the two errors may have wrapped differently
            change[k] = ca.remainder(change[k], math.tau)
        return model.output(x, v) + change

    def after(self, obs: Expression, u: Expression, span: float, stepping: Stepping) -> Expression:
        """[x; v] when `u` has been held for `span`."""
        return stepping.states(joint_rate(self.plant, u, self.rate), obs, span)[-1]
