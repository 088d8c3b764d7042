"""The inputs that were sent, which of them may be acting, and where the rest will take the plant."""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers.adapt._unknowns import Unknowns
from controllers.plant.prediction import Stepping
from envs.definition.conditions import Uncertainty
from envs.symbolic.native import Compiled
from envs.utils.types import Array


def age_chances(bounds: Uncertainty) -> Array:
    """The chance that the acting input was sent 0, 1, 2, … periods ago, if every lateness is as likely."""
    # A filter that takes each input to act at once gives an estimate that is not late.
    if not bounds.jitter or np.any(bounds.estimate):
        return np.eye(bounds.delay + 1)[-1]
    arrived = (1 - bounds.loss) * np.arange(1, bounds.jitter + 2) / (bounds.jitter + 1)
    none_newer = np.cumprod([1.0, *(1 - arrived)])
    return np.concatenate([np.zeros(bounds.delay), none_newer * [*arrived, 1.0]])


class SentInputs:
    """`inputs` holds them, newest first."""

    def __init__(self, unknowns: Unknowns) -> None:
        plant = unknowns.plant
        scenario, delay = plant.scenario, plant.scenario.uncertainty.delay
        self.chances = age_chances(scenario.uncertainty)
        self.inputs = np.zeros((len(self.chances), scenario.nu))
        # A fixed delay is no surprise to the controller, which may well predict over it.
        still_to_act = 1 - np.cumsum(self.chances[delay:-1])
        self.mean_lateness = float(still_to_act.sum())
        if self.mean_lateness:
            sent = ca.SX.sym("sent", self.inputs.size)
            obs, stepping = plant.obs, Stepping.over(plant, scenario.dt)
            pending = zip(ca.vertsplit(sent, scenario.nu)[delay:-1], still_to_act, strict=True)
            for u, share in reversed(list(pending)):
                obs = unknowns.after(obs, u, share * scenario.dt, stepping)
            self._ahead = Compiled(
                {"obs": plant.obs, "sent": sent, "unknowns": unknowns.symbols}, {"ahead": obs}
            )

    def send(self, u: Array) -> None:
        self.inputs[1:] = self.inputs[:-1]
        self.inputs[0] = u

    def ahead(self, obs: Array, estimate: Array) -> Array:
        """The observation to expect when the next input arrives."""
        return self._ahead(obs, self.inputs.ravel(), estimate)[0] if self.mean_lateness else obs
