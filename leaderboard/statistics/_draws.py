"""Which rows met the same episode. A published start in a suite that draws nothing else ignores the seed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from envs.scenarios import BUILT_IN_NAMES, in_force

# The suites in which nothing is random but the start. Rows of later suites all record their draw.
_ONLY_STARTS_VARY = ("starts", "delay", "slow")
_EPISODE = ["scenario", "suite", "episode"]


def draw_numbers(frame: pd.DataFrame) -> np.ndarray:
    """For each row a number, shared by the rows of that episode under whichever controller and seed."""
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
