"""Coordinates between 0 and 1 for the draws around one, in which an optimiser can move."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from benchmark._falsifying import recipes
from benchmark._falsifying.recipes import EDGE, Recipe
from envs import Scenario
from envs.definition.gusts import SHAPE
from envs.utils.types import Array

_NUDGE = 1e-4
_SPARE_NUMBERS = 64  # that a sampler's accepted try may take, beyond a few for each state
_RESEEDS = 4


@dataclass(frozen=True)
class Chart:
    origin: Array
    recipe_at: Callable[[Array], Recipe]
    smooth: bool


def steered(scenario: Scenario, recipe: Recipe, values: Array) -> Chart:
    """The recipe's numbers that have an effect. Those of a sampler's rejected tries have none."""

    def changed(where: int | list[int], numbers: float | Array) -> Recipe:
        result = recipe.numbers.copy()
        result[where] = np.clip(numbers, EDGE, 1 - EDGE)
        return Recipe(result, recipe.seed)

    def matters(index: int) -> bool:
        number = recipe.numbers[index]
        # A choice between a few values shows only in a long step.
        others = (number + _NUDGE, number - _NUDGE, (number + 0.5) % 1)
        draws = (recipes.follow(scenario, changed(index, other)) for other in others)
        return any(draw and not np.array_equal(recipes.values(scenario, draw), values) for draw in draws)

    # The accepted try comes last, and there may be thousands before it.
    most = _SPARE_NUMBERS + (SHAPE + 4) * scenario.nx + len(values)
    free = [index for index in range(len(recipe.numbers))[-most:] if matters(index)]
    return Chart(recipe.numbers[free], lambda point: changed(free, point), smooth=True)


def start_is_steered(scenario: Scenario, recipe: Recipe, x0: Array) -> bool:
    """Whether the numbers alone decide the start. A sampler may use a distribution that takes none."""
    draws = (recipes.follow(scenario, Recipe(recipe.numbers, seed)) for seed in range(_RESEEDS))
    return all(draw and np.array_equal(draw.x0, x0) for draw in draws)


class Pool:
    """Many of the sampler's own starts, for one that cannot be steered. A point stands for the nearest."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator, size: int) -> None:
        self._recipes, starts = [], np.empty((size, scenario.nx))
        for row in starts:
            recipe, draw = recipes.invent(scenario, rng)
            self._recipes.append(recipe)
            row[:] = draw.x0
        self._varied = np.flatnonzero(np.ptp(starts, axis=0))
        self._low, self._span = starts.min(axis=0)[self._varied], np.ptp(starts, axis=0)[self._varied]
        self._tree = KDTree(self._point(starts)) if len(self._varied) else None

    def _point(self, x0: Array) -> Array:
        return np.asarray(((x0[..., self._varied] - self._low) / self._span).clip(0, 1))

    def _nearest(self, point: Array) -> Recipe:
        return self._recipes[self._tree.query(point)[1] if self._tree else 0]

    def around(self, x0: Array) -> Chart:
        return Chart(self._point(x0), self._nearest, smooth=False)
