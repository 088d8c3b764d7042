"""What each of the leaderboard's tables holds."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

from leaderboard.format.columns import UNSAMPLED, suite_summary
from leaderboard.format.files import slug
from leaderboard.format.text import one_line
from leaderboard.statistics import words
from leaderboard.statistics.board import Board, Tally
from leaderboard.statistics.ranking import FULL_EPISODES, Ranking, Standing, Summary, simulated
from leaderboard.tables.table import Cell, Column, Table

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


_Field = tuple[Column, Callable[[Any], Cell]]
_RANK: _Field = (Column("#", "rank"), lambda row: Cell(str(row.rank), row.rank))
_NAME: _Field = (Column("Controller", words=True), lambda row: _name(row.controller))


def _name(controller: str) -> Cell:
    return Cell(one_line(controller), controller=controller)


def _build(
    name: str, title: str, fields: Sequence[_Field | None], rows: Sequence[Any], caveats: Sequence[str]
) -> Table:
    used = [field for field in fields if field]
    cells = [[cell(row) for _, cell in used] for row in rows]
    return Table(name, title, [column for column, _ in used], cells, caveats)


def _flagged(table: Table, rankings: Sequence[Ranking]) -> Table:
    """The table, with flags beside each controller whose rows in these rankings call for them."""
    entered: dict[str | None, list[Summary]] = {}
    for row in (row for ranking in rankings for row in ranking.rows):
        entered.setdefault(row.controller, []).append(row)
    flags = {controller: words.flags(rows) for controller, rows in entered.items()}
    names = [cell for row in table.rows for cell in row if cell.controller]
    legend = {}
    for letter, meaning in words.FLAGS.items():
        raised = [(cell.text, own[letter]) for cell in names if letter in (own := flags[cell.controller])]
        if listed := ", ".join(f"{name} ({more})" if more else name for name, more in raised):
            legend[letter] = f"{meaning}: {listed}."
    rows = [
        [
            dataclasses.replace(cell, flags="".join(flags[cell.controller])) if cell.controller else cell
            for cell in row
        ]
        for row in table.rows
    ]
    return dataclasses.replace(table, rows=rows, legend=legend)


def _minor(field: _Field) -> _Field:
    return dataclasses.replace(field[0], minor=True), field[1]


def _number(title: str, about: str, name: str, digits: int = 4, *, more_is_better: bool = False) -> _Field:
    def cell(row: Any) -> Cell:
        return Cell(words.number(getattr(row, name), digits), getattr(row, name))

    return Column(title, about, more_is_better), cell


def _trouble(title: str, about: str, name: str) -> _Field:
    def cell(row: Any) -> Cell:
        amount = getattr(row, name)
        return Cell(words.count(amount), amount, tone="warn" if amount > 0 else "")

    return Column(title, about), cell


def _step(title: str, about: str, name: str, board: Board) -> _Field:
    def cell(row: Summary | Standing) -> Cell:
        machines = (
            "+".join(board.machines[machine] for machine in row.machines) if len(board.machines) > 1 else ""
        )
        return Cell(words.duration(getattr(row, name)), getattr(row, name), machines and f"on {machines}")

    return Column(title, about), cell


_SOLVER = _trouble("Solver failures", "steps on which the controller fell back, in all", "solver_failures")
_DEADLINES = _minor(
    _trouble("Missed deadlines", "steps that took longer than the period, in all", "deadline_misses")
)


def _safe(row: Summary, unsampled: bool) -> Cell:
    mark = "✓" if row.all_safe else "✗"
    in_words = row.episodes == 1 or row.failed == row.episodes
    return Cell(
        f"{mark} {words.verdict(row)}" if in_words else f"{mark} {row.safe}/{row.episodes}",
        row.safe / row.episodes,
        "" if unsampled or row.unsupported else words.share_interval(row.safe_interval),
        "good" if row.all_safe else "bad",
    )


def _failures(row: Summary) -> Cell:
    amount = row.failed + row.not_run
    return Cell(words.failures(row) or "0", amount, tone="warn" if amount else "")


def ranking_table(board: Board, ranking: Ranking) -> Table:
    paper = ranking.suite == "paper"
    fields: list[_Field | None] = [
        (_RANK[0], lambda row: Cell(str(row.rank), row.rank, f"≈ {row.close_to}" if row.close_to else "")),
        _NAME,
        (
            Column(
                "Safe", "episodes that ran to the end with no violation, and the exact 95% interval", True
            ),
            lambda row: _safe(row, ranking.suite in UNSAMPLED),
        ),
        (
            Column("J_e", "∫‖e‖dt: the interquartile mean over episodes, and its 95% bootstrap interval"),
            lambda row: Cell(words.number(row.J_e), row.J_e, words.interval(row.J_e_interval)),
        ),
        (
            Column(
                "× best known",
                "J_e over the least found offline from the same start; unsafe runs can be below 1",
            ),
            lambda row: Cell(words.multiple(row.multiple), row.multiple),
        )
        if paper and ranking.has_reference
        else None,
        _minor(_number("J", "the scenario's quadratic cost: the interquartile mean", "J")),
        _minor(_number("Effort", "∫uᵀu dt: the interquartile mean", "effort")),
        _minor(_trouble("Violations", "periods with a broken constraint, in all", "violations")),
        _minor(
            _number(
                "Least margin", "the smallest constraint value seen", "min_margin", 2, more_is_better=True
            )
        ),
        _step(
            "Step p50",
            "an episode's median time for one step: the median over episodes",
            "step_us_p50",
            board,
        ),
        _minor(
            _step("Step p99", "an episode's 99th percentile: the median over episodes", "step_us_p99", board)
        ),
        _DEADLINES,
        _SOLVER,
        _minor((Column("Failed episodes", "episodes that did not end as ok, or were left out"), _failures)),
    ]
    notes = [
        f"{one_line(row.controller)}: {one_line(note, 1000)}"
        for row in ranking.rows
        for note in (row.message, words.shield(row))
        if note
    ]
    warnings = [f"{one_line(row.controller)}: {line}" for row in ranking.rows for line in words.warned(row)]
    caveats = [CLOSE] * any(row.close_to for row in ranking.rows) + words.caveats(ranking)
    title = f"{one_line(ranking.scenario)}, suite {ranking.suite}: {suite_summary(ranking.suite)}"
    name = f"{slug(ranking.scenario)}_{slug(ranking.suite)}"
    table = _build(name, title, fields, ranking.rows, caveats)
    return _flagged(dataclasses.replace(table, notes=notes, warnings=warnings), [ranking])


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
        return Cell(f"{float(value):.2f}", float(value))

    fields: list[_Field | None] = [
        _RANK,
        _NAME,
        (Column("Safety points", f"out of {total}", True), lambda row: points(row.safety_points)),
        (Column("Tracking points", f"out of {referenced}", True), lambda row: points(row.tracking_points))
        if referenced
        else None,
        (
            Column("Safe episodes", "of those that it ran", True),
            lambda row: share_cell(Tally(row.safe, row.episodes)),
        ),
        (
            Column("Tables entered", "scenarios × suites that it ran and supports", True, minor=True),
            lambda row: Cell(
                f"{row.entered}/{total}", row.entered, tone="warn" if row.entered < total else ""
            ),
        ),
        _step("Step p50", "the median over its tables", "step_us_p50", board),
        _DEADLINES,
        _minor(_SOLVER),
        _minor(_trouble("Failed episodes", "episodes that did not end as ok", "failed")),
    ]
    title = f"Overall, out of {words.plural(total, 'point')}"
    return _flagged(_build("overall", title, fields, board.standings, _machine_notes(board)), board.simulated)


def safety_table(board: Board, scenario: str | None = None) -> Table:
    """The map of controllers and suites, for one scenario or over all."""
    counts = board.safety(scenario)
    present = {controller for controller, _ in counts}
    rows = [
        [_name(controller), *(share_cell(counts.get((controller, suite))) for suite in board.suites)]
        for controller in board.controllers
        if controller in present
    ]
    columns = [_NAME[0], *(Column(suite, suite_summary(suite), True) for suite in board.suites)]
    where = "all scenarios" if scenario is None else one_line(scenario)
    chosen = [ranking for ranking in board.rankings if scenario in (None, ranking.scenario)]
    return _flagged(Table("safety", f"Safe episodes by suite, on {where}", columns, rows), chosen)


def headline_table(board: Board) -> Table:
    """One row per controller: J_e on each scenario, safety under stress and the time of a step."""

    def tracking(ranking: Ranking) -> _Field:
        rows = {row.controller: row for row in ranking.rows}
        leaders = {row.controller for row in ranking.rows if row.rank == 1 and row.all_safe}

        def cell(standing: Standing) -> Cell:
            if (row := rows.get(standing.controller)) is None:
                return Cell("not run")
            text = words.number(row.J_e, 3) if math.isfinite(row.J_e) else words.verdict(row)
            tone = "best" if row.controller in leaders else ""
            return Cell(text if row.all_safe else f"✗ {text}", row.J_e, tone=tone)

        suffix = "" if ranking.suite == "paper" else f" ({ranking.suite})"
        return Column(one_line(ranking.scenario) + suffix), cell

    counts = board.safety()
    stress = [suite for suite in board.suites if suite not in UNSAMPLED]

    def under_stress(standing: Standing) -> Cell:
        tallies = [counts[key] for suite in stress if (key := (standing.controller, suite)) in counts]
        if not tallies:
            return Cell("not run")
        complete = len(tallies) == len(stress) and not any(tally.not_run for tally in tallies)
        safe, ran = sum(tally.safe for tally in tallies), sum(tally.ran for tally in tallies)
        return Cell(f"{safe}/{ran}", safe / ran, detail="" if complete else "incomplete")

    fields: list[_Field | None] = [
        _RANK,
        _NAME,
        *map(tracking, simulated(board.leading.values())),
        (Column("Safe under stress", more_is_better=True), under_stress) if stress else None,
        _step("Step p50", "", "step_us_p50", board),
    ]
    note = "Under each scenario is J_e: lower is better, ✗ is not safe, and bold is the best of the safe."
    table = _build("headline", "At a glance", fields, board.standings, [note, *_machine_notes(board)])
    return _flagged(table, board.simulated)


def paper_five_table(board: Board) -> Table | None:
    """The headline of the paper's scenarios in the first six suites, where the board has more than these."""
    if (five := board.paper_five()) is None:
        return None
    title = f"The paper's scenarios alone, in {words.plural(len(five.suites), 'suite')}"
    return dataclasses.replace(headline_table(five), name="paper-five", title=title)
