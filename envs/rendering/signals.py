"""The outputs and margins that a run is shown with: those that the simulator scored."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from envs.draws import Draw, true_margins
from envs.scenario import Scenario
from envs.simulation import period
from envs.simulation.chance import Stream
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Array


def margin_names(scenario: Scenario) -> tuple[str, ...]:
    """The constraints on the state, and then those that hold the input."""
    return (*scenario.constraint_names, *scenario.model.input_constraint_names)


def margin_sizes(scenario: Scenario) -> Array:
    return np.concatenate([scenario.scales.margin, scenario.scales.input_margin])


def outputs_at(scenario: Scenario, x: Array, v: Array, draw: Draw | None = None) -> Array:
    """For each row of `x` and `v`, under the episode's own parameters if there is a `draw`."""
    model, parameters = scenario.model, _parameters(draw)
    if parameters is None or not model.varied_output:
        return model.output.at_each(x, v)
    return model.reference_output.at_each(v) + model.varied_error.at_each(x, v, parameters)


def margins_at(
    scenario: Scenario, x: Array, v: Array, acting: Sequence[Array], draw: Draw | None = None
) -> Array:
    """Likewise, a column for each of `margin_names`: the least under the inputs `acting`, or NaN if none."""
    model, parameters = scenario.model, _parameters(draw)
    of_state = model.margins.at_each(x, v) if draw is None else true_margins(scenario, draw, x, v)
    if not (acting and model.input_margins.size):
        return np.hstack([of_state, np.full((len(of_state), model.input_margins.size), np.nan)])
    if parameters is None:
        of_input = [model.input_margins.at_each(x, u, v) for u in acting]
    else:
        of_input = [model.varied_input_margins.at_each(x, u, v, parameters) for u in acting]
    return np.hstack([of_state, np.min(of_input, axis=0)])


def _parameters(draw: Draw | None) -> Array | None:
    return None if draw is None else draw.hidden.get("parameters")


def acting_inputs(scenario: Scenario, x0: Array, commands: Array, draw: Draw | None) -> tuple[Array, ...]:
    """What the plant got just before each sample, and just after it. Empty if no constraint asks.

    The commands, one for each period, pass the simulator's own delays, gains and lags again.
    """
    if not (scenario.model.input_margins.size and len(commands)):
        return ()
    if draw is None:  # what the suite did is unknown, but a dead time acts in any
        scenario = scenario.under(f"slow[factor={scenario.dt / scenario.keywords['dt']!r}]")
    layout, kernel = scenario.derived("actuator", _actuator)
    record, hidden = np.zeros(layout.size), {} if draw is None else draw.hidden
    period.start(scenario, layout, record, x0, hidden)
    drawing = [stress for stress in scenario.stresses if stress.stream]
    streams = [Stream(scenario, each, record[None, layout.slices[each.stream]]) for each in drawing]
    for stream in streams:
        stream.restart(0, hidden)
    advance, (first, last) = kernel.bind(record), np.empty((2, *commands.shape))
    for k, command in enumerate(commands):
        record[layout.slices["command"]] = command
        advance()
        first[k], last[k] = record[layout.slices["first"]], record[layout.slices["last"]]
        for stream in streams:
            stream.update()
    return np.vstack([first[:1], last]), np.vstack([first, last[-1:]])


def _actuator(scenario: Scenario) -> tuple[Layout, Kernel]:
    """A period without a plant. It notes the `first` input that acts, and the `last`."""
    now = period.record(scenario, first=scenario.nu, last=scenario.nu)
    h = period.step_length(scenario, now, scenario.dt)
    last, step = period.actuator(scenario, now, h)
    step |= {"last": last, "elapsed": now["elapsed"] + h, "left": now["left"]}
    return now, Kernel(
        now.size,
        now.stage(period.begin(scenario, now)),
        now.stage({"first": period.actuator(scenario, now, 0)[0]}),
        now.stage(step, repeat_while=period.unfinished(scenario, step)),
    )
