"""The learning curve, as a figure."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter


def as_png(curve: Sequence[Mapping[str, float]], best: Mapping[str, float], title: str) -> bytes:
    panels = {"return": "return (−$J_e$)", "cost": "cost (violations)"}
    if any(row["multiplier"] for row in curve):
        panels["multiplier"] = "Lagrange multiplier"
    figure = Figure(figsize=(6.4, 0.8 + 1.9 * len(panels)), layout="constrained")
    figure.suptitle(f"{title}\nmeans over validation episodes", fontsize=11, parse_math=False)
    rows = figure.subplots(len(panels), sharex=True)
    for axes, (column, label) in zip(rows, panels.items(), strict=True):
        values = [row[column] for row in curve]
        axes.plot([row["steps"] for row in curve], values, marker=".", color="#0072b2")
        axes.plot(best["steps"], best[column], "*", markersize=12, color="#d55e00", label="policy kept")
        sizes = [abs(value) for value in values if value]
        if sizes and max(sizes) > 20 * min(sizes):
            axes.set_yscale("symlog", linthresh=min(sizes))
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    rows[0].legend(loc="lower right")
    rows[-1].set_xlabel("training steps")
    rows[-1].xaxis.set_major_formatter(EngFormatter())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()
