"""The controllers that a leaderboard is limited to, and the labels that it shows them under."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping

from envs.utils import checks
from leaderboard.format.text import one_line
from leaderboard.statistics.merge import Merged

Labels = Mapping[str, str] | Iterable[str]


def limited(merged: Merged, only: Iterable[str]) -> Merged:
    """The rows of these controllers, or of all if none is named."""
    present = sorted(merged.frame.controller.unique())
    chosen = [
        checks.choice("controller", name, present) for name in ([only] if isinstance(only, str) else only)
    ]
    kept = merged.frame.controller.isin(chosen or present).to_numpy()
    frame = merged.frame[kept].reset_index(drop=True)
    return dataclasses.replace(merged, frame=frame, sources=merged.sources[kept])


def checked_labels(labels: Labels, present: Iterable[str]) -> dict[str, str]:
    """A label by controller, from a mapping or from texts such as `mine.py:Mine=Ours`."""
    known = sorted(set(present))
    texts = [labels] if isinstance(labels, str) else labels
    pairs = labels.items() if isinstance(labels, Mapping) else (_split(text, known) for text in texts)
    chosen = {checks.choice("controller", name, known): one_line(label) for name, label in pairs}
    uses = Counter(chosen.get(name, name) for name in known)
    for name, label in chosen.items():
        if not label:
            raise ValueError(f"the label of {name} is empty")
        if uses[label] > 1:
            raise ValueError(f"two controllers would be shown as {label!r}. Give each a label of its own")
    return chosen


def _split(text: str, known: list[str]) -> tuple[str, str]:
    """Both sides may hold an equals sign, so the controller is the longest known one that fits."""
    if "=" not in text:
        raise ValueError(f"a label is given as CONTROLLER=LABEL, not {text!r}")
    fitting = (name for name in known if text.startswith(f"{name}="))
    name = max(fitting, key=len, default=text.rpartition("=")[0])
    return name, text[len(name) + 1 :]
