"""A suite's draw as a function of numbers between 0 and 1.

The suite's own code makes every draw, from a generator that deals those numbers. So whatever they are, the
draw keeps to the suite's bounds and passes its tests, those inside a user's sampler included.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from controllers.user_code import describe_error
from envs import Scenario, suites
from envs.utils.types import Array

EDGE = 1e-6  # how near a number comes to 0 or 1. It keeps a normal draw within 4.8 standard deviations
_MOST_CHOICES = 1_000_000  # an integer from a wider range is a seed, whose neighbours are nothing like it
_EXTREME = 0.3  # both shapes of a beta distribution that puts 56% of its numbers in the outer tenths
_PATIENCE = 5_000  # numbers that a sampler may reject before extreme ones are given up


@dataclass(frozen=True, eq=False)
class Recipe:
    numbers: Array  # the quantile of each uniform, normal or small whole number, in the order of drawing
    seed: int  # of all else: noise, lateness, and a sampler's other distributions


class _Refused(BaseException):
    """The numbers ran out. A sampler's `except Exception` must not catch this and ask for ever."""


class _Dealer(np.random.Generator):
    """A generator whose commonest distributions take their quantiles from `deal(count)`."""

    def __init__(self, bits: Any, deal: Callable[[int], Array] | None = None) -> None:
        super().__init__(bits)
        self._deal = deal or np.random.Generator(bits).random  # `spawn` gives none

    def _quantiles(self, size: Any, *parameters: Any) -> Any:
        shape = np.broadcast(0, *parameters).shape if size is None else np.broadcast_shapes(size)
        return self._deal(math.prod(shape)).reshape(shape).copy()[()]

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if out is not None or dtype is not np.float64:
            return super().random(size, dtype, out)
        return self._quantiles(size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return low + np.subtract(high, low) * self._quantiles(size, low, high)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if out is not None or dtype is not np.float64:
            return super().standard_normal(size, dtype, out)
        return self.normal(size=size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + np.multiply(scale, special.ndtri(self._quantiles(size, loc, scale)))

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        first, last = (0, low) if high is None else (low, high)
        choices = np.asarray(last, dtype=np.float64) - np.asarray(first, dtype=np.float64) + endpoint
        if not ((choices >= 1) & (choices <= _MOST_CHOICES)).all() or np.abs(first).max() > _MOST_CHOICES:
            return super().integers(low, high, size, dtype, endpoint)
        return (first + np.floor(choices * self._quantiles(size, choices))).astype(dtype)


def _draw(scenario: Scenario, seed: int, deal: Callable[[int], Array]) -> suites.Draw:
    rng = _Dealer(np.random.PCG64(seed), deal)
    try:
        draw = suites.training_draw(scenario, rng)
    except Exception as error:
        raise ValueError(f"cannot draw an episode of {scenario.name}: {describe_error(error)}") from error
    if scenario.suite == "paper":
        return dataclasses.replace(draw, x0=scenario.starts[rng.integers(len(scenario.starts))])
    return draw


def follow(scenario: Scenario, recipe: Recipe) -> suites.Draw | None:
    """The recipe's draw. None if it takes more or fewer numbers, as when the suite rejects the start."""
    used = 0

    def deal(count: int) -> Array:
        nonlocal used
        used += count
        if used > len(recipe.numbers):
            raise _Refused
        return recipe.numbers[used - count : used]

    try:
        draw = _draw(scenario, recipe.seed, deal)
    except _Refused:
        return None
    return draw if used == len(recipe.numbers) else None


def invent(
    scenario: Scenario, rng: np.random.Generator, *, extreme: bool = False
) -> tuple[Recipe, suites.Draw]:
    """A draw as likely as the suite makes it, or one that leans to the ends of every range."""
    seed, dealt, used = new_seed(rng), [np.empty(0)], 0

    def deal(count: int) -> Array:
        nonlocal used
        used += count
        if extreme and used > _PATIENCE:
            raise _Refused
        numbers = rng.beta(_EXTREME, _EXTREME, count) if extreme else rng.random(count)
        dealt.append(numbers.clip(EDGE, 1 - EDGE))
        return dealt[-1]

    try:
        draw = _draw(scenario, seed, deal)
    except _Refused:
        return invent(scenario, rng)
    return Recipe(np.concatenate(dealt), seed), draw


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**53))  # any reader of JSON keeps it whole


def values(scenario: Scenario, draw: suites.Draw) -> Array:
    """All of a draw that acts on the plant, apart from noise and lateness."""
    # A gust is drawn for every state, and acts only on those that have a bound.
    acting = {
        name: each[scenario.gust != 0] if name == "gust" else each for name, each in arrays(draw).items()
    }
    return np.concatenate([draw.x0, *(each.ravel() for each in acting.values())])


def arrays(draw: suites.Draw) -> dict[str, Array]:
    return {name: each for name, each in draw.hidden.items() if isinstance(each, np.ndarray)}


def has_streams(draw: suites.Draw) -> bool:
    return any(isinstance(each, np.random.Generator) for each in draw.hidden.values())
