"""The one warning that no episode can give alone: its row tracks far worse than a safe one of its table."""

from __future__ import annotations

import contextlib
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from leaderboard import best_known
from leaderboard.best_known import Known
from leaderboard.format import advice
from leaderboard.format.columns import LOG_SUITE

# The best safe row may itself be a quarter above the best known, and a row at four times that must warn.
_SEVERAL = 3.0
_CALM = ("paper", "starts")  # under a stress, the best known may be out of reach
_TABLE = ["scenario", "env_id", "definition", "suite"]
_EARLIER = re.compile(rf"(?:^|; ){re.escape(advice.FAR_BEHIND)}[^;]*")


def marked(frame: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """The rows, with that warning where it is due now, and nowhere else."""
    cells = frame.warnings.str.replace(_EARLIER, "", regex=True).str.removeprefix("; ").tolist()
    played = frame.assign(place=range(len(frame)))[frame.suite != LOG_SUITE]
    for (name, env_id, definition, suite), table in played.groupby(_TABLE, sort=False):
        best = _best_known(folder, str(name), str(env_id), str(definition)) if suite in _CALM else Known()
        for controller, details in _far_behind(table, best).items():
            for place in table.place[(table.controller == controller) & (table.status == "ok")]:
                cells[place] = advice.join(filter(None, [cells[place], f"{advice.FAR_BEHIND}: {details}"]))
    return frame.assign(warnings=pd.array(cells, dtype=frame.warnings.dtype))


def _best_known(folder: Path, name: str, env_id: str, definition: str) -> Known:
    # The tables tell of a file that is damaged or out of date.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        known = best_known.load([folder], {name: definition.lower().removeprefix("df")})
        return known.get((name, env_id.lower()), Known())
    return Known()


def _far_behind(table: pd.DataFrame, best: Known) -> dict[str, str]:
    """Each pair is compared on the episodes that both have. A rival must be safe in all of its own."""
    finished = table.status == "ok"
    scores = table.assign(J_e=table.J_e.where(finished).astype(float))
    scores = scores.pivot(index=["seed", "episode"], columns="controller", values="J_e")
    safe = (finished & (table.violations == 0).fillna(False)).groupby(table.controller).all()
    # An error that never leaves the tolerance is good enough, however many times another's it is.
    exempt = (table.settle_time == 0).fillna(False).groupby(table.controller).all()
    known = [best.at(seed, episode) for seed, episode in scores.index]
    own = scores.to_numpy(float)
    rivals = np.column_stack([known, own[:, safe[scores.columns].to_numpy(bool)]])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = (np.nan_to_num(own).T @ np.isfinite(rivals)) / (np.isfinite(own).T @ np.nan_to_num(rivals))
    ratios[np.isnan(ratios)] = 0
    return {
        name: f"{row.max():.3g}× {'another row' if row.argmax() else 'the best known'}"
        for name, row in zip(scores.columns, ratios, strict=True)
        if row.max() > _SEVERAL and not exempt[name]
    }
