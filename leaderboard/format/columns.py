"""The columns of episodes.csv. docs/results.md defines each one."""

from envs.suites import EVERY_SUITE

FORMAT_VERSION = 1

LOG_SUITE = "log"
#: What a row's suite may be, in the order of the tables.
ROW_SUITES = EVERY_SUITE | {LOG_SUITE: "logs of experiments or of other simulators"}
#: The episodes of these are no random sample, so they support no interval or test.
UNSAMPLED = ("paper", LOG_SUITE)

KEY = ("scenario", "controller", "suite", "episode", "seed")
STATUSES = ("ok", "diverged", "unsupported", "error", "timeout", "crashed")

#: Every column, in the order written, with the type of its values.
TYPES: dict[str, type] = {
    "scenario": str,
    "controller": str,
    "suite": str,
    "episode": int,
    "seed": int,
    "status": str,
    "J_e": float,
    "J": float,
    "effort": float,
    "settle_time": float,
    "violations": int,
    "violation_time": float,
    "min_margin": float,
    "solver_failures": int,
    "shield_interventions": int,
    "shield_effort": float,
    "shield_failures": int,
    "setup_s": float,
    "compute_s": float,
    "step_us_p50": float,
    "step_us_p99": float,
    "deadline_misses": int,
    "env_id": str,
    "machine": str,
    "fingerprint": str,
    "message": str,
    "warnings": str,
    "reset_s": float,
    "definition": str,
    "controller_version": str,
    "draw": str,
}
COLUMNS = tuple(TYPES)
#: The first release did not write these.
ADDED = ("warnings", "reset_s", "definition", "controller_version", "draw")
#: A file may leave these out.
OPTIONAL = ("shield_interventions", "shield_effort", "shield_failures", "fingerprint", *ADDED)

#: Scores this close are one result: enough for a spreadsheet's rounding, and too little to hide another.
SAME_SCORE = 1e-6
