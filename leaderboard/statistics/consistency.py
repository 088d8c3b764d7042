"""Which rows belong together: one definition of a scenario, one version of a controller, one episode."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from envs.scenarios import BUILT_IN_NAMES, in_force
from leaderboard.results import describe_key

# The suites in which nothing is random but the start. Rows of later suites all record their draw.
_ONLY_STARTS_VARY = ("starts", "delay", "slow")
_EPISODE = ["scenario", "suite", "episode"]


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


def draw_numbers(frame: pd.DataFrame) -> np.ndarray:
    """For each row a number, shared by the rows of that episode under whichever controller and seed.

    A published start in a suite that draws nothing else ignores the seed.
    """
    rows = frame[_EPISODE].assign(seed=frame.seed.mask(_ignores_seed(frame), -1))
    recorded = frame.draw.str.lower().where(frame.draw != "")
    # An older row has the draw of a newer one with its key.
    draw = recorded.fillna(recorded.groupby([rows[name] for name in rows]).transform("first"))
    rows = rows.assign(draw=draw.fillna(""), seed=rows.seed.where(draw.isna(), -1))
    return rows.groupby(list(rows.columns), sort=False).ngroup().to_numpy()


def _ignores_seed(frame: pd.DataFrame) -> np.ndarray:
    """What can be told without the `draw` column."""
    paper, calm = frame.suite == "paper", frame.suite.isin(_ONLY_STARTS_VARY)
    built_in = frame.env_id.str.lower().str.startswith("safetrack/") & frame.scenario.isin(BUILT_IN_NAMES)
    older = frame[calm & ~built_in & (frame.draw == "") & (frame.status == "ok")]
    # Two random starts do not give the same three integrals.
    repeated = older[older.duplicated([*_EPISODE, "controller", "J_e", "J", "effort"])]
    published = {
        key for rows in (frame[paper], repeated) for key in zip(rows.scenario, rows.episode, strict=True)
    }
    for name in frame.scenario[calm & built_in].unique():
        published |= {(name, episode) for episode in range(len(in_force(name).starts))}
    starts = pd.MultiIndex.from_frame(frame[["scenario", "episode"]])
    return (paper | (calm & starts.isin(list(published)))).to_numpy() if published else paper.to_numpy()
