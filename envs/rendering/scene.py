"""What a picture of a scenario shows, as plain data: it can be stored, and drawn without the scenario."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import numpy as np

from envs.rendering import _regions
from envs.scenario import Scenario
from envs.scenarios import cable_robot, mechanical, published_name, two_robots
from envs.utils.types import Array

TIME = -1  # in place of an output's index: this axis is the time
_MAX_BREACHES = 50


@dataclasses.dataclass(frozen=True)
class Scene:
    """A plane in which each body is a point whose coordinates are two of the outputs, or time and one."""

    kind: str  # "mechanical", "two-robots", "cable-robot" or "outputs"
    labels: tuple[str, str]
    limits: tuple[float, float, float, float]  # left, right, bottom, top
    equal_axes: bool
    bodies: tuple[tuple[int, int], ...]
    # Closed outlines. One that runs clockwise is a hole in the one around it.
    unsafe: tuple[tuple[tuple[float, float], ...], ...]
    not_drawn: tuple[str, ...] = ()  # constraints that are no region of this plane
    time_label: str = "time (s)"

    def paths(self, time: Array, outputs: Array) -> list[Array]:
        """Each body's positions, one row per time."""
        table = np.column_stack([outputs, time])
        return [table[:, list(body)] for body in self.bodies]

    def breaches(self, paths: list[Array], margin: Array) -> Array:
        """Where each violation that the samples show began, for the body or bodies at fault."""
        at_fault = [margin <= 0] * len(paths)
        if self.kind == "two-robots":
            distances = [np.hypot(*(path - two_robots.OBSTACLE_CENTRE).T) for path in paths]
            hit = np.array(distances) <= two_robots.OBSTACLE_RADIUS + 1e-6
            # If neither has hit the obstacle, they have hit each other.
            at_fault = list((margin <= 0) & (hit | ~hit.any(axis=0)))
        beginnings = (broken & ~np.append(False, broken[:-1]) for broken in at_fault)
        return np.vstack([path[began][:_MAX_BREACHES] for path, began in zip(paths, beginnings, strict=True)])

    def to_json(self) -> str:
        return json.dumps(vars(self), separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> Scene:
        data = json.loads(text)
        (across, up), (left, right, bottom, top) = data["labels"], map(float, data["limits"])
        if not (np.isfinite([left, right, bottom, top]).all() and left < right and bottom < top):
            raise ValueError("the scene's limits are no rectangle")
        return cls(
            kind=str(data["kind"]),
            labels=(str(across), str(up)),
            limits=(left, right, bottom, top),
            equal_axes=bool(data["equal_axes"]),
            bodies=tuple((int(i), int(j)) for i, j in data["bodies"]),
            unsafe=_outlines(data["unsafe"]),
            not_drawn=tuple(map(str, data["not_drawn"])),
            time_label=str(data.get("time_label", cls.time_label)),
        )


_scenes: dict[Any, Scene] = {}


def scene_of(scenario: Scenario) -> Scene:
    key = (scenario.name, scenario.model, scenario.duration, scenario.starts.tobytes(), scenario.v0.tobytes())
    if key not in _scenes:
        if len(_scenes) >= 64:
            _scenes.clear()
        name = published_name(scenario)
        _scenes[key] = _derived(scenario) if name is None else _built_in(name)
    return _scenes[key]


def _outlines(outlines: Any) -> tuple[tuple[tuple[float, float], ...], ...]:
    return tuple(tuple((float(f"{x:.7g}"), float(f"{y:.7g}")) for x, y in line) for line in outlines)


def _disc(centre: Any, radius: float) -> Array:
    angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    return np.asarray(centre) + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def _built_in(name: str) -> Scene:
    if name == "cable-robot":
        obstacle = _outlines([_disc(cable_robot.OBSTACLE_CENTRE, cable_robot.OBSTACLE_RADIUS)])
        return Scene(name, ("q₁ (m)", "q₂ (m)"), (-0.5, 0.1, -0.24, 0.24), True, ((0, 1),), obstacle)
    if name == "two-robots":
        obstacle = _outlines([_disc(two_robots.OBSTACLE_CENTRE, two_robots.OBSTACLE_RADIUS)])
        return Scene(name, ("x (m)", "y (m)"), (-3.0, 4.8, -3.0, 4.8), True, ((0, 1), (2, 3)), obstacle)
    square = np.array([[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0]])
    unsafe = [10 * mechanical.WALL * square, mechanical.WALL * square[::-1]]
    if name == "mechanical-ring":
        unsafe.append(_disc((0, 0), mechanical.RING_RADIUS))
    reach = 4.4 if name == "mechanical-conflict" else 3.7
    return Scene(
        "mechanical", ("x₁", "x₂"), (-reach, reach, -reach, reach), True, ((0, 1),), _outlines(unsafe)
    )


def _derived(scenario: Scenario) -> Scene:
    """The plane of the first two outputs, or the only output against time."""
    model, count = scenario.model, min(scenario.ny, 2)
    targets = model.reference_output.function(scenario.reference_path.T).full()
    visited = np.hstack([targets, model.output.function(scenario.starts.T).full()])[:count]
    centre = (visited.min(axis=1) + visited.max(axis=1)) / 2
    half = 0.8 * np.maximum(np.ptp(visited, axis=1), scenario.scales.output[:count])
    # Outputs of like size are most likely a position, whose circles should look round.
    equal_axes = count == 2 and half.max() < 20 * half.min()
    if equal_axes:
        half = np.maximum(half, 0.7 * half.max())
    low, high = centre - half, centre + half
    outlines, not_drawn = _regions.unsafe_outlines(scenario, centre - 2 * half, centre + 2 * half)
    if count == 1:
        limits = (0.0, scenario.steps * scenario.dt, float(low[0]), float(high[0]))
        bands = [line * [2 * scenario.duration, 1] for line in outlines]
        return Scene("outputs", ("time (s)", "y"), limits, False, ((TIME, 0),), _outlines(bands), not_drawn)
    limits = (float(low[0]), float(high[0]), float(low[1]), float(high[1]))
    return Scene("outputs", ("y₁", "y₂"), limits, bool(equal_axes), ((0, 1),), _outlines(outlines), not_drawn)
