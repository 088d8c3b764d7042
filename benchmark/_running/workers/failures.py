"""The message of a failed row: `cause | when, and the observation | the callers | how to repeat it`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from benchmark._running.workers.tasks import Task
from benchmark._shell import command_line
from controllers.rollout import Rollout
from controllers.user_code import users_frames
from leaderboard.format.columns import LATENESS

#: Rows that say nothing about the method. They make the exit code 1, and a resumed run tries them again.
FAILED = ("error", "timeout", "crashed")
SEPARATOR = " | "
_MAX_PART = 600  # characters
_MAX_CALLERS = 5


def explain(cause: str, error: BaseException, rollout: Rollout) -> str:
    parts = [cause]
    if rollout.observation is not None:
        parts.append(moment(rollout))
    # The innermost frame is part of the cause.
    if callers := users_frames(error)[-2::-1][:_MAX_CALLERS]:
        parts.append("called from " + "; from ".join(callers))
    return SEPARATOR.join(map(short, parts))


def moment(rollout: Rollout) -> str:
    if rollout.observation is None:
        return "before the first step"
    obs = ", ".join(f"{value:.6g}" for value in rollout.observation)
    return f"at t = {rollout.time:g} {rollout.scenario.time_unit}, obs = [{obs}]"


def with_repeat(row: dict[str, Any], task: Task, folder: Path | None) -> dict[str, Any]:
    """Added by the process that the user started, whose shell may not be a cluster's."""
    if row["status"] not in FAILED:
        return row
    advice = repeat(task, replay=bool(row.get(LATENESS)), folder=folder)
    return row | {"message": f"{row['message']}{SEPARATOR}repeat it with: {advice}"}


def repeat(task: Task, *, replay: bool = False, folder: Path | None = None) -> str:
    """The command that plays this episode, or the call if something that it needs is only an object.

    A `replay` is as late as the row, which is in `folder` or else among those that `run` returns.
    """
    if task.scenario.text is None or task.controller.pickled is not None or (replay and folder is None):
        where = f"suite={task.suite!r}, episode={task.episode}, seed={task.seed}"
        if replay:
            where += (
                f", name={task.controller.name!r}, replay={'rows' if folder is None else repr(str(folder))}"
            )
        return f"benchmark.play(scenario, controller, {where})"
    words = ["play", "-s", task.scenario.text, "-c", task.controller.text, "--suite", task.suite]
    words += ["--episode", str(task.episode), "--seed", str(task.seed)]
    return command_line([*words, *["--replay", str(folder)] * replay])


def short(message: str) -> str:
    """One line, which keeps the end, where the user's own line is named."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(message.split()))
    half = _MAX_PART // 2
    return line if len(line) <= _MAX_PART else f"{line[:half]} … {line[-half:]}"
