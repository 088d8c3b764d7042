"""What the C of a trained policy needs to know of it."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from controllers.export._equations import Printer
from controllers.export._syntax import SINGLE
from controllers.learned.network import Network
from controllers.learned.policy import Policy
from envs.rl.features import features


def describe(network: Network, policy: Policy, printer: Printer) -> dict[str, Any]:
    """The variables of templates/policy.*.j2."""
    scenario, scaling = policy.scenario, policy.scaling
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
        "history": scaling.loop.history,
        "feature_count": seen.numel(),
        "memory_size": policy.memory.size,
        "repeat": policy.repeat,
        "idle_action": scaling.idle_action,
        "widest": max(len(bias) for _, bias, _ in network.layers),
        "middle": scaling.to_input(0.0),
        "half_range": (scaling.u_max - scaling.u_min) / 2,
        "idle_at_start": scenario.idle_input(scenario.x0),
        "features": printer.body({"obs": obs, "last": last}, {"features": seen}),
        "idle": printer.body({"obs": obs}, {"u": scenario.idle_input(scenario.split(obs)[0])}),
        "actuator": printer.body({"u": u, "last": last}, {"applied": scenario.limit_input(u, last)}),
    }


def _without_subnormals(values: Any) -> Any:
    return np.where(np.abs(values) < np.finfo(np.float32).tiny, 0.0, values)
