"""What each of the leaderboard's tables holds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from leaderboard.format.columns import UNSAMPLED, suite_summary
from leaderboard.format.files import slug
from leaderboard.format.lateness import slowdown
from leaderboard.format.text import one_line
from leaderboard.statistics import words
from leaderboard.statistics.board import Board, Tally
from leaderboard.statistics.ranking import FULL_EPISODES, Ranking, Standing, Summary, simulated
from leaderboard.tables.table import Cell, Column, Row, Table

RULE = (
    "Controllers rank by their share of safe episodes first, then by J_e, the integral of the tracking "
    "error. An episode that failed or was left out is not safe, and its J_e counts as infinite."
)
OVERALL_RULE = (
    "Each scenario and suite is worth one safety point. A controller earns its share of safe episodes, out "
    f"of at least {FULL_EPISODES} in a stress suite. Ties go to tracking points: the best known J_e over the "
    "controller's own, on the published starts that it ran safely. No score depends on another entry, and "
    "what is skipped or fails earns nothing."
)
CLOSE = "≈ cannot be told apart from that rank: paired tests at 5% do not put it behind in safety or J_e."


_RANK, _NAME = Column("#", "rank"), Column("Controller", words=True)
_SAFE = Column("Safe", "episodes that ran to the end with no violation, and the exact 95% interval", True)
_J_E = Column("J_e", "∫‖e‖dt: the interquartile mean over episodes, and its 95% bootstrap interval")
_MULTIPLE = Column(
    "× best known", "J_e over the least found offline from the same start; unsafe runs can be below 1"
)
_J = Column("J", "the scenario's quadratic cost: the interquartile mean", minor=True)
_EFFORT = Column("Effort", "∫uᵀu dt: the interquartile mean", minor=True)
_VIOLATIONS = Column("Violations", "periods with a broken constraint, in all", minor=True)
_MARGIN = Column("Least margin", "the smallest constraint value seen", True, minor=True)
_P50 = Column("Step p50", "an episode's median time for one step: the median over episodes")
_P99 = Column("Step p99", "an episode's 99th percentile: the median over episodes", minor=True)
_DEADLINES = Column("Missed deadlines", "steps that took longer than the period, in all", minor=True)
_LATE = Column("Late steps", "the share of steps whose input came a period or more late")
_SOLVER = Column("Solver failures", "steps on which the controller fell back, in all")
_FAILED = Column("Failed episodes", "episodes that did not end as ok, or were left out", minor=True)
_ENTERED = Column("Tables entered", "scenarios × suites that it ran and supports", True, minor=True)
_OVERALL_P50 = Column("Step p50", "the median over its tables")


def _table(name: str, title: str, rows: Mapping[str, Row], rankings: Sequence[Ranking]) -> Table:
    """`rows` are by controller. Its name comes after any rank, with the flags that these rankings raise."""
    named, raised = [], {letter: list[str]() for letter in words.FLAGS}
    for controller, row in rows.items():
        flags = words.flags([r for ranking in rankings for r in ranking.rows if r.controller == controller])
        cell = Cell(one_line(controller), controller=controller, flags="".join(flags))
        named.append({_RANK: None, _NAME: cell, **row})
        for letter, more in flags.items():
            raised[letter].append(f"{cell.text} ({more})" if more else cell.text)
    legend = {letter: f"{words.FLAGS[letter]}: {', '.join(who)}." for letter, who in raised.items() if who}
    return replace(Table.of_rows(named), name=name, title=title, legend=legend)


def _number(value: float, digits: int = 4) -> Cell:
    return Cell(words.number(value, digits), value)


def _trouble(amount: float, text: str = "") -> Cell:
    return Cell(text or words.count(amount), amount, tone="warn" if amount > 0 else "")


def _step(microseconds: float, machines: Sequence[str], board: Board) -> Cell:
    where = "+".join(board.machines[machine] for machine in machines) if len(board.machines) > 1 else ""
    return Cell(words.duration(microseconds), microseconds, where and f"on {where}")


def _safe(row: Summary, unsampled: bool) -> Cell:
    mark = "✓" if row.all_safe else "✗"
    in_words = row.episodes == 1 or row.failed == row.episodes
    return Cell(
        f"{mark} {words.verdict(row)}" if in_words else f"{mark} {row.safe}/{row.episodes}",
        row.safe / row.episodes,
        "" if unsampled or row.unsupported else words.share_interval(row.safe_interval),
        "good" if row.all_safe else "bad",
    )


def ranking_table(board: Board, ranking: Ranking) -> Table:
    referenced = ranking.suite == "paper" and ranking.has_reference
    rows = {
        row.controller: {
            _RANK: Cell(str(row.rank), row.rank, f"≈ {row.close_to}" if row.close_to else ""),
            _SAFE: _safe(row, ranking.suite in UNSAMPLED),
            _J_E: Cell(words.number(row.J_e), row.J_e, words.interval(row.J_e_interval)),
            _MULTIPLE: Cell(words.multiple(row.multiple), row.multiple) if referenced else None,
            _J: _number(row.J),
            _EFFORT: _number(row.effort),
            _VIOLATIONS: _trouble(row.violations),
            _MARGIN: _number(row.min_margin, 2),
            _P50: _step(row.step_us_p50, row.machines, board),
            _P99: _step(row.step_us_p99, row.machines, board),
            _DEADLINES: _trouble(row.deadline_misses),
            _LATE: _trouble(row.late_share, words.late_share(row)) if slowdown(ranking.suite) else None,
            _SOLVER: _trouble(row.solver_failures),
            _FAILED: _trouble(row.failed + row.not_run, words.failures(row)),
        }
        for row in ranking.rows
    }
    notes, warnings = [], []
    for row in ranking.rows:
        name = one_line(row.controller)
        notes += [f"{name}: {one_line(note, 1000)}" for note in (row.message, words.shield(row)) if note]
        warnings += [f"{name}: {line}" for line in words.warned(row)]
    caveats = [CLOSE] * any(row.close_to for row in ranking.rows) + words.caveats(ranking)
    title = f"{one_line(ranking.scenario)}, suite {ranking.suite}: {suite_summary(ranking.suite)}"
    table = _table(f"{slug(ranking.scenario)}_{slug(ranking.suite)}", title, rows, [ranking])
    return replace(table, caveats=caveats, notes=notes, warnings=warnings)


def share_cell(tally: Tally | None) -> Cell:
    if tally is None:
        return Cell("not run")
    safe, due = tally.safe, tally.due
    mark, tone = ("✓", "good") if safe == due else ("✗", "bad")
    detail = f"{safe}/{due}" + (f", {tally.not_run} not run" if tally.not_run else "")
    brief = "" if tally.not_run else f"{mark} {detail}"
    return Cell(f"{mark} {words.percent(safe, due)}", safe / due, detail, tone, brief=brief)


def _machine_notes(board: Board) -> list[str]:
    return [words.different_machines(len(board.machines))] if len(board.machines) > 1 else []


def overall_table(board: Board) -> Table:
    total = len(board.simulated)
    referenced = sum(ranking.has_reference for ranking in board.rankings)

    def points(value: float) -> Cell:
        return Cell(f"{value:.2f}", value)

    def cells(row: Standing) -> Row:
        tracking = points(row.tracking_points) if referenced else None
        return {
            _RANK: Cell(str(row.rank), row.rank),
            Column("Safety points", f"out of {total}", True): points(float(row.safety_points)),
            Column("Tracking points", f"out of {referenced}", True): tracking,
            Column("Safe episodes", "of those that it ran", True): share_cell(Tally(row.safe, row.episodes)),
            _ENTERED: Cell(f"{row.entered}/{total}", row.entered, tone="warn" if row.entered < total else ""),
            _OVERALL_P50: _step(row.step_us_p50, row.machines, board),
            _DEADLINES: _trouble(row.deadline_misses),
            replace(_SOLVER, minor=True): _trouble(row.solver_failures),
            replace(_FAILED, about="episodes that did not end as ok"): _trouble(row.failed),
        }

    rows = {row.controller: cells(row) for row in board.standings}
    table = _table("overall", f"Overall, out of {words.plural(total, 'point')}", rows, board.simulated)
    return replace(table, caveats=_machine_notes(board))


def safety_table(board: Board, scenario: str | None = None) -> Table:
    """The map of controllers and suites, for one scenario or over all."""
    counts = board.safety(scenario)
    present = {controller for controller, _ in counts}
    columns = [Column(suite, suite_summary(suite), True) for suite in board.suites]
    rows = {
        controller: {column: share_cell(counts.get((controller, column.title))) for column in columns}
        for controller in board.controllers
        if controller in present
    }
    where = "all scenarios" if scenario is None else one_line(scenario)
    chosen = [ranking for ranking in board.rankings if scenario in (None, ranking.scenario)]
    return _table("safety", f"Safe episodes by suite, on {where}", rows, chosen)


def headline_table(board: Board) -> Table:
    """One row per controller: J_e on each scenario, safety under stress and the time of a step."""
    counts, stress = board.safety(), [suite for suite in board.suites if suite not in UNSAMPLED]

    def under_stress(controller: str) -> Cell:
        tallies = [counts[key] for suite in stress if (key := (controller, suite)) in counts]
        if not tallies:
            return Cell("not run")
        complete = len(tallies) == len(stress) and not any(tally.not_run for tally in tallies)
        safe, ran = sum(tally.safe for tally in tallies), sum(tally.ran for tally in tallies)
        return Cell(f"{safe}/{ran}", safe / ran, detail="" if complete else "incomplete")

    rows = {
        row.controller: {
            _RANK: Cell(str(row.rank), row.rank),
            **dict(_tracking(ranking, row.controller) for ranking in simulated(board.leading.values())),
            Column("Safe under stress", "", True): under_stress(row.controller) if stress else None,
            _OVERALL_P50: _step(row.step_us_p50, row.machines, board),
        }
        for row in board.standings
    }
    note = "Under each scenario is J_e: lower is better, ✗ is not safe, and bold is the best of the safe."
    table = _table("headline", "At a glance", rows, board.simulated)
    return replace(table, caveats=[note, *_machine_notes(board)])


def _tracking(ranking: Ranking, controller: str) -> tuple[Column, Cell]:
    suffix = "" if ranking.suite == "paper" else f" ({ranking.suite})"
    column = Column(one_line(ranking.scenario) + suffix, f"J_e on {ranking.scenario}")
    if (row := next((row for row in ranking.rows if row.controller == controller), None)) is None:
        return column, Cell("not run")
    text = words.number(row.J_e, 3) if math.isfinite(row.J_e) else words.verdict(row)
    tone = "best" if row.rank == 1 and row.all_safe else ""
    return column, Cell(text if row.all_safe else f"✗ {text}", row.J_e, tone=tone)


def paper_five_table(board: Board) -> Table | None:
    """The headline of the paper's scenarios in the first six suites, where the board has more than these."""
    if (five := board.paper_five()) is None:
        return None
    title = f"The paper's scenarios alone, in {words.plural(len(five.suites), 'suite')}"
    return replace(headline_table(five), name="paper-five", title=title)


def provenance(board: Board) -> list[tuple[str, str]]:
    """How the results were made, as terms with their texts."""
    record = board.record
    terms = [("Command", command) for command in record["commands"]]
    terms += [("Label", f"{label} is {one_line(name)}") for name, label in board.labels.items()]
    for machine, label in board.machines.items():
        terms.append((f"Machine {label}", record["machines"].get(machine, machine or "unknown")))
    terms += [("Packages", record["packages"])] if record["packages"] else []
    return [(term, one_line(_listed(about), 1000)) for term, about in terms]


def _listed(about: object) -> str:
    return ", ".join(f"{k} {value}" for k, value in about.items()) if isinstance(about, dict) else str(about)
