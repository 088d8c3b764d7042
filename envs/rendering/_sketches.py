"""Line drawings of the plants from the field, as functions of their state."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from envs.scenarios import cartpole, crossing, cruise, quadrotor, reactor
from envs.utils.types import Array

_CAR_SIDE = np.array([[0, 0.4], [0, 1], [0.8, 1.5], [2.6, 1.5], [3.3, 1], [4.5, 0.9], [4.5, 0.4], [0, 0.4]])
_CAR_SIZE = (2, 3)  # times too long and too tall, or a car would be a few pixels
_DRONE_SIZE = 2.5  # times too large, for the same reason
_ROAD_WIDTH = 7.0  # of each direction


class Sketch(NamedTuple):
    fixed: list[Any]  # lines of points
    moving: Callable[[Array], list[Any]]
    # The limits of a strip above the plot, four times as wide as high. None: it lies in the plot's own plane.
    strip: tuple[float, float, float, float] | None = None
    key: str = ""  # what the fixed lines are, where they lie in that plane


def joined(lines: Iterable[Any]) -> Array:
    """One line, with NaN at its breaks."""
    return np.vstack([rows for line in lines for rows in (line, [np.nan, np.nan])])


def _circle(centre: Any, radius: float) -> Array:
    angles = np.linspace(0, 2 * np.pi, 33)
    return np.asarray(centre) + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def _box(left: float, right: float, bottom: float, top: float) -> Array:
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top], [left, bottom]])


def _turned(points: Array, angle: float) -> Array:
    return points @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _cart_and_pole(x: Array) -> list[Any]:
    hinge = np.array([x[0], 0.2])
    pole = hinge + _turned(_box(-0.015, 0.015, 0, 1), -x[2])
    wheels = [_circle((x[0] + side, 0.04), 0.04) for side in (-0.15, 0.15)]
    return [_box(x[0] - 0.25, x[0] + 0.25, 0.08, 0.2), pole, *wheels]


def _drone(x: Array) -> list[Any]:
    arm = _DRONE_SIZE * quadrotor.ARM
    hubs = x[:2] + _turned(arm * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]), x[8] + np.pi / 4)
    return [hubs[:2], hubs[2:], *(_circle(hub, 0.55 * arm) for hub in hubs)]


def _two_cars(x: Array) -> list[Any]:
    """Seen from the follower, whose front is at zero. The bracket is the gap that it must keep."""
    needed = cruise.HEADWAY * x[0]
    lines: list[Any] = [[[0, 7], [0, 8], [needed, 8], [needed, 7]]]
    for rear in (-_CAR_SIZE[0] * _CAR_SIDE[:, 0].max(), x[1]):
        lines.append(_CAR_SIDE * _CAR_SIZE + [rear, 0])
        lines += [_circle((rear + axle, 0.8), 0.8) for axle in (1.8, 7.2)]
    return lines


def _car_from_above(x: Array) -> list[Any]:
    along, across = crossing.LENGTH / 2, crossing.WIDTH / 2
    return [x[:2] + _turned(_box(-along, along, -across, across), x[2])]


def _junction() -> list[Any]:
    kerb = np.array([[_ROAD_WIDTH, 200], [_ROAD_WIDTH, _ROAD_WIDTH], [200, _ROAD_WIDTH]])
    centre = [crossing.TURN_RADIUS - _ROAD_WIDTH / 2, _ROAD_WIDTH / 2]
    return [centre + kerb * [east, north] for east in (-1, 1) for north in (-1, 1)]


def _on_thermometer(temperature: float) -> float:
    low, high = reactor.BAND
    return float(np.clip(2.5 + (temperature - low) / (high - low), 1.7, 3.9))


def _tank() -> list[Any]:
    vessel, jacket = _box(0.45, 1.15, 0.2, 0.85), [[0.45, 0.7], [0.37, 0.7], [0.37, 0.12], [1.23, 0.12]]
    stirrer = [[[0.8, 0.97], [0.8, 0.35]], _circle((0.73, 0.35), 0.07), _circle((0.87, 0.35), 0.07)]
    pipes = [
        [[0.1, 0.78], [0.45, 0.78]],
        [[1.23, 0.12], [1.23, 0.7], [1.15, 0.7]],
        [[1.15, 0.5], [1.54, 0.5]],
    ]
    band = [[[_on_thermometer(limit), 0.3], [_on_thermometer(limit), 0.7]] for limit in reactor.BAND]
    return [vessel, jacket, *stirrer, *pipes, _circle((1.62, 0.5), 0.09), _box(1.7, 3.9, 0.44, 0.56), *band]


_TRACK = np.array([[-1, 0.3], [-1, 0], [1, 0], [1, 0.3]]) * [cartpole.TRACK + 0.25, 1]
SKETCHES = {
    "cartpole": Sketch([_TRACK], _cart_and_pole, (-2.7, 2.7, -0.08, 1.27)),
    "quadrotor": Sketch(
        [_circle(centre[:2], quadrotor.OBSTACLE_RADIUS) for centre in quadrotor.OBSTACLES.values()],
        _drone,
        key="grey circles: balls to avoid, seen from above",
    ),
    "cruise": Sketch([[[-12, 0], [92, 0]]], _two_cars, (-12, 92, -8, 18)),
    "crossing": Sketch(_junction(), _car_from_above, key="grey lines: the kerbs"),
    "reactor": Sketch(_tank(), lambda x: [_box(1.7, _on_thermometer(x[1]), 0.49, 0.51)], (0, 4, 0, 1)),
}
