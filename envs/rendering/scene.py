"""What a picture of a scenario shows, as plain data: it can be stored, and drawn without the scenario."""

from __future__ import annotations

import dataclasses
import json
import math
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from envs.definition.labels import Label
from envs.rendering import _regions
from envs.scenario import Scenario
from envs.scenarios import FIELD_NAMES, NAMES, built_in_name, cable_robot, mechanical, two_robots
from envs.utils.types import Array

TIME = -1  # in place of an output's index: this axis is the time
_MAX_BREACHES = 50
_SNAPSHOTS = 7  # of a moving region, in a still picture
_JUMP = 10  # a reference's step this many times as long as those beside it is a jump

#: Closed lines. One that runs clockwise is a hole in the one around it.
Outlines: TypeAlias = tuple[tuple[tuple[float, float], ...], ...]


@dataclasses.dataclass(frozen=True)
class Scene:
    """A plane in which each body is a point whose coordinates are two of the outputs, or time and one."""

    kind: str  # "mechanical", "two-robots", "cable-robot" or "outputs"
    labels: tuple[str, str]
    limits: tuple[float, float, float, float]  # left, right, bottom, top
    equal_axes: bool
    bodies: tuple[tuple[int, int], ...]
    unsafe: Outlines  # the regions that stand still in this plane
    not_drawn: tuple[str, ...] = ()  # constraints that are no region of this plane
    time_unit: str = "s"  # empty where it is the user's own
    moving: Outlines = ()  # the other regions, at even times through the episode
    # In one run's scene: the sample at which it came closest to a moving region, and the regions then.
    encounter: tuple[int, Outlines] | None = None
    plant: str = ""  # the built-in plant that is sketched in the picture

    @property
    def time_label(self) -> str:
        return f"time ({self.time_unit})" if self.time_unit else "time"

    def paths(self, time: Array, outputs: Array) -> list[Array]:
        """Each body's positions, one row per time."""
        table = np.column_stack([outputs, time])
        return [table[:, list(body)] for body in self.bodies]

    def reference_paths(self, time: Array, targets: Array) -> list[Array]:
        """Like `paths`, with a row of NaN where the reference jumps across the plane and passes nothing."""
        tracks = self.paths(time, targets)
        if self.bodies[0][0] == TIME:
            return tracks
        for body, track in enumerate(tracks):
            steps = np.hypot(*(np.diff(track, axis=0) / np.diff(self.limits)[::2]).T)
            beside = np.maximum(np.append(steps, 0)[1:], np.append(0, steps)[:-1])
            jumps = np.flatnonzero((steps > _JUMP * beside) & (len(steps) > 1))
            tracks[body] = np.insert(track, jumps + 1, np.nan, axis=0)
        return tracks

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
            plant=str(data.get("plant", "")),
            time_unit=str(data.get("time_unit", cls.time_unit)),
            moving=_outlines(data.get("moving", ())),
            encounter=(int(met[0]), _outlines(met[1])) if (met := data.get("encounter")) else None,
        )


# Each scene, with what traces its moving regions if it has any.
_scenes: dict[Any, tuple[Scene, _regions.Regions | None]] = {}


def _cached(scenario: Scenario) -> tuple[Scene, _regions.Regions | None]:
    task = (scenario.model, scenario.duration, scenario.starts.tobytes(), scenario.v0.tobytes())
    key = (task, scenario.state_labels, scenario.output_labels)
    if key not in _scenes:
        if len(_scenes) >= 16:
            _scenes.clear()
        plant = built_in_name(scenario)
        scene, regions = (_built_in(plant), None) if plant in NAMES else _derived(scenario)
        _scenes[key] = _of_field_plant(scene, plant) if plant in FIELD_NAMES else scene, regions
    return _scenes[key]


def scene_of(scenario: Scenario) -> Scene:
    return _cached(scenario)[0]


def moving_at(scenario: Scenario, v: Array) -> Outlines:
    """The scene's moving regions at the time that `v` holds."""
    regions = _cached(scenario)[1]
    return () if regions is None else _outlines(regions.in_plane(regions.moving, v))


def scene_of_run(scenario: Scenario, v: Array, margins: Array) -> Scene:
    """The scene, with the `encounter` of a run that has these samples."""
    scene, regions = _cached(scenario)
    if regions is None:
        return scene
    least = (margins[:, : len(regions.moving)] / scenario.scales.margin)[:, regions.moving].min(axis=1)
    sample = int(np.nan_to_num(least, nan=np.inf).argmin())
    return dataclasses.replace(scene, encounter=(sample, moving_at(scenario, v[sample])))


def drawn_targets(scenario: Scenario, outputs: Array, targets: Array) -> Array:
    """The targets, with each angle moved by whole turns to where the error is measured from."""
    angles, moved = list(scenario.model.angles), targets.copy()
    with np.errstate(invalid="ignore"):  # a run that blew up
        moved[..., angles] += math.tau * np.floor(
            (outputs[..., angles] - targets[..., angles]) / math.tau + 0.5
        )
    return moved


def _outlines(outlines: Any) -> Outlines:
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


def _of_field_plant(scene: Scene, plant: str) -> Scene:
    # These leave the neighbourhood of their references: to brake, and from a random start.
    limits = {"cruise": (*scene.limits[:2], 0.0, 26.0), "quadrotor": (-1.3, 1.3, -1.1, 1.1)}
    unit = "min" if plant == "reactor" else "s"
    labels = (f"time [{unit}]", scene.labels[1]) if scene.bodies[0][0] == TIME else scene.labels
    return dataclasses.replace(
        scene, plant=plant, time_unit=unit, labels=labels, limits=limits.get(plant, scene.limits)
    )


def _output_labels(scenario: Scenario) -> list[Label]:
    """An output with no name of its own goes by that of the state that it is, if that has one."""
    labels = list(scenario.output_labels)
    if scenario.keywords["outputs"] is None and scenario.keywords["states"] is not None:
        x = ca.SX.sym("x", scenario.nx)
        y = scenario.model.output(x, ca.SX.sym("v", scenario.nv))
        for k in range(min(scenario.ny, 2)):
            same = (label for i, label in enumerate(scenario.state_labels) if ca.is_equal(y[k], x[i]))
            labels[k] = next(same, labels[k])
    return labels[:2]


def _derived(scenario: Scenario) -> tuple[Scene, _regions.Regions | None]:
    """The plane of the first two outputs, or the only output against time."""
    model, labels = scenario.model, _output_labels(scenario)
    starts = model.output.at_each(scenario.starts, scenario.v0)
    visited = np.vstack([starts, model.reference_output.at_each(scenario.reference_path)])
    visited[:, list(model.angles)] = np.unwrap(visited[:, list(model.angles)], axis=0)
    visited = visited[:, : len(labels)]
    centre = (visited.min(axis=0) + visited.max(axis=0)) / 2
    half = 0.8 * np.maximum(np.ptp(visited, axis=0), scenario.scales.output[: len(labels)])
    # Outputs of like size and one unit are most likely a position, whose circles should look round.
    equal_axes = len(labels) == 2 and labels[0].unit == labels[1].unit and bool(half.max() < 20 * half.min())
    if equal_axes:
        half = np.maximum(half, 0.7 * half.max())
    low, high = centre - half, centre + half
    # A picture may be widened for the runs in it, by 30% on each side.
    regions = _regions.Regions(scenario, centre - 1.7 * half, centre + 1.7 * half)
    drawn = zip(scenario.constraint_names, regions.fixed | regions.moving, strict=True)
    not_drawn = (*(name for name, is_drawn in drawn if not is_drawn), *model.input_constraint_names)
    if len(labels) == 1:
        end = scenario.steps * scenario.dt
        limits, unsafe = (0.0, end, float(low[0]), float(high[0])), _outlines(regions.against_time(end))
        return Scene(
            "outputs", ("time", str(labels[0])), limits, False, ((TIME, 0),), unsafe, not_drawn, ""
        ), None
    references = _regions.reference_at(scenario, np.linspace(0, scenario.duration, _SNAPSHOTS))
    scene = Scene(
        kind="outputs",
        labels=(str(labels[0]), str(labels[1])),
        limits=(float(low[0]), float(high[0]), float(low[1]), float(high[1])),
        equal_axes=equal_axes,
        bodies=((0, 1),),
        unsafe=_outlines(regions.in_plane(regions.fixed, scenario.v0)),
        not_drawn=not_drawn,
        time_unit="",
        moving=_outlines(line for v in references for line in regions.in_plane(regions.moving, v)),
    )
    return scene, regions if regions.moving.any() else None
