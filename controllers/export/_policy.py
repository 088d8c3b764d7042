"""What the C of a trained policy needs to know of it."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from controllers.export._equations import Printer
from controllers.export._syntax import SINGLE
from controllers.learned.network import Network
from envs import Scenario
from envs.rl.features import features


def describe(network: Network, scenario: Scenario, printer: Printer) -> dict[str, Any]:
    """The variables of templates/policy.*.j2."""
    scaling = network.scaling
    obs = ca.SX.sym("obs", scenario.nx + scenario.nv)
    last, u = ca.SX.sym("last", scenario.nu), ca.SX.sym("u", scenario.nu)
    layers = [
        {
            "inputs": len(weights),
            "outputs": len(bias),
            # Policies are stored in single precision, whatever they are then run in.
            "weights": SINGLE.numbers(_without_subnormals(weights.T.ravel())),
            "bias": SINGLE.numbers(_without_subnormals(bias)),
            "activation": activation,
        }
        for weights, bias, activation in network.layers
    ]
    seen = features(scenario, scaling, obs, last)
    return {
        "layers": layers,
        "widest": max(max(weights.shape) for weights, _, _ in network.layers),
        "middle": scaling.to_input(0.0),
        "half_range": (scaling.u_max - scaling.u_min) / 2,
        "idle_at_start": scenario.idle_input(scenario.x0),
        "features": printer.body({"obs": obs, "last": last}, {"features": seen}),
        "idle": printer.body({"obs": obs}, {"u": scenario.idle_input(scenario.split(obs)[0])}),
        "actuator": printer.body({"u": u, "last": last}, {"applied": scenario.limit_input(u, last)}),
    }


def _without_subnormals(values: Any) -> Any:
    return np.where(np.abs(values) < np.finfo(np.float32).tiny, 0.0, values)
