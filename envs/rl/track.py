"""States that follow a reference in time, so that training can begin at any moment of the episode."""

from __future__ import annotations

import casadi as ca
import numpy as np

from envs.scenario import Scenario
from envs.symbolic.native import Compiled
from envs.utils.types import Array

_MOMENTS = 100
# Small, so that it only decides among the states that fit: those that nothing asks to move stay put.
_STAY_WEIGHT = 1e-2
_EVALUATIONS = 20  # each fit begins at the last, and a rough one does no harm


def targets(scenario: Scenario) -> Array:
    """The reference's outputs along `reference_path`, with angles joined the short way round."""
    values, angles = scenario.model.reference_output.at_each(scenario.reference_path), scenario.model.angles
    values[:, list(angles)] = np.unwrap(values[:, list(angles)], axis=0)
    return values


def track(scenario: Scenario) -> Array:
    """Rows `[x, v]` at evenly spaced times, in which the outputs have the reference's value and rate.

    Constraints are ignored. Where no state fits, the row is the nearest one found.
    """
    from scipy import optimize  # not at the top, as it would double the time of `import envs`

    path, x = scenario.reference_path, scenario.x0
    slopes = np.diff(targets(scenario), axis=0) * (len(path) - 1) / scenario.duration
    misfit, scale, rows = _misfit(scenario), scenario.scales.state, []
    for window in np.array_split(np.arange(len(slopes)), _MOMENTS):
        v, slope = path[window[0]], np.median(slopes[window], axis=0)  # a jump is not a speed
        fit = optimize.least_squares(
            lambda move, *rest: np.nan_to_num(misfit(move, *rest)[0].ravel(), nan=1e6),
            np.zeros(scenario.nx),
            lambda move, *rest: np.nan_to_num(misfit(move, *rest)[1].reshape(-1, len(move))),
            args=(x, v, slope),
            max_nfev=_EVALUATIONS,
        )
        x = x + scale * fit.x
        rows.append(np.concatenate([x, v]))
    return np.array(rows)


def _misfit(scenario: Scenario) -> Compiled:
    """The residuals of a move from the last state, in state scales, and their Jacobian."""
    model, scales = scenario.model, scenario.scales
    sizes = {"move": scenario.nx, "last": scenario.nx, "v": scenario.nv, "slope": scenario.ny}
    symbols = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
    move, last, v, slope = symbols.values()
    x, u = ca.SX.sym("x", scenario.nx), ca.SX.sym("u", scenario.nu)
    rates = ca.jtimes(model.output(x, v), x, model.dynamics(x, u, v))
    if model.timed_output:
        rates += ca.jtimes(model.output(x, v), v, model.reference(v))
    lag = (rates - slope) * scenario.duration / scales.output
    # An input can match the rate of an output that it drives directly, whatever the state.
    lags = [entry for entry in ca.vertsplit(lag) if not ca.depends_on(entry, u)]
    residuals = ca.vertcat(model.error(x, v) / scales.output, *lags, _STAY_WEIGHT * move)
    residuals = ca.Function("residuals", [x, move, v, slope], [residuals])(
        last + scales.state * move, move, v, slope
    )
    return Compiled(symbols, {"residuals": residuals, "jacobian": ca.jacobian(residuals, move)})
