"""The best run from one published start that can be found in a given time.

Every controller and every solve runs in a worker process. So the time holds however long one step of a solver
takes, and Ctrl-C never reaches IPOPT, which would take it for a failed solve.
"""

from __future__ import annotations

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
import pandas as pd

import controllers
from benchmark import _defaults as defaults
from benchmark._given import find_scenarios
from benchmark._running.planning.sources import scenario_source
from benchmark._running.workers.worker import Lost, Worker
from benchmark._search.shooting import Follower, Optimiser
from benchmark._shell import reporter
from controllers.plant.analysis import Plant
from controllers.rollout import Rollout
from envs import Scenario
from envs.scenarios import built_in_name
from envs.utils import checks
from envs.utils.types import Array
from leaderboard import best_known
from leaderboard.format.files import PathLike

MAX_STEPS = 20_000  # that IPOPT is given; a longer episode has the controllers' own runs only
_BACKOFFS = (1e-4, 1e-3, 1e-2)  # the next is tried when the replay is not safe
_RUN_SHARE = 0.3  # of all the time, for one controller's run
_RUNS_SHARE = 0.5  # of all the time, for all of them: the rest is IPOPT's, however slow they are
_SOLVE_SHARE = 0.6  # of the time that is left, for one solve
_LEAST_SHARE = 0.05  # of all the time: with less left, a run or a solve would not get anywhere
_WORTH_MORE = 0.99  # a solve that was cut short carries on if it got below this much of its guess
_QUIET_SECONDS = 15.0
_MOST_SECONDS = 1e6


def optimum(
    scenario: Any = None,
    *,
    out: PathLike = defaults.RESULTS,
    time: float = defaults.OPTIMUM_SECONDS,
    progress: bool = True,
) -> pd.DataFrame:
    """Search for `time` seconds from each published start, carrying on from the inputs saved in `out`.

    Each start gets a row, with the best known `J_e`, or NaN if no run was safe.
    """
    if checks.positive("--time", time) > _MOST_SECONDS:
        raise ValueError(f"--time must be at most {_MOST_SECONDS:,.0f} seconds, not {time:g}")
    scenarios, say, folder, rows = find_scenarios(scenario, "paper"), reporter(progress), Path(out), []
    for _, task in scenarios:
        _require_plannable(task)
    best_known.read(folder)  # a damaged file is refused before any work
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(Worker()) as worker:
        for _, task in scenarios:
            source = scenario_source(task)
            entry = best_known.Entry(folder, source.name, source.env_id, task.definition, source.starts)
            for episode in range(source.starts):
                say(f"{task.name}, start {episode}, for at most {time:g} s")
                search = Search(worker, source.pickled, episode, time, say)
                J_e = search.improve(task, entry)
                rows.append((source.name, episode, np.nan if J_e is None else J_e, search.cut_short))
    say(f"These are the best known values, not proven bounds. Saved in {folder / best_known.FILE}")
    return pd.DataFrame(rows, columns=["scenario", "episode", "J_e", "cut_short"])


def _require_plannable(scenario: Scenario) -> None:
    """A plan is made on `dynamics` alone. On another plant it would give a J_e that only looks the best."""
    if scenario.truth is not None or scenario.dead_time:
        cause, none = ("dead_time", 0) if scenario.truth is None else ("truth", None)
        raise ValueError(
            f"optimum plans on the model, so it cannot apply to {scenario.name}, which has a {cause}. "
            f"For the model's own optimum, give it replace(name=..., {cause}={none})"
        )


@dataclass(frozen=True)
class Candidate:
    """An episode in the environment."""

    label: str
    states: Array
    inputs: Array
    safe: bool
    J_e: float  # infinite if it diverged

    @property
    def merit(self) -> tuple[bool, float]:
        return not self.safe, self.J_e

    def __str__(self) -> str:
        return "diverged" if self.J_e == np.inf else f"J_e {self.J_e:.4g}{'' if self.safe else ', unsafe'}"


class Search:
    """`best` is the best safe run so far, also after an interruption."""

    def __init__(
        self, worker: Worker, pickled: bytes, episode: int, seconds: float, note: Callable[[str], None]
    ):
        self._worker, self._pickled, self._episode, self._seconds = worker, pickled, episode, seconds
        self._began, self._note = monotonic(), note
        self.best: Candidate | None = None
        self.cut_short = False

    def improve(self, scenario: Scenario, entry: best_known.Entry) -> float | None:
        """Search and save. Returns the J_e that the entry then holds."""
        try:
            self._search(scenario, entry.inputs(self._episode, (scenario.steps, scenario.nu)))
        except KeyboardInterrupt as stop:
            if self.best:
                stop.add_note(f"The best run so far is saved in {entry.folder}, to carry on from.")
            raise
        finally:
            found = best_known.Best(self.best.J_e, self.best.inputs) if self.best else None
            J_e = entry.keep(self._episode, found)
        self._note("  no safe run was found" if J_e is None else f"  best known J_e: {J_e:.4g}")
        if self.cut_short:
            self._note("  The time cut the search short. A larger --time, or the same again, may find less.")
        return J_e

    def _search(self, scenario: Scenario, saved: Array | None) -> None:
        """`saved` are the inputs that an earlier search found."""
        guesses = self._first_runs(scenario, saved)
        if scenario.steps > MAX_STEPS:
            self._say(f"not optimised: the episode has more than {MAX_STEPS:,} steps")
            return
        if self.best is None:
            guesses.append(_standing_still(scenario, self._episode))
        while guesses and self._left() > _LEAST_SHARE * self._seconds:
            guess = guesses.pop(0)
            what = f"optimising {guess.label}"
            if answer := self._call(what, self._left(), _optimise, guess, _SOLVE_SHARE * self._left()):
                run, converged, status = answer
                self._say(f"{what}: {run or 'no plan'} (IPOPT: {status})")
                self._consider(run)
                self.cut_short |= status == "out of time"
                if run and not converged and run.merit < (not guess.safe, _WORTH_MORE * guess.J_e):
                    guesses.insert(0, run)
        self.cut_short |= bool(guesses)

    def _first_runs(self, scenario: Scenario, saved: Array | None) -> list[Candidate]:
        """Those that reach the end of the episode, the best first."""
        runs = []
        for label in ["the saved inputs"] * (saved is not None) + _controllers(scenario):
            allowed = min(_RUN_SHARE * self._seconds, self._left() - (1 - _RUNS_SHARE) * self._seconds)
            if allowed < _LEAST_SHARE * self._seconds:
                self.cut_short = True
                break
            inputs = saved if label == "the saved inputs" else None
            if run := self._call(label, allowed, _first_run, label, inputs):
                self._say(f"{label}: {run}")
                self._consider(run)
                runs.append(run)
        return sorted((run for run in runs if run.J_e < np.inf), key=lambda run: run.merit)

    def _consider(self, run: Candidate | None) -> None:
        if run and run.safe and (self.best is None or run.J_e < self.best.J_e):
            self.best = run

    def _call(self, what: str, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's answer, or None with a note of why there is none."""
        try:
            with _heartbeat(lambda: self._say(f"{what} …")):
                return self._worker.call(
                    float(f"{seconds:.2g}"), function, self._pickled, self._episode, *arguments
                )
        except (Lost, ValueError, RuntimeError) as error:
            self.cut_short |= isinstance(error, Lost) and error.status == "timeout"
            self._say(f"{what}: {str(error).strip().splitlines()[-1]}")
            return None

    def _left(self) -> float:
        return self._seconds - (monotonic() - self._began)

    def _say(self, text: str) -> None:
        self._note(f"{monotonic() - self._began:5.0f} s  {text}")


@contextlib.contextmanager
def _heartbeat(beat: Callable[[], None]) -> Iterator[None]:
    done = threading.Event()

    def keep_beating() -> None:
        while not done.wait(_QUIET_SECONDS):
            beat()

    threading.Thread(target=keep_beating, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _controllers(scenario: Scenario) -> list[str]:
    """They differ in foresight and in caution, and so in the side on which they pass an obstacle."""
    response = Plant(scenario).timing.response_time
    looks = [f"nmpc[cost=norm,effort=1e-4,horizon=20,lookahead={k * response:.2g}]" for k in (1, 2, 5)]
    tuned = ["nmpc-tuned"] if built_in_name(scenario) else []
    return ["nmpc", "cbf-qp", *tuned, *looks, "ssdre+shield"]


def _standing_still(scenario: Scenario, episode: int) -> Candidate:
    """A guess for when no controller is safe. Multiple shooting needs none that obeys the dynamics."""
    x0, steps = scenario.starts[episode], scenario.steps
    states, inputs = np.tile(x0, (steps + 1, 1)), np.tile(scenario.idle_input(x0), (steps, 1))
    return Candidate("a state that stays at the start", states, inputs, False, np.inf)


# The rest runs in the worker.


_scenario = functools.lru_cache(maxsize=1)(pickle.loads)


@functools.lru_cache(maxsize=1)
def _optimiser(pickled: bytes) -> Optimiser:
    return Optimiser(_scenario(pickled))


def _played(label: str, scenario: Scenario, controller: controllers.Controller, episode: int) -> Candidate:
    played = Rollout(scenario, 0, episode).run(controller)
    score = played.metrics
    safe, J_e = not (score.diverged or score.violations), np.inf if score.diverged else score.J_e
    return Candidate(label, played.states[:, : scenario.nx], played.inputs, safe, J_e)


def _first_run(pickled: bytes, episode: int, label: str, inputs: Array | None) -> Candidate:
    scenario = _scenario(pickled)
    if inputs is None:
        return _played(label, scenario, controllers.make(label, scenario.as_told()), episode)
    states = np.zeros((len(inputs), scenario.nx))
    return _played(label, scenario, Follower(states, inputs, np.zeros((*inputs.shape, scenario.nx))), episode)


def _optimise(
    pickled: bytes, episode: int, guess: Candidate, seconds: float
) -> tuple[Candidate | None, bool, str]:
    """The best replay of a plan that is optimised from the guess, whether IPOPT converged, and its status."""
    deadline, runs = monotonic() + seconds, []
    for backoff in _BACKOFFS:
        solved = _optimiser(pickled).solve(guess.states, guess.inputs, backoff, deadline)
        runs += [_played(guess.label, _scenario(pickled), follower, episode) for follower in solved.followers]
        if not solved.converged or any(run.safe for run in runs):
            break
    whole = [run for run in runs if run.J_e < np.inf]
    return min(whole, key=lambda run: run.merit, default=None), solved.converged, solved.status
