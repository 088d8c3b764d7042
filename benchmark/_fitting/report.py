"""What a fit found, as text and as code."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from envs import Parameter, Scenario

HEADER = '"""Written by `python -m benchmark fit`."""'


@dataclass(frozen=True)
class Report:
    """docs/fit.md explains the columns."""

    source: str
    parameters: pd.DataFrame
    states: pd.DataFrame
    confounded: tuple[tuple[str, ...], ...]
    undetermined: tuple[str, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        tables = [table for table in (self.parameters, self.states) if len(table)]
        blocks = [self.source, *(table.to_string(float_format="{:.5g}".format) for table in tables)]
        return "\n\n".join([*blocks, "\n".join(f"Note: {note}." for note in self.notes)]).strip()


def code(original: Scenario, text: str | None, changes: dict[str, Any]) -> list[str]:
    """Lines that make the variant again. Whatever a user named is written as a literal."""
    lines = ["from envs import Parameter, physics", ""]
    if text is not None:
        load = "from benchmark.scenario_text import load_scenario"
        lines = [HEADER, "", load, *lines, f"scenario = load_scenario({text!r})"]
    entries = []
    for name, value in changes["parameters"].items():
        ranged = isinstance(value, Parameter)
        written = f"Parameter({value.nominal!r}, {value.low!r}, {value.high!r})" if ranged else repr(value)
        entries.append(f"        {name!r}: {written},")
    lines += ["fitted = scenario.replace(", *(["    parameters={", *entries, "    },"] if entries else [])]
    lines.append(f"    model_error={changes['model_error']!r},")
    if "truth" in changes:
        rate = f"lambda x, u, t: scenario.truth.rate(x, u, t, {true_values(original)!r})"
        lines.append(f"    truth=physics.equations({rate}, scenario.truth.hidden),")
    return [*lines, ")"]


def true_values(scenario: Scenario) -> list[float]:
    """The last argument of its truth's equations, in a suite that draws no parameters."""
    return [scenario.parameters[name].nominal for name in scenario.model.varied]
