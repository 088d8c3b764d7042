"""One stage of one sample, as expressions, and the arrays on which its compiled form rolls out them all."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping, joint_rate
from envs.symbolic.lanes import Recurrence
from envs.symbolic.native import Layout
from envs.utils.types import Array, Expression

Point = tuple[Expression, Expression]  # x and v

_SMOOTHING = 3e-3  # of the outputs' range: samples of a kink say little about the way down
# The price of a margin falls by e to this power along the plan. What is far ahead can be mended later, and at
# the full price it would outweigh all tracking.
_PRICE_DECAY = 4.5
# To use up the whole back-off costs as much as this shortfall, whatever a constraint's typical size.
_ENTRY = 0.01
_PARABOLA_ERROR = 0.03  # of the bend, for a margin that is not quite a parabola over a step
_TINY = 1e-300


class Stage:
    """A sample's input is `u − gain·(its z − z) + shape·noise`, within the input and rate limits.

    `z` is the state, followed by the last value of each input whose rate is limited. Inputs are scaled to
    ±1. `row` lays out what all samples share in a stage, and `sample` what each has when that begins.
    """

    def __init__(self, plant: Plant, stepping: Stepping) -> None:
        scenario, self.plant, self.stepping = plant.scenario, plant, stepping
        self.limited = np.flatnonzero(np.isfinite(scenario.du_max))
        self.rest_input = (plant.equilibria.rest[1] - plant.middle_input) / plant.scales.input
        nu, nz = scenario.nu, scenario.nx + len(self.limited)
        # `ahead` is the time until the stage begins, `span` that of the plan, and `slew` 1 or infinite.
        self.row = row = Layout(
            v=scenario.nv, ahead=1, length=1, span=1, slew=1,
            effort=1, terminal=1, lead=1, price=1, backoff=1, reserve=1,
            u=nu, z=nz, gain=(nu, nz), shape=(nu, nu),
        )  # fmt: skip
        self.sample = sample = Layout(z=nz, error=scenario.ny, u=nu, cost=1, clearance=1)
        noise = ca.SX.sym("noise", nu)

        gain, shape = row["gain"].reshape((nz, nu)).T, row["shape"].reshape((nu, nu)).T
        wanted = row["u"] - gain @ (sample["z"] - row["z"]) + shape @ noise
        u, mean = self._through_actuator(ca.fmin(ca.fmax(wanted, -1), 1))
        start = ca.vertcat(sample["z"][: scenario.nx], row["v"])
        rate = joint_rate(plant, plant.middle_input + plant.scales.input * mean)
        course = [start, *stepping.states(rate, start, row["length"], 2 * stepping.substeps)]
        points = [scenario.split(point) for point in course]
        tracking, error = self._tracking(points)
        penalty, clearance = self._safety(points, plant.middle_input + plant.scales.input * u)
        cost = tracking + penalty + row["length"] * row["effort"] * ca.sumsqr(u - self.rest_input)

        z = ca.vertcat(points[-1][0], u[self.limited.tolist(), 0])
        after = ca.vertcat(z, error, u, sample["cost"] + cost, ca.fmin(sample["clearance"], clearance))
        handed_on = ca.vertcat(points[-1][1], row["ahead"] + row["length"])
        shared, own = (ca.vertcat(*(layout[name] for name in layout.shapes)) for layout in (row, sample))
        outputs = [ca.densify(handed_on), ca.densify(after)]
        self.run = Recurrence(ca.Function("stage", [shared, noise, own], outputs))

    def _through_actuator(self, command: Expression) -> tuple[Expression, Expression]:
        """The input at the stage's end, and its mean over the stage, while it ramps towards `command`."""
        plant, row, scenario = self.plant, self.row, self.plant.scenario
        end, mean = ca.SX(command), ca.SX(command)
        for place, i in enumerate(self.limited.tolist(), scenario.nx):
            reach = row["slew"] * row["length"] * scenario.du_max[i] / plant.scales.input[i]
            move = ca.fmin(ca.fmax(command[i] - self.sample["z"][place], -reach), reach)
            end[i] = self.sample["z"][place] + move
            ramp = ca.fmax(ca.fabs(move) / reach - scenario.dt / row["length"], 0)  # its share of the stage
            mean[i] = end[i] - move * ramp * 0.5
        return end, mean

    def _extrapolated(self, values: list[Expression]) -> Expression:
        """The last of a stage's evenly spaced values, `lead` later."""
        steps = self.row["lead"] * (len(values) - 1) / self.row["length"]
        return values[-1] + steps * (values[-1] - values[-2])

    def _tracking(self, points: list[Point]) -> tuple[Expression, Expression]:
        """∫‖e‖ dt with the terminal cost, and the last error. Errors are in units of the outputs' range."""
        row, unit = self.row, 1 / np.linalg.norm(self.plant.scales.output)
        errors = [self.plant.model.error(x, v) * unit for x, v in points]
        running = sum(map(_size, errors[1:])) * (row["length"] / len(errors[1:]))
        return running + row["terminal"] * _size(self._extrapolated(errors)), errors[-1]

    def _safety(self, points: list[Point], u: Expression) -> tuple[Expression, Expression]:
        """The penalty for the margins that fall short, and the least margin."""
        plant, row, (x, v) = self.plant, self.row, points[-1]
        share = (row["ahead"] + row["length"]) / row["span"]
        margins = [plant.limits(*point) for point in points]
        dips = [_lowest(*margins[k : k + 3]) for k in range(0, len(margins) - 2, 2)]
        least, last = functools.reduce(ca.fmin, dips), margins[-1]
        kept = row["backoff"] + row["reserve"] * share + plant.noise_allowance(x, v)
        final = _excess(kept - self._extrapolated(margins))
        if plant.input_limit_names:
            first, at_end = plant.input_limits(points[0][0], u, points[0][1]), plant.input_limits(x, u, v)
            least, last = ca.vertcat(least, ca.fmin(first, at_end)), ca.vertcat(last, at_end)
            kept = ca.vertcat(kept, row["backoff"] + plant.input_noise_allowance(x, u, v))
        # The last margin counts apart, as the least may be the first, which no input changes.
        short = _excess(kept - least) + _excess(kept - last)
        price = row["price"] * ca.exp(-_PRICE_DECAY * share)
        clearance = ca.mmin(ca.vertcat(np.inf, least))
        inside = ca.fmin(ca.fmax(1 - clearance / (row["backoff"] + _TINY), 0), 1)
        return price * (row["length"] * (short + _ENTRY * inside) + row["terminal"] * final), clearance


def _size(error: Expression) -> Expression:
    return ca.sqrt(ca.sumsqr(error) + _SMOOTHING**2)


def _excess(values: Expression) -> Expression:
    """The sum of the positive ones. Unlike fmax, this keeps a NaN."""
    return ca.sum1(values + ca.fabs(values)) * 0.5


def _lowest(first: Expression, middle: Expression, last: Expression) -> Expression:
    """The least value of the parabola through three evenly spaced ones: a long stage jumps no obstacle."""
    slope, bend = (last - first) * 0.5, first + last - 2 * middle
    at = ca.fmin(ca.fmax(-slope / ca.fmax(bend, _TINY), -1), 1)
    return middle + at * (slope + at * bend * 0.5) - _PARABOLA_ERROR * ca.fabs(bend)


class Samples:
    """`noise[stage, input, sample]`, and each sample's course, `states[stage, entry, sample]`."""

    def __init__(self, stage: Stage, horizon: int, count: int) -> None:
        self._run, self._slices = stage.run, stage.sample.slices
        self.noise = np.zeros((horizon, stage.plant.scenario.nu, count))
        self.states = np.zeros((horizon + 1, stage.sample.size, count))
        self["clearance"][0] = np.inf
        self._starts, self._ends = self.states[:-1], self.states[1:]
        self._first, self._costs = self["z"][0].T, self["cost"][-1, 0]

    def __getitem__(self, name: str) -> Array:
        return self.states[:, self._slices[name]]

    def roll_out(self, table: Array, z: Array) -> Array:
        """Each sample's cost from `z`. It is infinite where the model is undefined."""
        self._first[...] = z
        self._run(table, self.noise, self._starts, self._ends)
        return np.fmin(self._costs, np.inf)
