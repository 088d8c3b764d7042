"""Whether rows belong in one table: one definition of each scenario, one version of each controller."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from leaderboard.results import describe_key


def _mixed(frame: pd.DataFrame, column: str) -> tuple[int, int] | None:
    """The labels of two rows of one scenario that differ in this column, if there are any."""
    values = pd.DataFrame({"scenario": frame.scenario, "value": frame[column].str.lower()})
    seen: dict[str, int] = {}
    for row, scenario in values[values.value != ""].drop_duplicates().scenario.items():
        if seen.setdefault(scenario, row) != row:
            return seen[scenario], row
    return None


def require_one_definition(frame: pd.DataFrame, place: Callable[[int], str] | None = None) -> None:
    """Refuse rows of one scenario that ran different tasks. `place` says where a row is stored."""
    if (mixed := _mixed(frame, "env_id") or _mixed(frame, "definition")) is None:
        return
    one, other = mixed
    here, there = (place(row) if place else describe_key(frame.loc[row]) for row in (other, one))
    scenario = frame.scenario[other]
    if frame.env_id[one].lower() != frame.env_id[other].lower():
        raise ValueError(
            f"{here}: {scenario} ran on {frame.env_id[other]}, but on {frame.env_id[one]} in {there}. "
            "Different environment versions cannot be ranked together"
        )
    raise ValueError(
        f"{here}: the scenario {scenario} has another definition than in {there}, so the two cannot be "
        "ranked together. Run the earlier controllers again, or give the edited scenario a name of its own"
    )


def definitions(frame: pd.DataFrame) -> dict[str, str]:
    """How `Scenario.definition` begins, for each scenario whose rows record it."""
    recorded = frame[frame.definition != ""].drop_duplicates("scenario")
    return dict(zip(recorded.scenario, recorded.definition.str.lower().str.removeprefix("df"), strict=True))


def unchecked_definitions(frame: pd.DataFrame) -> set[str]:
    """Users' scenarios with rows that record their definition beside older ones that do not."""
    own = frame[~frame.env_id.str.lower().str.startswith("safetrack/") & (frame.status == "ok")]
    return set(own.scenario[own.definition == ""]) & set(own.scenario[own.definition != ""])


def edited_controllers(frame: pd.DataFrame) -> set[str]:
    """The controllers whose rows come from more than one version of their code."""
    recorded = frame[frame.controller_version != ""]
    versions = recorded.controller_version.str.lower().groupby(recorded.controller).nunique()
    # An older row has only its fingerprint, which covers the scenario too.
    older = frame[(frame.controller_version == "") & (frame.fingerprint != "")]
    fingerprints = older.fingerprint.str.lower().groupby([older.controller, older.scenario]).nunique()
    return set(versions.index[versions > 1]) | {name for name, _ in fingerprints.index[fingerprints > 1]}
