"""What the paper reports, and how each statement is measured on our episodes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from leaderboard.tables.table import Table
from leaderboard.trajectories import Trajectory

#: A number agrees when it is within this share of the paper's.
AGREEMENT = 0.05

LOW, HIGH = "ssdre[q_z=1e2]", "ssdre[q_z=1e4]"
EVEN, FIRST, SECOND = (f"ssdre[barriers=each,q_z=({q_z})]" for q_z in ("10,10", "100,10", "10,100"))
SHORT_NMPC = "nmpc[horizon=5]"

CONFIGURATIONS = {
    "mechanical": ("ssdre", "sdre", "nmpc", SHORT_NMPC),
    "mechanical-conflict": ("sdre", LOW, HIGH, EVEN, FIRST, SECOND),
    "mechanical-ring": ("ssdre",),
    "two-robots": ("ssdre", "cbf-qp"),
    "cable-robot": ("ssdre", "sdre"),
}

NOTES = {
    "a": "The paper gives no weights for its NMPC. Ours has a terminal cost; its rank depends on tuning.",
    "b": "Neither the printed barrier dynamics nor the exact ones give the paper's settling times.",
    "c": "The paper measured these on hardware. We simulate its model, which has no motors and no friction.",
    "d": "The paper timed whole MATLAB simulations on another machine, and we time act alone.",
}

# (scenario, controller, start): the paper's values. A bool says whether the run is safe.
_REPORTED: dict[tuple[str, str, int], dict[str, float]] = {
    ("mechanical", "ssdre", 0): {"safe": True, "J_e": 1.34, "settle_time": 0.69, "compute_s": 0.8},
    ("mechanical", "sdre", 0): {"safe": False, "J_e": 1.48, "settle_time": 0.8},
    ("mechanical", "nmpc", 0): {"safe": True, "J_e": 2.63, "settle_time": 1.22, "compute_s": 3.7},
    ("mechanical", SHORT_NMPC, 0): {"tracks": False},
    ("mechanical-conflict", "sdre", 0): {"safe": False},
    **{("mechanical-conflict", text, 0): {"safe": True} for text in (LOW, HIGH, EVEN, FIRST, SECOND)},
    ("mechanical-ring", "ssdre", 0): {"safe": True, "settle_time": 1.03},
    ("mechanical-ring", "ssdre", 1): {"safe": True, "settle_time": 1.14},
    ("two-robots", "ssdre", 0): {"safe": True, "J": 334.47, "compute_s": 2.6},
    ("two-robots", "cbf-qp", 0): {"safe": True, "J": 510.81, "compute_s": 1.7},
    ("cable-robot", "ssdre", 0): {"safe": True, "J_e": 0.76, "settle_time": 8.34},
    ("cable-robot", "sdre", 0): {"safe": False, "J_e": 0.43, "settle_time": 6.71},
}
# A larger q_z keeps more room than its baseline does: (baseline, the constraints' columns, their name).
_MORE_CAUTIOUS = {
    HIGH: (LOW, [0, 1], "margin"),
    FIRST: (EVEN, [0], "x1 margin"),
    SECOND: (EVEN, [1], "x2 margin"),
}
_TITLES = {"J_e": "J_e", "J": "J", "settle_time": "settles, s", "compute_s": "compute, s"}


@dataclass(frozen=True)
class Episode:
    row: Mapping[str, Any]
    trajectory: Trajectory


Episodes = Mapping[tuple[str, str, int], Episode]


@dataclass(frozen=True)
class Line:
    """One statement of the paper beside our measurement, as text."""

    scenario: str
    controller: str
    measure: str
    paper: str
    ours: str
    difference: str
    agrees: bool | None  # None where the two cannot be compared
    note: str = ""

    @property
    def verdict(self) -> str:
        word = {True: "yes", False: "NO", None: "n/a"}[self.agrees]
        return f"{word} ({self.note})" if self.note else word


def compare(episodes: Episodes) -> Iterator[Line]:
    for (scenario, controller, start), reported in _REPORTED.items():
        row = episodes[scenario, controller, start].row
        label = f"{controller}, start {start}" if (scenario, controller, 1) in _REPORTED else controller
        for measure, value in reported.items():
            yield Line(scenario, label, *_beside(measure, value, row), _note(scenario, controller, measure))
        if controller in _MORE_CAUTIOUS:
            baseline, columns, title = _MORE_CAUTIOUS[controller]
            ours, other = (
                episodes[scenario, text, 0].trajectory.margins[:, columns].min()
                for text in (controller, baseline)
            )
            yield Line(scenario, label, title, "larger", f"{ours:.2f} vs {other:.2f}", "", bool(ours > other))


def _beside(measure: str, paper: float, row: Mapping[str, Any]) -> tuple[str, str, str, str, bool | None]:
    if measure in ("safe", "tracks"):
        ours = bool(row["violations"] == 0 if measure == "safe" else math.isfinite(row["settle_time"]))
        words = ("unsafe", "safe") if measure == "safe" else ("unreliably", "settles")
        return "safety" if measure == "safe" else measure, words[bool(paper)], words[ours], "", ours == paper
    title, value = _TITLES[measure], float(row[measure])
    if measure == "compute_s":
        return title, f"{paper:g}", f"{value:.2g}", "", None
    if math.isnan(value):
        return title, f"{paper:g}", "never", "", False
    share = value / paper - 1
    return (
        title,
        f"{paper:g}",
        f"{value:.1f}" if value > 100 else f"{value:.3f}",
        f"{share:+.1%}",
        abs(share) <= AGREEMENT,
    )


def _note(scenario: str, controller: str, measure: str) -> str:
    if measure == "safe":
        return ""
    if measure == "compute_s":
        return "d"
    return (
        "a"
        if controller.startswith("nmpc")
        else {"mechanical-ring": "b", "cable-robot": "c"}.get(scenario, "")
    )


def table(lines: list[Line], *, scenarios: bool) -> Table:
    """With or without a column of `scenarios`."""
    headings = ("scenario", "controller", "measure", "paper", "ours", "difference", "agrees")
    rows = [(x.scenario, x.controller, x.measure, x.paper, x.ours, x.difference, x.verdict) for x in lines]
    first = 0 if scenarios else 1
    return Table.of(headings[first:], (row[first:] for row in rows), words=3 - first)
