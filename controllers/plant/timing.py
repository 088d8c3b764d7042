"""How fast the plant moves, by itself and under its inputs."""

from __future__ import annotations

import functools
import math

import casadi as ca
import numpy as np

from controllers.plant.equilibria import Equilibria
from controllers.plant.symbols import Symbols
from envs.utils.types import Array

_HIGHEST_ORDER = 8  # longer chains of integrators are lost in rounding
_LONGEST_RESPONSE = 0.25  # of the episode
_SHORTEST_RESPONSE = 5  # periods: a sampled loop cannot be much faster
_UNSEEN = 1e-6  # of an output's range
_LEAST_WEIGHT = 0.01  # keeps the metric well conditioned where an input moves no output
_MAX_SUBSTEPS = 32  # bounds the size of the compiled code


class Timing:
    def __init__(self, plant: Symbols, equilibria: Equilibria) -> None:
        self._plant, self._equilibria = plant, equilibria

    @functools.cached_property
    def response_time(self) -> float:
        """Roughly how long full input takes to move the slowest output across its range."""
        plant = self._plant
        A, B, C = self._equilibria.linearisation
        times = np.full(len(C), np.inf)
        effect = B * plant.scales.input
        for order in range(1, min(len(A), _HIGHEST_ORDER) + 1):
            with np.errstate(divide="ignore"):
                reach = math.factorial(order) * plant.scales.output / np.abs(C @ effect).sum(axis=1)
            times, effect = np.minimum(times, reach ** (1 / order)), A @ effect
        slowest = times[np.isfinite(times)].max(initial=0.0) or np.inf
        return float(
            max(
                min(slowest, plant.scenario.duration * _LONGEST_RESPONSE),
                _SHORTEST_RESPONSE * plant.scenario.dt,
            )
        )

    @functools.cached_property
    def input_metric(self) -> Array:
        """Measures a change of the input, scaled to ±1, by how far it moves the outputs.

        A safety filter that used the plain norm would stall in front of a round obstacle wherever the
        plant moves more easily in one direction than in another.
        """
        plant = self._plant
        A, B, C = self._equilibria.linearisation
        moved, effect = np.zeros((len(C), B.shape[1])), B * plant.scales.input
        for order in range(1, min(len(A), _HIGHEST_ORDER) + 1):
            effect = effect * self.response_time / order
            unseen = np.abs(moved).max(axis=1) < _UNSEEN * plant.scales.output
            moved[unseen], effect = (C @ effect)[unseen], A @ effect
        sizes, axes = np.linalg.eigh(moved.T @ moved)
        return axes * np.maximum(sizes / (sizes.max() or 1.0), _LEAST_WEIGHT) @ axes.T

    @functools.cached_property
    def fastest(self) -> float:
        """The rate of the fastest mode of the plant at rest, or of the reference."""
        plant = self._plant
        A_d = plant.evaluate(ca.jacobian(plant.model.reference(plant.v), plant.v), plant.scenario.x0)
        matrices = (self._equilibria.linearisation[0], A_d)
        return float(max(np.abs(np.linalg.eigvals(np.nan_to_num(m))).max() for m in matrices))

    def substeps(self, span: float) -> int:
        """How many Runge–Kutta steps resolve the plant's and the reference's own motion over `span`."""
        return int(np.clip(np.ceil(span * self.fastest), 1, _MAX_SUBSTEPS))
