"""All that a scenario gives or has derived, as tables of text."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from envs import Scenario, suites
from envs.physics.truths import BlackBox, Traced
from envs.rendering.signals import margin_names, margin_sizes, margins_at
from leaderboard.tables.table import Table


def tables(scenario: Scenario) -> list[Table]:
    parts = (_states, _inputs, _outputs, _constraints, _sensors, _parameters, _task)
    return [table for part in parts if (table := part(scenario)).rows]


def _table(columns: dict[str, Iterable[Any]], words: int = 1) -> Table:
    return Table.of(columns, (map(_text, row) for row in zip(*columns.values(), strict=True)), words)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value + 0.0:.4g}" if np.isfinite(value) else "-"


def _marked(scenario: Scenario, heading: str, keyword: str) -> str:
    return heading + ("" if scenario.keywords[keyword] is None else " (given)")


def _states(scenario: Scenario) -> Table:
    scales, sampler = scenario.scales, scenario.stress.random_start
    if sampler is None:
        starts = [f"±{suites.START_SPREAD * size:.3g}" for size in scales.state]
    elif callable(sampler):
        starts = ["a function"] * scenario.nx
    else:
        starts = [f"{low:.4g} to {high:.4g}" for low, high in zip(*sampler, strict=True)]
    return _table(
        {
            "state": map(str, scenario.state_labels),
            "start": scenario.x0,
            _marked(scenario, "size", "state_scale"): scales.state,
            "room": [
                f"{room:.2g}" if room < 1e4 * size else "-"
                for room, size in zip(scales.room, scales.state, strict=True)
            ],
            _marked(scenario, "random starts", "random_start"): starts,
            _marked(scenario, "noise σ", "noise_std"): np.broadcast_to(
                scenario.stress.noise_std, scenario.nx
            ),
            _marked(scenario, "gust on its rate", "gust"): scenario.gust,
        }
    )


def _inputs(scenario: Scenario) -> Table:
    stress = scenario.stress
    return _table(
        {
            "input": map(str, scenario.input_labels),
            "min": scenario.u_min,
            "max": scenario.u_max,
            "largest rate": scenario.du_max,
            _marked(scenario, "idle", "idle_input"): scenario.idle_input(scenario.x0),
            _marked(scenario, "weight R", "R"): np.diag(scenario.R),
            "gain error": [
                f"±{100 * stress.gain_error:g}% about {origin:g}" for origin in stress.gain_origin
            ],
        }
    )


def _outputs(scenario: Scenario) -> Table:
    model, labels = scenario.model, scenario.output_labels
    targets = model.reference_output.at_each(scenario.reference_path)
    spans = [(_text(values.min()), _text(values.max())) for values in targets.T]
    weight = "first weight Q" if callable(scenario.keywords["Q"]) else "weight Q"
    return _table(
        {
            "output": [f"{label}{', wraps' * (i in model.angles)}" for i, label in enumerate(labels)],
            "start": model.output(scenario.x0, scenario.v0),
            "reference": [low if low == high else f"{low} to {high}" for low, high in spans],
            "range": scenario.scales.output,
            "least time to cross it": scenario.scales.crossing,
            _marked(scenario, weight, "Q"): np.diag(scenario.Q(model.error(scenario.x0, scenario.v0))),
        }
    )


def _constraints(scenario: Scenario) -> Table:
    x, held = scenario.x0, scenario.model.input_constraint_names
    return _table(
        {
            "constraint": [
                name + ", under the idle input" * (name in held) for name in margin_names(scenario)
            ],
            "margin at the start": margins_at(scenario, x, scenario.v0, [scenario.idle_input(x)])[0],
            "size": margin_sizes(scenario),
        }
    )


def _sensors(scenario: Scenario) -> Table:
    sensors = scenario.sensing.sensors
    if scenario.keywords["measure"] is None:
        names = [*map(str, scenario.output_labels), *(str(scenario.state_labels[i]) for i in sensors.added)]
    else:
        names = [f"measure[{i}]" for i in range(len(sensors.std))]
    return _table(
        {_marked(scenario, "reading in the sensors suite", "measure"): names, "noise σ": sensors.std}
    )


def _parameters(scenario: Scenario) -> Table:
    parameters = scenario.parameters.values()
    return _table(
        {
            "parameter": scenario.parameters,
            "nominal": [p.nominal for p in parameters],
            "range": [f"{p.low:g} to {p.high:g}" if p.varies else "-" for p in parameters],
        }
    )


def _task(scenario: Scenario) -> Table:
    units = {label.unit for label in scenario.output_labels}
    unit = f" {units.pop()}" if len(units) == 1 else ""
    values = {
        "duration": f"{scenario.duration:.4g}, in {scenario.steps:,} periods of {scenario.dt:.4g}",
        "pace": f"{scenario.scales.pace:.3g} ranges per unit of time",
        _marked(scenario, "tolerance", "tolerance"): f"{scenario.tolerance:.3g}{unit}".strip(),
        "published starts": str(len(scenario.starts)),
        "size of v": ", ".join(map(_text, scenario.scales.reference)),
        **_true_plant(scenario),
        "definition": scenario.definition,
    }
    return _table({"task": values, "": values.values()}, words=2)


def _true_plant(scenario: Scenario) -> dict[str, str]:
    """How it differs from `dynamics`, if it does."""
    truth, facts = scenario.truth, {}
    if isinstance(truth, BlackBox):
        facts["truth"] = f"{truth.name}, a black box sampled {truth.samples(scenario.dt)} times a period"
    elif isinstance(truth, Traced):
        facts["truth"] = f"other equations, with {len(truth.hidden)} hidden state(s)"
    if scenario.dead_time:
        facts["dead time"] = f"{scenario.dead_time:.4g}, or {scenario.dead_time / scenario.dt:.3g} periods"
    if scenario.keywords["model_error"] is not None:
        facts["model error in each rate"] = ", ".join(map(_text, np.ravel(scenario.model_error)))
    return facts
