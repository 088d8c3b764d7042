"""The leaderboard's columns, rules and names, in words."""

from __future__ import annotations

from leaderboard.statistics.score import COUNTED_EPISODES
from leaderboard.tables.table import Column

SCORE_RULE = (
    f"A table is one scenario in one suite. It earns nothing unless its first {COUNTED_EPISODES} episodes "
    "(in paper, the published starts) are all there and safe. Then it earns the mean of the best known J_e "
    "over the controller's own, at most 1. The score is the mean over the tables, out of 100."
)
RULE = (
    "In one table, controllers rank by their share of safe episodes first, then by J_e, the integral of the "
    "tracking error. An episode that failed or was left out is not safe, and its J_e counts as infinite."
)
MARKS = (
    "✗ is not always safe, and 18/20 counts the safe episodes. – is a figure that does not exist, such as "
    "J_e when over a quarter of the episodes failed."
)
REALTIME_RULE = "These scores depend on the machine, and are no part of the overall one."
CLOSE = "≈ cannot be told apart from that rank: paired tests at 5% do not put it behind in safety or J_e."


def _main(key: str, title: str, about: str, more_is_better: bool = False) -> Column:
    return Column(title, about, more_is_better, key=key)


def _minor(key: str, title: str, about: str, more_is_better: bool = False) -> Column:
    return Column(title, about, more_is_better, minor=True, key=key)


def metric(
    name: str, about: str = "the mean and its 95% interval; n counts the episodes if some lack it"
) -> Column:
    return _main(name, name, f"the user's own metric: {about}")


RANK, NAME = Column("#", "rank"), Column("Controller", words=True)
SAFE = _main("safe", "Safe", "episodes that ran to the end with no violation, and the 95% interval", True)
J_E = _main("J_e", "J_e", "∫‖e‖dt: the interquartile mean over episodes, and its 95% bootstrap interval")
MULTIPLE = _main(
    "multiple", "× best known", "J_e over the least known from that start; unsafe runs can be below 1"
)
TABLE_SCORE = _minor("score", "Score", "what this table earns, out of 100", True)
J = _minor("J", "J", "the scenario's quadratic cost: the interquartile mean")
EFFORT = _minor("effort", "Effort", "∫uᵀu dt: the interquartile mean")
VIOLATIONS = _minor("violations", "Violations", "periods with a broken constraint, in all")
MARGIN = _minor("min_margin", "Least margin", "the smallest constraint value seen", True)
P50 = _main("step_us_p50", "Step p50", "an episode's median time for one step: the median over episodes")
P99 = _minor("step_us_p99", "Step p99", "an episode's 99th percentile: the median over episodes")
DEADLINES = _minor("deadline_misses", "Missed deadlines", "steps that took longer than the period, in all")
LATE = _main("late", "Late steps", "the share of steps whose input came a period or more late")
SOLVER = _main("solver_failures", "Solver failures", "steps on which the controller fell back, in all")
SHIELD = _minor(
    "shield_interventions", "Shield steps", "steps whose input it changed, and below ∫‖Δu‖dt: means"
)
NO_SAFE_INPUT = _minor("shield_failures", "No safe input", "steps on which the shield found none, in all")
FAILED = _minor(
    "failed", "Failed episodes", "those that diverged (left the workspace), broke off or were left out"
)

SCORE = Column("Score", "the mean over the tables, out of 100", True)
SAFE_SHARE = _main("safe", "Safe episodes", "of those that it ran", True)
SAFE_TABLES = _main(
    "safe_tables", "Safe tables", "those in which every counted episode is there and safe", True
)
ENTERED = _minor("entered", "Tables entered", "scenarios × suites that it ran and supports", True)
OVERALL_P50 = _main("step_us_p50", "Step p50", "the median over its tables")

#: What `--columns` may name, besides the user's metrics.
KEYS = list(
    dict.fromkeys(each.key for each in list(globals().values()) if isinstance(each, Column) and each.key)
)

#: The parts of the built-in controllers' names.
NAMES = {
    "ssdre": "safe SDRE, the paper's method: a Riccati equation at each state, with barrier states",
    "sdre": "the state-dependent Riccati equation alone, which ignores the constraints",
    "nmpc": "nonlinear model predictive control: it plans ahead within the constraints",
    "cbf-qp": "a tracking law behind control barrier functions, with one quadratic program a step",
    "mppi": "model predictive path integral control: it plans by sampling",
    "lqr": "one fixed Riccati gain, with feed-forward",
    "idle": "the idle input, which makes no attempt to track",
    "ppo": "a policy from reinforcement learning (PPO), trained with no regard for the constraints",
    "ppo-lag": "the same with a Lagrangian penalty on violations",
    "-tuned": "with parameters from a search for the least J_e, not the defaults",
    "+shield": "behind a safety filter, which overrules an input that leaves no safe way out",
    "+cbf": "behind the barrier functions of cbf-qp",
    "+adapt": "with an online correction for a wrong model and late inputs",
    "+residual": "with a learned correction",
}
