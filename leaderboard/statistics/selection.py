"""The controllers that a leaderboard is limited to, their groups, and the labels that it shows them under."""

from __future__ import annotations

import dataclasses
import fnmatch
from collections import Counter
from collections.abc import Iterable, Mapping

from envs.utils import checks
from leaderboard.format.text import one_line
from leaderboard.statistics.episodes import Groups
from leaderboard.statistics.merge import Merged

Labels = Mapping[str, str] | Iterable[str]


def grouped(groups: Groups | Iterable[str], controllers: Iterable[str]) -> dict[str, list[str]]:
    """Each group's members, from a mapping to patterns or from texts such as `Ours=runs/*/policy.npz`.

    Only `*` and `?` are wild, since brackets hold a controller's parameters.
    """
    present = sorted(set(controllers))
    if isinstance(groups, Mapping):
        pairs = [(name, pattern) for name, patterns in groups.items() for pattern in listed(patterns)]
    else:
        pairs = [text.partition("=")[::2] for text in listed(groups)]
    group_of: dict[str, str] = {}
    for name, pattern in ((one_line(name), pattern.strip()) for name, pattern in pairs):
        if not name or not pattern:
            raise ValueError(f"a group is given as NAME=PATTERN, not {name or pattern!r}")
        literal = pattern.replace("[", "[[]")
        if not (members := [each for each in present if fnmatch.fnmatchcase(each, literal)]):
            raise ValueError(f"the group {name} is empty: {checks.unknown('controller', pattern, present)}")
        for member in members:
            if group_of.setdefault(member, name) != name:
                raise ValueError(f"{member} is in two groups, {group_of[member]} and {name}. Keep it in one")
    for name in set(group_of.values()) & set(present) - set(group_of):
        raise ValueError(f"the group {name} has the name of a controller. Give it another")
    return {name: [m for m in present if group_of.get(m) == name] for name in group_of.values()}


def listed(texts: Iterable[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def shown_names(groups: Groups, controllers: Iterable[str]) -> dict[str, str]:
    """For each controller its group's name, or its own."""
    group_of = {member: name for name, members in groups.items() for member in members}
    return {name: group_of.get(name, name) for name in sorted(set(controllers))}


def limited(merged: Merged, only: Iterable[str], groups: Groups) -> Merged:
    """The rows of these controllers and groups, or of all if none is named."""
    names = shown_names(groups, merged.frame.controller)
    present = sorted(set(names.values()))
    chosen = [checks.choice("controller", name, present) for name in only]
    kept = merged.frame.controller.map(names).isin(chosen or present).to_numpy()
    frame = merged.frame[kept].reset_index(drop=True)
    return dataclasses.replace(merged, frame=frame, sources=merged.sources[kept])


def checked_labels(labels: Labels, present: Iterable[str]) -> dict[str, str]:
    """A label by controller, from a mapping or from texts such as `mine.py:Mine=Ours`."""
    known = sorted(set(present))
    pairs = (
        labels.items() if isinstance(labels, Mapping) else (_split(text, known) for text in listed(labels))
    )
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
