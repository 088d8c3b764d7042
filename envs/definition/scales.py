"""Typical sizes of a scenario's quantities, so that no default depends on the choice of units."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from envs.model import Model
from envs.utils.types import Array

_REFERENCE_SAMPLES = 2000


@dataclass(frozen=True)
class Scales:
    state: Array
    reference: Array
    output: Array
    input: Array
    margin: Array


def reference_path(model: Model, v0: Array, duration: float) -> Array:
    """The reference's state at evenly spaced times over the episode, one row per time."""
    v = ca.SX.sym("v", len(v0))
    rate = model.reference(v)
    jacobian = ca.Function("jacobian", [v], [ca.jacobian(rate, v)])(v0).full()
    fastest = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max()
    substeps = int(np.clip(np.ceil(4 * fastest * duration / _REFERENCE_SAMPLES), 1, 500))
    h = duration / (_REFERENCE_SAMPLES * substeps)
    k2 = model.reference(v + h / 2 * rate)
    k3 = model.reference(v + h / 2 * k2)
    step = ca.Function("step", [v], [v + h / 6 * (rate + 2 * k2 + 2 * k3 + model.reference(v + h * k3))])
    path = np.vstack([v0, step.fold(substeps).mapaccum(_REFERENCE_SAMPLES)(v0).full().T])
    if not np.isfinite(path).all():
        raise ValueError(f"reference_dynamics does not stay finite for {duration:g} s from v0")
    return path


def derive_scales(
    model: Model, starts: Array, path: Array, limits: tuple[Array, Array], duration: float
) -> Scales:
    targets = model.reference_output.function(path.T).full().T
    if not np.isfinite(targets).all():
        raise ValueError("reference_output is not finite along the reference")
    outputs = np.vstack([targets, model.output.function(starts.T).full().T])
    output = np.maximum(np.ptp(outputs, axis=0), 0.1 * np.abs(outputs).max(axis=0))
    output[output == 0] = output.max() or 1.0
    speed = np.abs(np.diff(targets, axis=0)).max(axis=0) * (len(path) - 1) / duration
    pace = max((speed / output).max(), 5 / duration)
    state = state_scale(model, starts, (limits[0] + limits[1]) / 2, output, pace)
    reference = np.abs(path).max(axis=0)
    reference[reference == 0] = 1.0
    return Scales(
        state=state,
        reference=reference,
        output=output,
        input=(limits[1] - limits[0]) / 2,
        margin=_margin_scale(model.margins.function, starts[0], state),
    )


def state_scale(model: Model, starts: Array, u: Array, output: Array, pace: float) -> Array:
    """Walk back from the outputs: a state is as large as it must be to move the one before it at `pace`."""
    x = ca.SX.sym("x", starts.shape[1])
    slopes = ca.Function(
        "slopes", [x], [ca.jacobian(model.output(x), x), ca.jacobian(model.dynamics(x, u), x)]
    )
    C, A = (np.nan_to_num(np.abs(matrix.full())) for matrix in slopes(starts[0]))
    with np.errstate(divide="ignore"):
        scale = (output[:, None] / C).min(axis=0)
        for _ in range(len(scale)):
            scale = np.where(np.isinf(scale), (pace * scale[:, None] / A).min(axis=0), scale)
    at_start = np.abs(starts).max(axis=0)
    unreached = np.where(at_start > 0, at_start, 1.0)
    return np.where(np.isfinite(scale) & (scale > 0), scale, unreached)


def _margin_scale(margins: ca.Function, x0: Array, state: Array) -> Array:
    """How much each margin changes when one state moves by a quarter of its scale."""
    moves = np.diag(state / 4)
    nearby = margins(np.vstack([x0 + moves, x0 - moves]).T).full().reshape(-1, 2 * len(x0))
    at_start = margins(x0).full().reshape(-1, 1)
    change = np.nan_to_num(np.abs(nearby - at_start), posinf=0.0).max(axis=1)
    # In the middle of a corridor such as 1 − x², the margin is flat and its height says more.
    ridge = (nearby[:, : len(x0)] + nearby[:, len(x0) :] < (2 - 1e-9) * at_start).any(axis=1)
    return np.where(change > 0, np.maximum(change, ridge * at_start.ravel() / 2), at_start.ravel())
