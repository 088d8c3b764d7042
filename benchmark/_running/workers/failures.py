"""The message of a failed row: `cause | when, and the observation | the callers | how to repeat it`."""

from __future__ import annotations

import dataclasses

from benchmark._running.workers.tasks import Outcome, Task
from benchmark._shell import command_line
from controllers.rollout import Rollout
from controllers.user_code import users_frames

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


def with_repeat(outcome: Outcome, task: Task) -> Outcome:
    """Added by the process that the user started, whose shell may not be a cluster's."""
    if outcome.row["status"] not in FAILED:
        return outcome
    message = f"{outcome.row['message']}{SEPARATOR}repeat it with: {repeat(task)}"
    return dataclasses.replace(outcome, row=outcome.row | {"message": message})


def repeat(task: Task) -> str:
    """The command that plays this episode, or the call if its scenario or controller is an object."""
    if task.scenario.text is None or task.controller.pickled is not None:
        where = f"suite={task.suite!r}, episode={task.episode}, seed={task.seed}"
        return f"benchmark.play(scenario, controller, {where})"
    words = ["play", "-s", task.scenario.text, "-c", task.controller.text, "--suite", task.suite]
    return command_line([*words, "--episode", str(task.episode), "--seed", str(task.seed)])


def short(message: str) -> str:
    """One line, which keeps the end, where the user's own line is named."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(message.split()))
    half = _MAX_PART // 2
    return line if len(line) <= _MAX_PART else f"{line[:half]} … {line[-half:]}"
