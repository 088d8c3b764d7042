"""A run's signals over time, by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from controllers.rollout import Played
from envs import Scenario, suites
from envs.rendering.signals import acting_inputs, margin_names, margins_at, outputs_at
from envs.sheets.reader import text_cell
from envs.utils.types import Array

if TYPE_CHECKING:  # workers import this module, and pandas would be a third of their start
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Recording:
    """Each array has one row per sample, and the samples need not be evenly spaced."""

    scenario: Scenario
    name: str  # of the controller
    verdict: str  # a few words for a legend, such as "J_e 1.35, safe"
    cut_short: bool
    time: Array
    states: Array
    outputs: Array
    targets: Array
    inputs: Array | None  # each holds from its sample on
    margins: Array
    late: Array | None = None  # in real time: the lateness of the step that begins here; NaN if none does
    signals: Mapping[str, Array] = field(default_factory=dict)  # the controller's own

    def frame(self) -> pd.DataFrame:
        """Time, states, outputs, targets, inputs and margins. `attrs["units"]` has the columns' units."""
        import pandas as pd

        scenario = self.scenario
        taken: dict[str, str] = {"time": ""}

        def named(kind: str, name: str, unit: str = "") -> str:
            while name in taken:
                name = f"{name} {kind}"
            taken[name] = unit
            return name

        # States and inputs are named first, so that they keep their names if an output shares one.
        states = [named("state", label.name, label.unit) for label in scenario.state_labels]
        inputs = [named("input", label.name, label.unit) for label in scenario.input_labels]
        outputs = [named("output", label.name, label.unit) for label in scenario.output_labels]
        targets = [named("target", f"{label.name} target", label.unit) for label in scenario.output_labels]
        margins = [named("margin", name) for name in margin_names(scenario)]
        groups = [
            (["time"], self.time[:, None]),
            (states, self.states),
            (outputs, self.outputs),
            (targets, self.targets),
            *([] if self.inputs is None else [(inputs, self.inputs)]),
            (margins, self.margins),
            *([] if self.late is None else [([named("steps", "late")], self.late[:, None])]),
            *(([named("signal", name)], values[:, None]) for name, values in self.signals.items()),
        ]
        frame = pd.DataFrame({name: values[:, k] for names, values in groups for k, name in enumerate(names)})
        frame.attrs["units"] = {name: taken[name] for name in frame.columns if taken[name]}
        return frame


def record(
    scenario: Scenario,
    name: str,
    time: Array,
    samples: Array,
    inputs: Array | None,
    *,
    acting: Sequence[Array] = (),
    draw: suites.Draw | None = None,
    verdict: str = "",
    cut_short: bool = False,
    lateness: Sequence[int] | None = None,
    signals: Mapping[str, Array] | None = None,
) -> Recording:
    """From `[x, v]` at each time and the inputs, if known. An input too few is the last one, still held.

    `acting` and `draw` are those of `margins_at`.
    """
    x, v = scenario.split(samples)
    if inputs is not None and len(inputs) < len(time):
        inputs = np.vstack([inputs, inputs[-1:] if len(inputs) else np.full((1, scenario.nu), np.nan)])
    outputs, targets = outputs_at(scenario, x, v, draw), scenario.model.reference_output.at_each(v)
    margins = margins_at(scenario, x, v, acting, draw)
    late = None if lateness is None else _by_sample(lateness, len(time))
    return Recording(
        scenario, name, verdict, cut_short, time, x, outputs, targets, inputs, margins, late, signals or {}
    )


def record_played(
    scenario: Scenario,
    played: Played,
    draw: suites.Draw,
    name: str = "",
    verdict: str = "",
    cut_short: bool = False,
) -> Recording:
    """Of a simulated episode."""
    return record(
        scenario,
        name,
        scenario.dt * np.arange(len(played.states), dtype=np.float64),
        played.states,
        played.inputs,
        acting=acting_inputs(scenario, draw.x0, played.inputs, draw),
        draw=draw,
        verdict=verdict,
        cut_short=cut_short,
        lateness=played.lateness,
        signals=played.signals,
    )


def _by_sample(lateness: Sequence[int], samples: int) -> Array:
    late, sample = np.full(samples, np.nan), 0
    for periods in lateness:
        late[sample] = periods
        sample += periods + 1
    return late


def csv_text(recordings: list[Recording]) -> str:
    """Their frames, one below the other. With several, a first column names the controller."""
    several = len(recordings) > 1
    frames = [recording.frame() for recording in recordings]
    columns = list(dict.fromkeys(name for frame in frames for name in frame))  # their signals differ
    lines = [",".join(map(text_cell, ["controller"] * several + columns))]
    for recording, frame in zip(recordings, frames, strict=True):
        name, rows = [text_cell(recording.name)] * several, frame.reindex(columns=columns).to_numpy().tolist()
        lines += [",".join([*name, *map(_number, row)]) for row in rows]
    return "\n".join(lines) + "\n"


def _number(value: float) -> str:
    return "" if value != value else repr(value)
