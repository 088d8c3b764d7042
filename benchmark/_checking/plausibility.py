"""What looks wrong with a scenario that is valid. Each warning names the cause and a mend."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy.linalg import expm

from envs import Scenario, suites
from envs.definition.output_sizes import OUTRUN
from envs.definition.probe import Mask, Probe
from envs.definition.room import spread_through
from envs.definition.sensing import NOISE_CLIP
from envs.definition.state_sizes import SLACK
from envs.utils.types import Array, Expression

_STIFF = 1000.0  # time constants in one period
_OVERPOWERED = 20.0  # ranges in one period: such limits stand for none
_UNEVEN = 100.0  # between the ranges of two outputs
_DRAWS = 40
_OFTEN_DOOMED = 0.1  # of the draws


def doubts(scenario: Scenario) -> list[str]:
    probe = Probe(scenario.model, scenario.x0, scenario.reference_path, (scenario.u_min, scenario.u_max))
    A, C = probe.slopes(probe.home)
    return [
        *_disconnected(scenario),
        *_out_of_reach(scenario),
        *_overpowered(scenario, A, probe.pushes(probe.home), C),
        *_period(scenario, A),
        *_outputs(scenario),
        *_starts(scenario),
        *_noise(scenario, probe, C),
        *_sizes_and_offsets(scenario),
    ]


def _uses(value: Expression, symbols: Expression) -> Mask:
    return ca.DM.ones(ca.jacobian_sparsity(value, symbols)).full() != 0


def _disconnected(scenario: Scenario) -> Iterator[str]:
    model = scenario.model
    x, u, v = ca.SX.sym("x", scenario.nx), ca.SX.sym("u", scenario.nu), ca.SX.sym("v", scenario.nv)
    rate = model.dynamics(x, u, v)
    driven = spread_through(_uses(rate, x), _uses(rate, u))
    for j in np.flatnonzero(~driven.any(axis=0)):
        yield f"The input {scenario.input_labels[j].name} does nothing: `dynamics` never uses it."
    for i in np.flatnonzero(~(_uses(model.output(x, v), x) @ driven).any(axis=1)):
        yield f"No input moves the output {scenario.output_labels[i].name}. Check `dynamics` and `output`."
    for i in np.flatnonzero(~(_uses(model.margins(x, v), x) @ driven).any(axis=1)):
        yield f"No input moves the constraint {scenario.constraint_names[i]}, so no controller can keep it."
    for name, parameter in scenario.parameters.items():
        if parameter.varies and name not in model.varied:
            yield f"The parameter {name} has a range, but neither `dynamics` nor a constraint uses it."


def _out_of_reach(scenario: Scenario) -> Iterator[str]:
    scales = scenario.scales
    error = np.abs(scenario.model.error(scenario.x0, scenario.v0))
    for i, label in enumerate(scenario.output_labels):
        if scales.crossing[i] == np.inf and (error[i] > scales.output[i] / 2 or scales.asked_pace[i]):
            yield (
                f"The inputs seem too weak to move {label.name} across its range of {scales.output[i]:.3g} "
                "within the episode. Check the input limits, the reference and `duration`."
            )
        elif scales.asked_pace[i] > OUTRUN / scales.crossing[i]:
            yield (
                f"The reference of {label.name} moves {scales.asked_pace[i] * scales.crossing[i]:.3g} times "
                "as fast as the plant can follow. If it is not meant as a step, check its unit of time."
            )


def _overpowered(scenario: Scenario, A: Array, B: Array, C: Array) -> Iterator[str]:
    generator = np.block([[A, B], [np.zeros((scenario.nu, scenario.nx + scenario.nu))]])
    with np.errstate(all="ignore"):
        moved = np.abs(C @ expm(generator * scenario.dt)[: scenario.nx, scenario.nx :]).sum(axis=1)
    if (ranges := (moved / scenario.scales.output).min()) > _OVERPOWERED:
        yield (
            f"In one period, full input moves each output by {ranges:.3g} times its range or more. Give "
            "realistic `u_min` and `u_max`, on which R and the methods' designs rest."
        )


def _period(scenario: Scenario, A: Array) -> Iterator[str]:
    poles = np.linalg.eigvals(A) * scenario.dt
    if poles.real.max() > 1:
        yield (
            f"The plant is unstable at the start, with a time constant of "
            f"{scenario.dt / poles.real.max():.2g}, which is less than one period. Make `dt` smaller."
        )
    elif np.abs(poles).max() > _STIFF:
        yield (
            f"The plant has a mode {np.abs(poles).max():,.0f} times as fast as the period, which is slow to "
            "simulate and to predict. Replace it by its steady state if you can."
        )


def _outputs(scenario: Scenario) -> Iterator[str]:
    labels, ranges = scenario.output_labels, scenario.scales.output
    if ranges.max() > _UNEVEN * ranges.min():
        yield (
            f"J_e adds the outputs as they are, so {labels[ranges.argmax()].name} (range {ranges.max():.3g}) "
            f"hides {labels[ranges.argmin()].name} ({ranges.min():.3g}). Scale them in `output` and the "
            "reference."
        )
    errors = np.abs(scenario.model.error.at_each(scenario.starts, scenario.v0)).max(axis=0)
    for label, error in zip(labels, errors, strict=True):
        if label.unit == "rad" and error > np.pi:
            yield (
                f"{label.name} starts {error:.3g} rad from its target, so it goes the long way round. If a "
                "whole turn makes no difference, list it in `angles`."
            )


def _starts(scenario: Scenario) -> Iterator[str]:
    escape = suites.escape_of(scenario)
    for name, hopeless in zip(scenario.constraint_names, escape.hopeless, strict=False):
        if hopeless:
            yield (
                f"The first start looks doomed: on the linearised plant no input keeps {name} positive. "
                "`optimum` tells whether it finds a safe run."
            )
    if scenario.stress.random_start is not None:
        rng = np.random.default_rng(0)
        try:
            doomed = np.mean([not escape.possible(suites.random_start(scenario, rng)) for _ in range(_DRAWS)])
        except ValueError as error:
            yield f"{error}."
            return
        if doomed >= _OFTEN_DOOMED:
            yield f"About {doomed:.0%} of the draws of `random_start` look doomed, or nearly. Narrow it."


def _noise(scenario: Scenario, probe: Probe, C: Array) -> Iterator[str]:
    bound = NOISE_CLIP * np.broadcast_to(scenario.stress.noise_std, scenario.nx)
    if (seen := np.linalg.norm(np.abs(C) @ bound) / NOISE_CLIP) > scenario.tolerance:
        yield (
            f"Noise moves the outputs by about {seen:.3g}, more than the tolerance of "
            f"{scenario.tolerance:.3g}. Check `noise_std` and `tolerance`."
        )
    blurs = np.abs(probe.margin_slopes(scenario.x0, scenario.v0)[0]) @ bound
    margins = scenario.model.margins(scenario.x0, scenario.v0)
    for name, blur, margin in zip(scenario.constraint_names, blurs, margins, strict=False):
        if blur > margin:
            yield (
                f"Noise moves {name} by up to {blur:.3g}, more than its margin of {margin:.3g} at the start. "
                "Give a smaller `noise_std`, or start further away."
            )


def _sizes_and_offsets(scenario: Scenario) -> Iterator[str]:
    scales, given = scenario.scales, scenario.keywords
    if given["state_scale"] is not None:
        for i in np.flatnonzero(scales.state > SLACK * scales.room):
            yield (
                f"`state_scale` gives {scenario.state_labels[i].name} a size of {scales.state[i]:.3g}, but "
                f"it can span only about {scales.room[i]:.3g}."
            )
    if given["idle_input"] is None:
        for j in np.flatnonzero(scenario.stress.gain_origin):
            yield (
                f"Zero is far outside the limits of {scenario.input_labels[j].name}, so it idles at its "
                f"limit of {scenario.idle_input(scenario.x0)[j]:g}. Give the usual value as `idle_input`."
            )
