"""Random episodes, and SciPy's local optimisers from the most promising of them, in turn."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from benchmark._falsifying import charts, recipes
from benchmark._falsifying.probes import Finished, Probe, Prober
from benchmark._falsifying.recipes import Recipe
from envs.utils.types import Array

_BATCHES = 20  # a batch of random episodes is this part of the budget
_SMALLEST_BATCH, _LARGEST_BATCH = 10, 250
_RECENT = 4_000  # episodes among which leads are sought, so that a long search does not slow down
_DESCENT_BATCHES = 2  # after each batch, the descents get about this many batches' episodes
_EXTREME_EVERY = 4  # faults favour the ends of ranges, where plain draws are rare
_REPEATS = 1_000  # draws in a row that were all played before: the suite has no others
_NEIGHBOURS = 5  # a probe that beats this many nearest ones probably lies in a valley of its own
_SLOPE_STEP = 1e-3  # of each range: well above the noise of a solver's tolerance
_GRADIENTS, _SIMPLEX_MOVES = 10, 15  # a descent's episodes for each coordinate, by each method
_SIMPLEX_SIZE = 0.15
_POOL_PER_EPISODE, _LARGEST_POOL = 30, 200_000


def search(prober: Prober) -> None:
    """Play episodes until one fails, the budget is spent, or the suite has no more."""
    with contextlib.suppress(Finished):
        _Search(prober).run()


class _Search:
    def __init__(self, prober: Prober) -> None:
        self._prober, self._scenario = prober, prober.scenario
        self._rng = np.random.default_rng(prober.seed)
        self._batch = min(max(_SMALLEST_BATCH, prober.budget // _BATCHES), _LARGEST_BATCH)
        self._random: list[Probe] = []
        self._descended: set[tuple[Probe, int]] = set()
        self._turns: Counter[int] = Counter()

    def run(self) -> None:
        recipe, draw = recipes.invent(self._scenario, self._rng)
        again = recipes.follow(self._scenario, recipe)
        if again is None or not np.array_equal(again.x0, draw.x0):
            raise ValueError(
                f"random_start of {self._scenario.name} does not repeat its starts, so no case could be "
                "replayed. Draw every number from the generator that it is given"
            )
        while self._explore():
            del self._random[: -_RECENT // (1 + _DESCENT_BATCHES)]
            until = self._prober.episodes + _DESCENT_BATCHES * self._batch
            for _ in range(self._batch):
                if self._prober.episodes >= until or (lead := self._next_lead()) is None:
                    break
                self._descend(*lead)

    def _explore(self) -> bool:
        """One batch of new random episodes. False if the suite has run out of them."""
        for number in range(1, self._batch + 1):
            before = self._prober.episodes
            for _ in range(_REPEATS):
                drawn = recipes.invent(self._scenario, self._rng, extreme=not number % _EXTREME_EVERY)
                probe = self._prober(*drawn)
                if self._prober.episodes > before:
                    self._random.append(probe)
                    break
            else:
                return False
        return True

    def _next_lead(self) -> tuple[Probe, int] | None:
        """A random probe and a constraint to press. Each is pressed alone, so that none hides another."""
        played = list(self._prober.all.values())[-_RECENT:]
        shares = np.array([probe.shares for probe in self._random])
        every_share = np.array([probe.shares for probe in played])
        points = np.array([probe.values for probe in self._random])
        spans = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
        tree = KDTree(np.array([probe.values for probe in played]) / spans)
        near = tree.query(points / spans, min(_NEIGHBOURS + 1, len(played)))[1]

        # How far zero lies below the best, in units of how much the draws matter. No unit of a margin enters.
        least, spread = shares.min(axis=0), np.median(shares, axis=0) - shares.min(axis=0)
        distance = {
            j: least[j] / (spread[j] + least[j]) for j in np.flatnonzero(np.ptp(shares, axis=0)).tolist()
        }
        for j in sorted(distance, key=lambda j: (self._turns[j] + 1) * distance[j]):
            around = every_share[near, j]
            valleys = np.flatnonzero(
                (shares[:, j] <= around.min(axis=1)) & (shares[:, j] < around.max(axis=1))
            )
            for index in valleys[np.argsort(shares[valleys, j], kind="stable")]:
                if (lead := (self._random[index], j)) not in self._descended:
                    self._descended.add(lead)
                    self._turns[j] += 1
                    return lead
        return None

    @functools.cached_property
    def _pool(self) -> charts.Pool:
        size = min(_POOL_PER_EPISODE * self._prober.budget, _LARGEST_POOL)
        return charts.Pool(self._scenario, self._rng, size)

    def _descend(self, probe: Probe, constraint: int) -> None:
        scenario, x0 = self._scenario, probe.values[: self._scenario.nx]
        if not charts.start_is_steered(scenario, probe.recipe, x0):
            probe = self._minimise(self._pool.around(x0), probe, constraint)
        probe = self._minimise(charts.steered(scenario, probe.recipe, probe.values), probe, constraint)
        for _ in range(self._batch // 2):  # other noise and lateness, on the worst of the rest
            recipe = Recipe(probe.recipe.numbers, recipes.new_seed(self._rng))
            if (draw := recipes.follow(scenario, recipe)) and recipes.has_streams(draw):
                self._prober(recipe, draw)

    def _minimise(self, chart: charts.Chart, first: Probe, constraint: int) -> Probe:
        """L-BFGS-B is quick where the margin is smooth, and Nelder–Mead goes on where it is not."""
        best, at, size = first, chart.origin, len(chart.origin)
        if not size:
            return first
        level = first.shares[constraint]
        spread = np.ptp([probe.shares[constraint] for probe in self._random])

        def objective(point: Array) -> float:
            nonlocal best, at
            recipe = chart.recipe_at(point)
            draw = recipes.follow(self._scenario, recipe)
            if draw is None:
                return 1.0  # worse than where the descent began, and costs no episode
            probe = self._prober(recipe, draw)
            if probe.shares[constraint] < best.shares[constraint]:
                best, at = probe, point.copy()
            return float((probe.shares[constraint] - level) / min(spread, abs(level) or spread))

        bounds = [(0.0, 1.0)] * size
        if chart.smooth:
            options = {"eps": _SLOPE_STEP, "maxfun": _GRADIENTS * (size + 1), "maxls": 6, "ftol": 1e-4}
            optimize.minimize(objective, at, method="L-BFGS-B", bounds=bounds, options=options)
        # Towards the middle, so that the bounds cannot flatten the simplex.
        simplex = np.vstack([at, at + np.diag(np.where(at < 0.5, _SIMPLEX_SIZE, -_SIMPLEX_SIZE))])
        moves = min(_SIMPLEX_MOVES * (size + 2), _DESCENT_BATCHES * self._batch + size)
        settings = {"initial_simplex": simplex, "maxfev": moves, "adaptive": size > 2, "xatol": _SLOPE_STEP}
        optimize.minimize(objective, at, method="Nelder-Mead", bounds=bounds, options=settings)
        return best
