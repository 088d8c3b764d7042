"""Logs, or excited runs of the truth, as intervals between samples."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmark._given import find_builder, new_controller
from benchmark._logs.filing import as_file
from benchmark._logs.reading import read_log
from controllers import Controller, Unsupported
from controllers.rollout import Rollout
from controllers.user_code import describe_error
from envs import Scenario
from envs.physics import PlantError
from envs.utils.types import Array

Run = tuple[Array, Array, Array, np.ndarray]  # times, states, inputs, and which intervals are of use

_GAP = 3.5  # usual steps: beyond this samples were lost, and inputs with them
# Each controller's runs: the share of the inputs' half range that is added, and its changes in an episode.
_DITHERS = ((0.0, 0), (0.0, 0), (0.1, 20), (0.3, 60), (0.3, 8), (0.6, 20), (1.0, 60), (1.0, 8))
_KICK = 0.03  # the chance in a period that the inputs jump to their limits
_REGION = 2.0  # times as far from the start as the undisturbed runs go
_LONGEST_RUN = 5000  # periods


@dataclass(frozen=True)
class Intervals:
    """One row for each. Dead time cuts it into pieces of constant input, padded with empty ones."""

    first: Array
    last: Array
    edges: Array  # the pieces' times, on the scenario's clock
    inputs: Array
    stretches: list[np.ndarray]  # the rows that follow one another without a break

    @property
    def lengths(self) -> Array:
        return self.edges[:, -1] - self.edges[:, 0]


def intervals_of(runs: list[Run], scenario: Scenario) -> Intervals:
    clock = 0.0 if scenario.model.clock is None else scenario.v0[scenario.model.clock]
    cuts = []
    for time, _, _, good in runs:
        switches, slack = time[:-1] + scenario.dead_time, 1e-6 * np.diff(time)
        begin, end = np.searchsorted(switches, [time[:-1] + slack, time[1:] - slack])
        # What acts before the first input arrives is not known.
        rows = np.flatnonzero(good & (begin > 0))
        cuts.append((rows, np.append(switches, np.inf), begin[rows] - 1, end[rows] - begin[rows]))
    pieces = np.arange(1 + max(cut[3].max(initial=0) for cut in cuts))
    parts, breaks = [], []
    for (time, x, u, _), (rows, switches, acting, _) in zip(runs, cuts, strict=True):
        index = np.minimum(acting[:, None] + pieces, len(u))
        inner = np.minimum(switches[index[:, 1:]], time[rows + 1, None])
        edges = clock + np.column_stack([time[rows], inner, time[rows + 1]])
        parts.append((x[rows], x[rows + 1], edges, u[np.minimum(index, len(u) - 1)]))
        breaks.append(np.diff(rows, prepend=-2) > 1)
    first, last, edges, inputs = map(np.concatenate, zip(*parts, strict=True))
    stretches = np.split(np.arange(len(first)), np.flatnonzero(np.concatenate(breaks))[1:])
    return Intervals(first, last, edges, inputs, stretches)


def logged_run(given: Any, scenario: Scenario, mapping: Mapping[str, str], notes: list[str]) -> Run:
    with tempfile.TemporaryDirectory() as scratch:
        log = read_log(as_file(given, Path(scratch, "log.csv")), scenario, mapping)
    if len(log.time) < 2:
        raise ValueError(f"{log.path} is too short: it has {len(log.time)} sample(s)")
    if log.inputs is None:
        name = scenario.input_labels[0].name
        raise ValueError(f"{log.path} has no inputs, which a fit needs. Name them, as in --map {name}=COLUMN")
    notes += [f"{log.path.name}: {note}" for note in (*log.notes, *log.doubts)]
    steps = np.diff(log.time)
    if (usual := np.median(steps)) > max(scenario.duration / 10, 2 * scenario.dt):
        raise ValueError(
            f"{log.path} has samples {usual:.4g} apart, and an episode of {scenario.name} lasts "
            f"{scenario.duration:g}. Check the time's unit, and give it as in --map 'time={log.clock} [ms]'"
        )
    if not (good := steps <= max(_GAP * usual, 2 * scenario.dt)).all():
        notes.append(f"{log.path.name}: {(~good).sum()} gap(s) were left out, as their inputs are unknown")
    return log.time, _joined(scenario, log.states), log.inputs, good


def _joined(scenario: Scenario, x: Array) -> Array:
    """An angle that was logged within one turn is joined the short way, if the dynamics ignore a turn."""
    x, some = x.copy(), x[:: max(1, len(x) // 16)]
    for k in np.flatnonzero(np.ptp(x, axis=0) <= 1.02 * math.tau):
        turned = some + math.tau * np.eye(scenario.nx)[k]
        rates = (scenario.model.dynamics.at_each(at, scenario.u_max, scenario.v0) for at in (some, turned))
        if np.allclose(next(rates), next(rates)):
            x[:, k] = np.unwrap(x[:, k])
    return x


class _Excited(Controller):
    """The feedback keeps an unstable plant up, and what is added to it moves the plant in every way."""

    def __init__(self, inner: Any, scenario: Scenario, dither: float, changes: int) -> None:
        self._inner, self._limits = inner, (scenario.u_min, scenario.u_max)
        self._size = dither * (scenario.u_max - scenario.u_min) / 2
        self._switch = changes / min(scenario.steps, _LONGEST_RUN)

    def reset(self, seed: int | None = None) -> None:
        if hasattr(self._inner, "reset"):
            self._inner.reset(seed=seed)
        self._rng, self._added = np.random.default_rng(seed), 0 * self._size

    def act(self, obs: Array) -> Array:
        u = np.clip(self._inner.act(obs), *self._limits)
        if self._rng.random() < self._switch:
            self._added = self._rng.uniform(-self._size, self._size)
        if self._size.any() and self._rng.random() < _KICK:
            return np.where(self._rng.random(len(u)) < 0.5, *self._limits)
        return u + self._added


def truth_runs(scenario: Scenario, controllers: dict[str, Any], seed: int, notes: list[str]) -> list[Run]:
    rig, runs, reach = scenario.under("starts"), list[tuple[Array, Array, Array]](), scenario.scales.state
    for name, build in {name: find_builder(given) for name, given in controllers.items()}.items():
        try:
            controller = new_controller(build, rig)
        except Unsupported as error:
            notes.append(f"{name} gave no runs: {error}")
            continue
        for dither, changes in _DITHERS:
            rollout = Rollout(rig, seed, len(runs), "tuning")
            excited = _Excited(controller, rig, dither, changes)
            try:
                list(rollout.stretches(excited, _LONGEST_RUN, _LONGEST_RUN))
            except PlantError as error:
                raise ValueError(f"the truth of {rig.name} failed under {name}: {error}") from error
            except Exception as error:
                raise ValueError(f"cannot run {name}: {describe_error(error)}. Try `play`") from error
            played = rollout.played()
            # The period in which a run leaves the workspace is cut short.
            x = played.states[: rollout.steps + 1 - played.metrics.diverged, : rig.nx]
            runs.append((rig.dt * np.arange(len(x), dtype=np.float64), x, played.inputs[: len(x) - 1]))
            if not dither and not played.metrics.diverged:
                reach = np.maximum(reach, np.abs(x - rig.x0).max(axis=0))
    if not runs:
        raise ValueError(
            f"no controller can run the truth of {rig.name}. Give one with -c. {'. '.join(notes)}"
        )
    inside = [(np.abs(x - rig.x0) / reach).max(axis=1) <= _REGION for _, x, _ in runs]
    if (share := 1 - np.concatenate(inside).mean()) > 0.005:
        notes.append(f"{share:.0%} of the samples were left out, as they lie far from the task's region")
    return [(*run, near[:-1] & near[1:]) for run, near in zip(runs, inside, strict=True) if len(near) > 1]
