"""`benchmark.falsify`: runs the search, saves its worst episode as a case, and says what it found."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmark import _defaults as defaults
from benchmark._falsifying import cases, replay
from benchmark._falsifying.probes import DIVERGED, ERROR, SAFE, VIOLATION, Probe, Prober
from benchmark._falsifying.search import search
from benchmark._given import Builder, find_builder, find_scenario, is_text, name_of, scenario_label
from benchmark._playing.player import Episode, play_out
from benchmark._running.progress import progress_bar
from benchmark._running.workers.failures import SEPARATOR
from benchmark._running.workers.tasks import users_targets
from benchmark._shell import command_line, printable, reporter
from controllers.blame import PlantFailed
from controllers.rollout import Rollout
from controllers.seeding import global_generators_seeded
from envs import Scenario, suites
from envs.stresses import refuse_realtime
from envs.utils import checks
from envs.utils.interrupts import watching_for_ctrl_c
from leaderboard.format.files import PathLike

MAX_BUDGET = 1_000_000
_PROGRESS_LINES = 10


@dataclass(frozen=True)
class Finding:
    """A search's worst episode. `found`, `outcome`, `min_margin` and `episodes` are as in its case file."""

    found: bool
    outcome: str
    min_margin: float
    episodes: int
    _case: cases.Case = field(repr=False)
    _scenario: Scenario = field(repr=False)
    _build: Builder = field(repr=False)

    def replay(self) -> Episode:
        """That episode, as `play` gives it."""
        case = self._case
        rollout = Rollout(self._scenario, case.seed, draw=case.draw(self._scenario))
        build = replay.as_in_the_search(case, self._build)
        return play_out(rollout, build, case.controller, replay.title(case, self._scenario))


def falsify(
    scenario: str | Scenario,
    controller: Any,
    *,
    suite: str = defaults.RANDOM_STARTS,
    budget: int = defaults.FALSIFYING_BUDGET,
    seed: int = defaults.SEED,
    out: PathLike = defaults.CASE_FILE,
    progress: bool = True,
) -> Finding:
    """Search within the suite's bounds for an episode that fails, and save the worst in the file `out`."""
    budget = checks.integer("--budget", budget, 1, MAX_BUDGET)
    seed = checks.integer("--seed", seed, 0, suites.MAX_SEED)
    if (file := Path(out)).is_dir():
        raise ValueError(f"--out must name a file, and {file} is a folder")
    task, build, saved = find_scenario(scenario, suite), find_builder(controller), None
    refuse_realtime(task, "a case that depends on the clock could not be played again")
    # A partial's values need not be a line of text.
    name = name_of(controller) if is_text(controller) else name_of(controller).partition("[")[0]
    texts = scenario_label(scenario), name

    def after_each(prober: Prober) -> None:
        nonlocal saved
        advance()
        if prober.worst is None:
            return
        if prober.worst is not saved:  # at once, so that not even a crash loses it
            saved = prober.worst
            cases.save(file, prober, saved, texts, finished=False)
        due = not prober.episodes % max(1, budget // _PROGRESS_LINES)
        if progress and due and prober.worst.outcome == SAFE:
            line = f"{prober.episodes:,} of {budget:,} episodes{_nearest(prober, prober.worst)}"
            print(printable(line), file=sys.stderr, flush=True)

    with global_generators_seeded(0), progress_bar(budget, show=progress) as advance:
        built_in = is_text(controller) and not users_targets(name)
        prober = Prober(task, build, seed, budget, trust_reset=built_in, after_each=after_each)
        try:
            with watching_for_ctrl_c():
                search(prober)
        except KeyboardInterrupt as stop:
            if prober.worst is not None:
                cases.save(file, prober, prober.worst, texts, finished=False)
                stop.add_note(f"The worst of {prober.episodes:,} episode(s) is saved in {file}.")
            raise
    if (worst := prober.worst) is None and prober.plant_failures:
        raise PlantFailed(f"no episode could be finished, and {prober.plant_failures[0]}")
    if worst is None:
        raise ValueError(f"the {task.suite} suite of {task.name} gave no episode")
    cases.save(file, prober, worst, texts, finished=True)
    repeat = "the result's replay()"
    if is_text(scenario) and is_text(controller):
        repeat = command_line(["play", "--case", str(file), *replay.unnamed_code(*texts)])
    for line in (*_report(prober, worst), f"Saved in {file}. Repeat it with: {repeat}"):
        reporter(progress)(line)
    found = worst.outcome != SAFE
    return Finding(found, worst.outcome, worst.min_margin, prober.episodes, cases.load(file), task, build)


def _nearest(prober: Prober, probe: Probe) -> str:
    names = prober.names
    if not names:
        return ""
    index = int(probe.nearness.argmin())
    return f"; the nearest miss left a margin of {probe.dips[index]:.4g} on {names[index]!r}"


def _report(prober: Prober, worst: Probe) -> list[str]:
    scenario, used = prober.scenario, f"{prober.episodes:,} episode(s)"
    headline = {
        SAFE: f"Found no violation in {used}{_nearest(prober, worst)}.",
        VIOLATION: f"Found a violation after {used}: the least margin is {worst.min_margin:.4g}.",
        DIVERGED: f"Found a divergence after {used}, with no constraint broken until then.",
        ERROR: f"The controller raised an exception after {used}, with no constraint broken until then.",
    }
    start = zip(scenario.state_labels, worst.values, strict=False)
    lines = [headline[worst.outcome], *(f"  {part}" for part in worst.message.split(SEPARATOR) if part)]
    if worst.outcome == VIOLATION:
        broken = [name for name, dip in zip(prober.names, worst.dips, strict=True) if not dip > 0]
        lines.append(f"  broken: {', '.join(broken) or 'only between the samples'}")
    lines.append(f"  start: {', '.join(f'{label.name} = {value:.6g}' for label, value in start)}")
    if prober.fell_back:
        lines.append(f"The controller's solver fell back in {prober.fell_back:,} of the episodes.")
    if failed := prober.plant_failures:
        lines.append(f"{len(failed):,} episode(s) could not be finished. In the first, {failed[0]}")
    if worst.outcome == SAFE:
        if prober.episodes < prober.budget:
            lines.append(f"The search stopped early, because the {scenario.suite} suite gave nothing new.")
        if not prober.names:
            lines.append(f"{scenario.name} has no constraints, so only a divergence or an exception counts.")
        lines.append("Finding nothing proves nothing: a fault may lie where the search did not look.")
    return lines
