"""Whether an episode can start at a state."""

from __future__ import annotations

from typing import Any

import numpy as np

from envs.model import Model
from envs.utils import checks
from envs.utils.types import Array

_TRIED_INPUTS = 64


def check_start(scenario: Any, x: Array, v: Array) -> None:
    model, limits, start = (
        scenario.model,
        (scenario.u_min, scenario.u_max),
        f"x0 = {checks.brief(x.tolist())}",
    )
    if not (model.workspace(x) > 0).all() or (np.abs(x) >= scenario.state_limit).any():
        raise ValueError(f"{start} is outside the workspace")
    for name, margin in zip(model.constraint_names, model.margins(x, v), strict=True):
        if not margin > 0:
            raise ValueError(f"{start} is unsafe: constraint {name!r} is {margin:.4g}, not positive")
    if not np.isfinite(model.dynamics(x, np.mean(limits, axis=0), v)).all():
        raise ValueError(f"dynamics is not finite at {start}")
    if not np.isfinite(model.output(x, v)).all():
        raise ValueError(f"output is not finite at {start}")
    if name := unkept_input_constraint(model, x, v, limits):
        raise ValueError(
            f"{start} is unsafe: found no input within the limits that keeps constraint {name!r}"
        )


def unkept_input_constraint(model: Model, x: Array, v: Array, limits: tuple[Array, Array]) -> str | None:
    """None if some input keeps all constraints that hold the input; else the worst under the best input."""
    if not model.input_margins.size:
        return None
    low, high = limits

    def margins(shares: Array) -> Array:
        return np.nan_to_num(model.input_margins.at_each(x, low + shares * (high - low), v), nan=-1e30)

    shares = np.random.default_rng(0).uniform(-0.25, 1.25, (_TRIED_INPUTS, len(low)))
    shares = np.vstack([-low / (high - low), shares]).clip(0, 1)
    if ((tried := margins(shares)) > 0).all(axis=1).any():
        return None

    from scipy import optimize

    # Raise the least margin, which is the last unknown.
    sizes = np.median(np.abs(tried), axis=0) + np.finfo(float).tiny
    least = (tried / sizes).min(axis=1)
    best = optimize.minimize(
        lambda z: -z[-1],
        np.append(shares[least.argmax()], least.max()),
        method="SLSQP",
        bounds=[(0, 1)] * len(low) + [(None, None)],
        constraints={"type": "ineq", "fun": lambda z: margins(z[:-1])[0] / sizes - z[-1]},
        options={"ftol": 1e-12},
    )
    found = margins(best.x[:-1].clip(0, 1))[0] / sizes
    return None if (found > 0).all() else model.input_constraint_names[int(found.argmin())]
