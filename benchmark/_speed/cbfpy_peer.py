"""cbfpy's safety filter on a scenario's own barrier conditions. It needs `cbfpy`, and so JAX."""

from __future__ import annotations

import importlib.util
import operator
import os
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from controllers.base import Unsupported
from controllers.plant.analysis import Plant
from controllers.plant.linearising import repeated_pole
from envs import Scenario
from envs.utils.types import Array, Expression

# What cbfpy recommends for a processor. JAX reads these when it is first imported.
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}
_RATE = 5.0  # per response time
_FUNCTIONS = "sin cos tan asin acos atan atan2 sinh cosh tanh exp log sqrt fabs sign fmin fmax pow"


def installed() -> bool:
    return importlib.util.find_spec("cbfpy") is not None


def _in_jax(symbols: Expression, value: Expression) -> Callable[[Any], Any]:
    """`value` as a flat JAX function of `symbols`, column by column."""
    jnp = importlib.import_module("jax.numpy")
    operations: dict[int, Any] = {
        **{getattr(ca, f"OP_{name.upper()}"): getattr(jnp, name) for name in _FUNCTIONS.split()},
        ca.OP_ADD: operator.add, ca.OP_SUB: operator.sub, ca.OP_MUL: operator.mul,
        ca.OP_NEG: operator.neg, ca.OP_SQ: jnp.square, ca.OP_INV: jnp.reciprocal, ca.OP_CONSTPOW: jnp.pow,
        ca.OP_DIV: operator.truediv, ca.OP_TWICE: lambda a: 2 * a,
    }  # fmt: skip
    function = ca.Function("value", [symbols], [ca.densify(ca.vec(value))])

    def evaluate(z: Any) -> Any:
        work: dict[int, Any] = {}
        result = [0.0] * value.numel()
        for k in range(function.n_instructions()):
            op = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if op == ca.OP_CONST:
                work[targets[0]] = function.instruction_constant(k)
            elif op == ca.OP_INPUT:
                work[targets[0]] = z[sources[1]]
            elif op == ca.OP_OUTPUT:
                result[targets[1]] = work[sources[0]]
            elif op in operations:
                work[targets[0]] = operations[op](*(work[source] for source in sources))
            else:
                raise Unsupported("the model has a branch or a table")
        return jnp.array(result)

    return evaluate


def _barriers(plant: Plant, rate: float) -> Expression:
    """Each constraint, raised to relative degree one as `cbf-qp` raises it."""
    chains = [plant.affine.derivatives(margin) for margin in ca.vertsplit(plant.limits(plant.x))]
    raised = [
        ca.dot(ca.DM(repeated_pole(rate, len(chain) - 2)), ca.vertcat(*chain[:-1]))
        for chain in chains
        if chain
    ]
    if not raised:
        raise Unsupported("there is no constraint to filter for")
    return ca.vertcat(*raised)


def safety_filter(scenario: Scenario) -> Callable[[Array, Array], Array]:
    """The compiled filter of an observation and a wanted input, with the faster solver if it is there."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    jax = importlib.import_module("jax")
    jax.config.update("jax_enable_x64", True)  # another peer may have imported JAX already
    cbfpy = importlib.import_module("cbfpy")
    plant = Plant(scenario)
    plant.affine.require("cbfpy")
    rate, size = _RATE / plant.timing.response_time, plant.obs.numel()
    drift = _in_jax(plant.obs, ca.vertcat(plant.affine.f, plant.model.reference(plant.v)))
    effect = _in_jax(plant.obs, ca.vertcat(plant.affine.g, ca.SX(scenario.nv, scenario.nu)).T)
    barriers = _in_jax(plant.obs, _barriers(plant, rate))
    methods = {
        "f": drift,
        "g": lambda z: effect(z).reshape(size, scenario.nu),
        "h_1": barriers,
        "alpha": lambda h: rate * h,
    }
    config = type("Config", (cbfpy.CBFConfig,), {name: staticmethod(f) for name, f in methods.items()})
    backend = "elastiqp" if importlib.util.find_spec("elastiqp") else "qpax"
    limits = (scenario.u_min, scenario.u_max)
    cbf = cbfpy.CBF.from_config(config(size, scenario.nu, *limits, solver_tol=1e-5, backend=backend))
    compiled = jax.jit(cbf.safety_filter)
    return lambda obs, wanted: np.asarray(compiled(obs, wanted))
