"""One colour, marker and dash for each controller."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple


class Style(NamedTuple):
    colour: str
    marker: str
    dash: Any


_SOLID, _DASHED, _DOTTED, _DASH_DOT = "-", (0, (4, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.2, 1, 1.2))

# Colours from the colour-blind-safe sets of Okabe and Ito and of Paul Tol. No set has a dozen that everyone
# can tell apart, so each controller has a marker and a dash of its own too.
# leaderboard may not import controllers; a test holds these names to the registry.
BUILT_IN_CONTROLLERS = {
    "ssdre": Style("#0072B2", "o", _SOLID),
    "sdre": Style("#D55E00", "s", _SOLID),
    "nmpc": Style("#009E73", "^", _SOLID),
    "cbf-qp": Style("#E69F00", "D", _SOLID),
    "ssdre-tuned": Style("#56B4E9", "h", _DASHED),
    "sdre-tuned": Style("#882255", "p", _DASHED),
    "nmpc-tuned": Style("#117733", "v", _DASHED),
    "cbf-qp-tuned": Style("#999933", "d", _DASHED),
    "ppo": Style("#CC79A7", "<", _DOTTED),
    "ppo-lag": Style("#AA4499", ">", _DOTTED),
    "ssdre+shield": Style("#332288", "P", _DASH_DOT),
    "nmpc+shield": Style("#004D40", "X", _DASH_DOT),
    "cbf-qp+shield": Style("#8C510A", "H", _DASH_DOT),
}
# A user's controller may have one of these names in another case, so they are apart.
_FIXED = BUILT_IN_CONTROLLERS | {
    "idle": Style("#777777", "8", _DOTTED),
    "lqr": Style("#661100", "d", _SOLID),
    "mppi": Style("#6699CC", "v", _SOLID),
    "nmpc+adapt+shield": Style("#117733", "*", _DASH_DOT),
}
_COLOURS = ("#000000", "#CC6677", "#44AA99", *(style.colour for style in BUILT_IN_CONTROLLERS.values()))
_MARKERS = ("*", "o", "s", "^", "D", "v", "P", "p", "<", ">", "h", "d")
_DASHES = (_SOLID, _DASH_DOT, _DASHED, _DOTTED)


def styles(names: Iterable[str]) -> dict[str, Style]:
    """A built-in controller's style is fixed. Each other name takes what is least used so far."""
    ordered = sorted(set(names))
    chosen = {name: _FIXED[name] for name in ordered if name in _FIXED}
    used: Counter[Any] = Counter(itertools.chain.from_iterable(map(_traits, chosen.values())))
    for name in ordered:
        if name not in chosen:
            colour = min(_COLOURS, key=lambda colour: used[colour])
            marker = min(_MARKERS, key=lambda marker: (used[colour, marker], used[marker]))
            dash = min(_DASHES, key=lambda dash: used[colour, dash])
            chosen[name] = Style(colour, marker, dash)
            used.update(_traits(chosen[name]))
    return chosen


def _traits(style: Style) -> list[Any]:
    return [style.colour, style.marker, (style.colour, style.marker), (style.colour, style.dash)]
