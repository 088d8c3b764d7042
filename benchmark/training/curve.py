"""The learning curve, as a figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from leaderboard.format.files import bytes_of

_PANELS = {
    "return": "validation\nreturn (−$J_e$)",
    "cost": "validation\ncost (violations)",
    "train_violations": "violations in\ntraining so far",
    "train_interventions": "interventions in\ntraining so far",
    "multiplier": "Lagrange\nmultiplier",
}
_LEFT_OUT_IF_ZERO = ("train_interventions", "multiplier")


def curve_png(curve: Sequence[Mapping[str, float]], best: Mapping[str, float], title: str) -> bytes:
    columns = [
        name for name in _PANELS if name not in _LEFT_OUT_IF_ZERO or any(row[name] > 0 for row in curve)
    ]
    figure = Figure(figsize=(6.4, 0.8 + 1.6 * len(columns)), layout="constrained")
    figure.suptitle(title, fontsize=11, parse_math=False)
    rows = figure.subplots(len(columns), sharex=True)
    for axes, column in zip(rows, columns, strict=True):
        values = [row[column] for row in curve]
        axes.plot([row["steps"] for row in curve], values, marker=".", color="#0072b2")
        axes.plot(best["steps"], best[column], "*", markersize=12, color="#d55e00", label="policy kept")
        sizes = [abs(value) for value in values if abs(value) > 0]
        if sizes and max(sizes) > 20 * min(sizes):
            axes.set_yscale("symlog", linthresh=min(sizes))
        axes.set_ylabel(_PANELS[column])
        axes.grid(alpha=0.3)
    rows[0].legend(loc="lower right")
    rows[-1].set_xlabel("training steps")
    rows[-1].xaxis.set_major_formatter(EngFormatter())
    return bytes_of(figure.savefig, format="png", dpi=120)
