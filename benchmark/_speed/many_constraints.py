"""How SSDRE's step grows with the number of constraints."""

from __future__ import annotations

from typing import NamedTuple

from scipy.linalg import solve_continuous_are

from benchmark._speed import measure
from benchmark.episode import play
from controllers.ssdre import SSDRE

_ROUNDS = 3  # one SciPy solve takes a good part of a second at 16 robots


class SwarmTiming(NamedTuple):
    constraints: int
    size: int  # of the whole Riccati equation, in [x; z; v]
    step: float  # the median, in seconds
    worst_step: float  # after the first
    scipy: float  # one solve of the whole equation
    solver_failures: int

    @property
    def speed_up(self) -> float:
        return self.scipy / self.step


def time_swarm(robots: int) -> SwarmTiming:
    """SSDRE's whole step against one SciPy solve of its equation, timed in turns."""
    scenario = measure.swarm(robots)
    ssdre = SSDRE(scenario)
    played = play(scenario, ssdre)
    problems = measure.riccati_problems(ssdre, played, count=3)
    step, scipy = measure.in_turns(
        measure.step_timing(scenario, ssdre),
        lambda: measure.median_call(solve_continuous_are, problems),
        rounds=_ROUNDS,
    )
    worst = float(played.step_seconds[1:].max())
    sizes = len(scenario.constraint_names), len(problems[0][0])
    return SwarmTiming(*sizes, step, worst, scipy, played.solver_failures)
