"""Matplotlib figures as files, and as SVG that can share a page with others."""

from __future__ import annotations

import itertools
import math
import re
from typing import Any
from xml.etree import ElementTree

from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle

from leaderboard.drawing._layout import CONTROLLER_GID
from leaderboard.format.files import bytes_of
from leaderboard.format.style import Style

# Without a date, the same results give the same bytes.
_NO_METADATA = {"svg": dict.fromkeys(("Creator", "Date", "Format", "Type")), "pdf": {"CreationDate": None}}


def file_content(figure: Figure, kind: str) -> bytes:
    dpi = 150 if kind == "png" else None
    return bytes_of(figure.savefig, format=kind, metadata=_NO_METADATA.get(kind), dpi=dpi)


class Inliner:
    """Gives each figure on a page its own ids: a hidden figure's clip path would hide all that share it."""

    def __init__(self) -> None:
        self._numbers = itertools.count()

    def __call__(self, svg: bytes, description: str) -> Markup:
        prefix = f"f{next(self._numbers)}"
        root = ElementTree.fromstring(svg)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
            element.tail = None
            if element.tag not in ("text", "tspan"):
                element.text = None
            given, element.attrib = element.attrib, {}
            for name, value in given.items():
                name = name.rpartition("}")[2]
                if name == "id" and value.startswith(CONTROLLER_GID):
                    element.set("data-controller", value.removeprefix(CONTROLLER_GID))
                elif name == "id" and element.tag != "g":
                    element.set(name, prefix + value)
                elif name == "d":
                    element.set(name, " ".join(re.sub(r"(\.\d\d)\d+", r"\1", value).split()))
                elif name != "id":
                    element.set(name, re.sub(r"(url\(#|^#(?=m))", rf"\g<1>{prefix}", value))
        root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": description}
        return Markup(ElementTree.tostring(root, encoding="unicode"))


def marker_path(style: Style) -> str:
    """The controller's marker as the `d` of an SVG path within ±1."""
    marker: Any = MarkerStyle(style.marker)
    outline = marker.get_path().transformed(marker.get_transform().scale(100)).to_polygons()[0]
    reach = max(math.hypot(x, y) for x, y in outline) * (1.15 if style.marker == "o" else 1)
    return "M" + " ".join(f"{x / reach:.2f},{-y / reach:.2f}" for x, y in outline) + "Z"
