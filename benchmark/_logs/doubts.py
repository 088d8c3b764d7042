"""Signs that a log's score is not what it seems. Each is a warning of `advice`, with its particulars."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy.integrate import cumulative_trapezoid

from benchmark._logs.measuring import Measured, acting_at, evaluate
from benchmark._logs.reading import Log
from benchmark._logs.sampling import Sampling
from envs import Scenario
from envs.rendering.signals import margin_names
from envs.symbolic.graphs import mentions
from leaderboard.format import advice

Doubt = tuple[str, str]

_OTHER_START = 0.05  # of a state's size: 25 times a good sensor's noise
_FAR_OUT = 10.0  # sizes from the start; degrees for radians are a factor of 57
_OVER_LIMIT = 0.02  # of an input's range
_COARSE = 0.05  # of J_e between lines and the cubic, whose own error is several times smaller
_LONGER = 1.05  # episodes
_WINDOWS, _POINTS_PER_WINDOW = 20, 200
_UNEXPLAINED = 0.5  # of a state's movement, and of its size: more than noise or a fair model leaves


def nearest_start(log: Log, scenario: Scenario) -> int:
    return int(np.abs((scenario.starts - log.states[0]) / scenario.scales.state).max(axis=1).argmin())


def doubts(log: Log, scenario: Scenario, sampling: Sampling, measured: Measured) -> Iterator[Doubt]:
    metrics = measured.metrics
    yield from ((advice.OTHER_UNITS, doubt) for doubt in log.doubts)
    if sampling.has_gap:
        yield (
            advice.GAPS,
            f"there is no sample for {sampling.longest:.3g} from t = {sampling.longest_from:.4g}",
        )
    negligible = 0.01 * scenario.tolerance * sampling.end
    if abs(measured.J_e_by_lines - metrics.J_e) > max(_COARSE * metrics.J_e, negligible):
        yield advice.COARSE, f"with straight lines between the samples, J_e is {measured.J_e_by_lines:.4g}"
    if measured.near_miss is not None:
        yield (
            advice.NEAR_MISS,
            f"a smooth curve through the samples is unsafe at t = {measured.near_miss:.4g}",
        )
    yield from _start(log, scenario)
    yield from _sizes(log, scenario, sampling)
    yield from _motion(scenario, measured)
    yield from _afterwards(log, scenario, sampling)


def _start(log: Log, scenario: Scenario) -> Iterator[Doubt]:
    first, start = log.states[0], scenario.starts[nearest_start(log, scenario)]
    offsets = np.abs(first - start) / scenario.scales.state
    theirs, ours = (np.linalg.norm(scenario.model.error(x, scenario.v0)) for x in (first, start))
    if offsets.max() > _OTHER_START or theirs < ours - scenario.tolerance:
        k = int(offsets.argmax())
        yield (
            advice.OTHER_START,
            f"{scenario.state_labels[k].name} starts at {first[k]:.4g}, not {start[k]:.4g}",
        )


def _sizes(log: Log, scenario: Scenario, sampling: Sampling) -> Iterator[Doubt]:
    x = log.states[: sampling.count]
    reach = np.abs(x - scenario.starts[nearest_start(log, scenario)]) / scenario.scales.state
    row, k = np.unravel_index(reach.argmax(), reach.shape)
    if reach[row, k] > _FAR_OUT:
        name, size = scenario.state_labels[k].name, scenario.scales.state[k]
        yield advice.OTHER_UNITS, f"{name} reaches {x[row, k]:.4g}, and its usual size is {size:.3g}"
    if log.inputs is not None:
        u, low, high = log.inputs[: sampling.count - 1], scenario.u_min, scenario.u_max
        excess = np.maximum(u - high, low - u) / (high - low)
        row, k = np.unravel_index(excess.argmax(), excess.shape)
        if excess[row, k] > _OVER_LIMIT:
            name, limits = scenario.input_labels[k].name, f"{low[k]:.4g} to {high[k]:.4g}"
            yield advice.OVER_LIMITS, f"{name} reaches {u[row, k]:.4g}, outside {limits}"


def _motion(scenario: Scenario, measured: Measured) -> Iterator[Doubt]:
    """A state that no input or uncertain parameter drives, such as a position, must follow from the rest."""
    model = scenario.model
    x, u, v, p = model.varied_dynamics.function.sx_in()
    rates, unknown = model.varied_dynamics(x, u, v, p), ca.vertcat(u, p)
    rows = np.linspace(0, len(measured.time) - 1, _WINDOWS * _POINTS_PER_WINDOW + 1).round().astype(int)
    states = measured.states[rows]
    slopes = model.dynamics.at_each(states, scenario.u_max, measured.reference[rows])
    integrals = cumulative_trapezoid(slopes, measured.time[rows], axis=0, initial=0)
    logged, implied = (np.diff(values[::_POINTS_PER_WINDOW], axis=0) for values in (states, integrals))
    moved, due, unexplained = (np.abs(values).sum(axis=0) for values in (logged, implied, logged - implied))
    unexplained -= scenario.model_error * measured.time[-1]
    for k in np.flatnonzero(unexplained > _UNEXPLAINED * np.max([moved, due, scenario.scales.state], axis=0)):
        if not any(mentions(rates[int(k)], ca.SX(symbol)) for symbol in unknown.nonzeros()):
            name = scenario.state_labels[k].name
            yield advice.OTHER_UNITS, f"{name} does not move as the model and the other states say it must"
            return


def _afterwards(log: Log, scenario: Scenario, sampling: Sampling) -> Iterator[Doubt]:
    if log.time[-1] > max(_LONGER * sampling.end, sampling.end + 2 * sampling.usual):
        yield advice.LONGER, f"it lasts {log.time[-1]:.6g}, and the first {sampling.end:g} were scored"
    later = log.time > sampling.end * (1 + 1e-9)
    if later.any() and margin_names(scenario):
        time = log.time[later]
        # Of v, a margin reads only the clock.
        v = np.tile(scenario.v0, (len(time), 1))
        if scenario.model.clock is not None:
            v[:, scenario.model.clock] += time
        u = acting_at(log, scenario, time)
        if (unsafe := evaluate(scenario, log.states[later], u, v).margin <= 0).any():
            yield advice.UNSAFE_LATER, f"it is unsafe at t = {time[unsafe.argmax()]:.6g}"
