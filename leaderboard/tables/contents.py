"""What each of the leaderboard's tables holds."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from leaderboard.format import advice
from leaderboard.format.columns import LOG_SUITE, UNSAMPLED, suite_summary
from leaderboard.format.files import slug
from leaderboard.format.lateness import slowdown
from leaderboard.format.text import one_line
from leaderboard.statistics import words
from leaderboard.statistics.board import Board, Tally
from leaderboard.statistics.ranking import Ranking, Summary, known
from leaderboard.statistics.standings import Standing, scored, standings
from leaderboard.tables import headings as h
from leaderboard.tables.table import Cell, Column, Row, Table


def _table(
    board: Board, name: str, title: str, rows: Mapping[str, Row], rankings: Sequence[Ranking]
) -> Table:
    """`rows` are by controller. Its name comes after any rank, with the flags that these rankings raise."""
    named, raised = [], {letter: list[str]() for letter in words.FLAGS}
    for controller in [each for each in board.view.order if each in rows] or rows:
        own = [row for ranking in rankings for row in ranking.rows if row.controller == controller]
        flags, group = words.flags(own), f"group of {own[0].members}" if own[0].members > 1 else ""
        cell = Cell(one_line(controller), detail=group, controller=controller, flags="".join(flags))
        named.append({h.RANK: None, h.NAME: cell, **rows[controller]})
        for letter, more in flags.items():
            raised[letter].append(f"{cell.text} ({more})" if more else cell.text)
    legend = {letter: f"{words.FLAGS[letter]}: {', '.join(who)}." for letter, who in raised.items() if who}
    table = replace(Table.of_rows(named), name=name, title=title, legend=legend, formulas=board.view.formulas)
    return table.chosen(board.view.columns) if board.view.columns else table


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


def _score(value: float) -> Cell:
    return Cell(f"{value:.1f}", value)


def metric_cell(row: Summary, name: str) -> Cell:
    mean, interval, episodes = row.metrics[name]
    fewer = f"n = {episodes}" if 0 < episodes < row.episodes else ""
    return Cell(words.number(mean), mean, ", ".join(filter(None, (words.interval(interval), fewer))))


def ranking_table(board: Board, ranking: Ranking) -> Table:
    def cells(row: Summary) -> Row:
        shielded, steps = not math.isnan(row.shield_failures), row.shield_interventions
        return {
            h.RANK: Cell(str(row.rank), row.rank, f"≈ {row.close_to}" if row.close_to else ""),
            h.SAFE: _safe(row, ranking.suite in UNSAMPLED),
            h.J_E: Cell(words.number(row.J_e), row.J_e, words.interval(row.J_e_interval)),
            **{h.metric(name): metric_cell(row, name) for name in row.metrics},
            h.MULTIPLE: Cell(words.multiple(row.multiple), row.multiple) if ranking.has_reference else None,
            h.TABLE_SCORE: _score(100 * row.score) if ranking.suite != LOG_SUITE else None,
            h.J: _number(row.J),
            h.EFFORT: _number(row.effort),
            h.VIOLATIONS: _trouble(row.violations),
            h.MARGIN: _number(row.min_margin, 2),
            h.P50: _step(row.step_us_p50, row.machines, board),
            h.P99: _step(row.step_us_p99, row.machines, board),
            h.DEADLINES: _trouble(row.deadline_misses),
            h.LATE: _trouble(row.late_share, words.late_share(row)) if slowdown(ranking.suite) else None,
            h.SOLVER: _trouble(row.solver_failures),
            h.FAILED: _trouble(row.failed + row.not_run, words.failures(row)),
            h.SHIELD: Cell(words.number(steps, 2), steps, words.number(row.shield_effort, 2))
            if shielded
            else None,
            h.NO_SAFE_INPUT: _trouble(row.shield_failures) if shielded else None,
        }

    name = f"{slug(ranking.scenario)}_{slug(ranking.suite)}"
    title = f"{one_line(ranking.scenario)}, suite {ranking.suite}: {suite_summary(ranking.suite)}"
    table = _table(board, name, title, {row.controller: cells(row) for row in ranking.rows}, [ranking])
    caveats = [h.CLOSE] * any(row.close_to for row in ranking.rows) + words.caveats(ranking)
    notes = _notes(ranking) + words.score_caveats([ranking]) * (ranking.suite != LOG_SUITE)
    return replace(table, caveats=caveats, warnings=_warnings(ranking, True), notes=notes)


def _warnings(ranking: Ranking, common: bool) -> list[str]:
    """Each warning once, with the rows that have it. Only a common one speaks for its row, and has advice."""
    holders = defaultdict(list)
    for row in ranking.rows:
        for warning, episodes in row.warnings.items():
            if (warning in words.common_warnings([row])) == common:
                share = f" ({episodes} of {row.episodes})" if row.episodes > 1 else ""
                holders[warning].append(one_line(row.controller) + share)
    remedies = advice.WHAT_TO_TRY if common else {}
    return [
        f"{', '.join(who)}: {one_line(warning)}. {remedies.get(warning, '')}".strip()
        for warning, who in holders.items()
    ]


def _notes(ranking: Ranking) -> list[str]:
    """Why episodes failed, unless they only diverged, which a column says. Then the rare warnings."""
    holders = defaultdict(list)
    for row in ranking.rows:
        if row.message and set(row.failures) != {"diverged"}:
            holders[one_line(row.message, 1000)].append(one_line(row.controller))
    return [f"{', '.join(who)}: {message}" for message, who in holders.items()] + _warnings(ranking, False)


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


def _standing_cells(board: Board, row: Standing, tables: int) -> Row:
    """What ends a row of any table of standings."""

    def metric(name: str) -> Cell:
        means = [own.metrics[name].mean for own in row.rows]
        have, ran = sum(own.metrics[name].episodes for own in row.rows), row.total("episodes")
        fewer = f"n = {have}" if 0 < have < ran else ""
        if 0 < (finite := int(np.isfinite(means).sum())) < tables:
            fewer = f"{finite} of {tables} tables"
        return replace(_number(known(np.mean, means)), detail=fewer)

    machines = sorted({machine for own in row.rows for machine in own.machines})
    return {
        **{h.metric(name, "the mean over its tables"): metric(name) for name in row.rows[0].metrics},
        h.OVERALL_P50: _step(known(np.median, [own.step_us_p50 for own in row.rows]), machines, board),
    }


def _standings_table(
    board: Board, name: str, title: str, tables: Sequence[Ranking], by: Iterable[str] = ()
) -> Table:
    """With a column for the score in each suite of `by`."""
    parts = {s: {r.controller: r.score for r in standings([t for t in tables if t.suite == s])} for s in by}

    def count(amount: int, tone: str = "") -> Cell:
        return Cell(f"{amount}/{len(tables)}", amount, tone=tone if amount < len(tables) else "")

    def cells(row: Standing) -> Row:
        return {
            h.RANK: Cell(str(row.rank), row.rank),
            h.SCORE: _score(row.score),
            h.SAFE_SHARE: share_cell(Tally(int(row.total("safe")), int(row.total("episodes")))),
            h.SAFE_TABLES: count(row.safe_tables),
            **{
                Column(suite, "the score in this suite", True): (
                    _score(part[row.controller]) if row.controller in part else Cell("not run")
                )
                for suite, part in parts.items()
            },
            **_standing_cells(board, row, len(tables)),
            h.ENTERED: count(sum(not own.unsupported for own in row.rows), "warn"),
            h.DEADLINES: _trouble(row.total("deadline_misses")),
            replace(h.SOLVER, minor=True): _trouble(row.total("solver_failures")),
            replace(h.FAILED, about="episodes that did not end as ok"): _trouble(row.total("failed")),
        }

    table = _table(board, name, title, {row.controller: cells(row) for row in standings(tables)}, tables)
    return replace(table, caveats=[*words.score_caveats(tables), *_machine_notes(board)])


def overall_table(board: Board) -> Table | None:
    return _standings_table(board, "overall", "Overall", board.scored) if board.scored else None


def realtime_table(board: Board) -> Table | None:
    if not (tables := scored(board.rankings, realtime=True)):
        return None
    suites = sorted({table.suite for table in tables}, key=slowdown)
    table = _standings_table(board, "realtime", "In real time", tables, suites if len(suites) > 1 else ())
    return replace(table, caveats=[h.REALTIME_RULE, *table.caveats])


def safety_table(board: Board) -> Table:
    """The map of controllers and suites, over all scenarios."""
    counts = board.safety(board.rankings)
    columns = [Column(suite, suite_summary(suite), True) for suite in board.suites]
    rows = {
        controller: {column: share_cell(counts.get((controller, column.title))) for column in columns}
        for controller in board.controllers
    }
    return _table(board, "safety", "Safe episodes by suite, on all scenarios", rows, board.rankings)


def scenario_table(board: Board, scenario: str) -> Table:
    """One scenario's tables in one: J_e in each suite, with the safe episodes unless all were."""
    tables = [ranking for ranking in board.rankings if ranking.scenario == scenario]
    counts = board.safety(tables)

    def cell(ranking: Ranking, controller: str) -> Cell:
        share = share_cell(counts.get((controller, ranking.suite)))
        J_e = next((words.number(row.J_e, 3) for row in ranking.rows if row.controller == controller), None)
        safe = share.tone == "good"
        return (
            Cell(J_e if safe else f"✗ {J_e}", share.value, "" if safe else share.detail, share.tone)
            if J_e
            else share
        )

    rows = {
        controller: {Column(t.suite, suite_summary(t.suite), True): cell(t, controller) for t in tables}
        for controller in board.controllers
        if any(name == controller for name, _ in counts)
    }
    return _table(board, slug(scenario), f"{one_line(scenario)}: J_e in each suite", rows, tables)


def headline_table(board: Board) -> Table | None:
    """One row per controller: its score, J_e on each scenario, safety under stress and the time of a step."""
    if not board.scored:
        return None
    stressed = [ranking for ranking in board.scored if ranking.suite not in UNSAMPLED]
    counts, stress = board.safety(stressed), {ranking.suite for ranking in stressed}
    first = {ranking.scenario: ranking for ranking in reversed(board.scored)}

    def under_stress(controller: str) -> Cell:
        tallies = [counts[key] for suite in stress if (key := (controller, suite)) in counts]
        if not tallies:
            return Cell("not run")
        complete = len(tallies) == len(stress) and not any(tally.not_run for tally in tallies)
        safe, ran = sum(tally.safe for tally in tallies), sum(tally.ran for tally in tallies)
        return Cell(f"{safe}/{ran}", safe / ran, detail="" if complete else "incomplete")

    rows = {
        row.controller: {
            h.RANK: Cell(str(row.rank), row.rank),
            h.SCORE: _score(row.score),
            **dict(_tracking(ranking, row.controller) for ranking in reversed(first.values())),
            Column("Safe under stress", "", True, key="safe"): under_stress(row.controller)
            if stress
            else None,
            **_standing_cells(board, row, len(board.scored)),
        }
        for row in board.standings
    }
    note = "Under each scenario is J_e: lower is better, ✗ is not safe, and bold is the best of the safe."
    table = _table(board, "headline", "At a glance", rows, board.scored)
    return replace(table, caveats=[note, *words.score_caveats(board.scored), *_machine_notes(board)])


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
    if (five := board.paper_five()) is None or (table := headline_table(five)) is None:
        return None
    title = f"The paper's scenarios alone, in {words.plural(len(five.suites), 'suite')}"
    return replace(table, name="paper-five", title=title)


def provenance(board: Board) -> list[tuple[str, str]]:
    """How the results were made, as terms with their texts."""
    record = board.record
    terms = [("Command", command) for command in record["commands"]]
    terms += [("Label", f"{label} is {one_line(name)}") for name, label in board.view.labels.items()]
    terms += [("Group", f"{name} is {', '.join(members)}") for name, members in board.view.groups.items()]
    terms += [("Scored suites", ", ".join(board.view.score_suites))] if board.view.score_suites else []
    for machine, label in board.machines.items():
        terms.append((f"Machine {label}", record["machines"].get(machine, machine or "unknown")))
    terms += [("Packages", record["packages"])] if record["packages"] else []
    return [(term, one_line(_listed(about), 1000)) for term, about in terms]


def _listed(about: object) -> str:
    return ", ".join(f"{k} {value}" for k, value in about.items()) if isinstance(about, dict) else str(about)
