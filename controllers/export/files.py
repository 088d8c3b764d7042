"""controller.c and controller.h: what can be exported, their text, and writing them."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from controllers.base import Controller, Unsupported
from controllers.export import _policy, _reference, _riccati, _shield
from controllers.export._equations import Printer
from controllers.export._syntax import (
    PRECISIONS,
    Precision,
    comment,
    for_each,
    identifiers,
    with_own_names_prefixed,
)
from controllers.export._writing import write_all_or_none
from controllers.learned.network import Network
from controllers.learned.policy import Policy
from controllers.shield import Shielded
from controllers.ssdre import SDRE, SSDRE
from controllers.text import parse
from envs.utils import checks
from envs.utils.digests import digest_of

_FILES = ("controller.h", "controller.c")
_EXPORTABLE = "ssdre, sdre, their tuned forms, ppo, ppo-lag and .npz policies can be exported, +shield too"
_NEEDS_A_SOLVER = "it needs a library that solves a quadratic program at every step"


def check_exportable(text: str) -> None:
    """Refuse what a controller's text alone rules out, without waiting for its design."""
    parsed = parse(text)
    names = [name for name, _ in parsed.stack]
    for name in names:
        if name != "shield":
            raise Unsupported(
                f"+{name} cannot be exported: it runs in Python only. Export {parsed.target} without it"
            )
    if len(names) > 1:
        raise Unsupported("only one +shield can be exported")
    if parsed.target.removesuffix("-tuned") in ("nmpc", "cbf-qp"):
        raise Unsupported(f"{parsed.target} cannot be exported: {_NEEDS_A_SOLVER}. {_EXPORTABLE}")


def export(
    controller: Controller, out: str | os.PathLike[str], *, precision: str = "single", name: str | None = None
) -> list[Path]:
    """Write controller.h and controller.c in the folder `out`. `name` is what their comments call it.

    Raises `Unsupported` with the reason if the controller cannot be exported, and ValueError rather than
    replace a file that was written or edited by hand. If a write fails, both files stay as they were.
    """
    chosen = PRECISIONS[checks.choice("precision", precision, PRECISIONS)]
    variables = _variables(controller, chosen) | {"name": name or type(controller).__name__}
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("controllers.export"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"comment": comment, "for_each": for_each}
    templates.filters |= {"number": chosen.number, "numbers": chosen.numbers}
    header, source = (templates.get_template(f"{file}.j2").render(variables) for file in _FILES)
    paths = [Path(out, file) for file in _FILES]
    for path in paths:
        if path.exists() and not _is_as_exported(path):
            raise ValueError(f"{path} was written or edited by hand. Move it, or choose another folder")
    Path(out).mkdir(parents=True, exist_ok=True)
    texts = [text + _last_line(text) for text in (header, with_own_names_prefixed(source))]
    write_all_or_none(dict(zip(paths, texts, strict=True)))
    return paths


def _variables(controller: Any, precision: Precision) -> dict[str, Any]:
    printer, shield = Printer(precision), None
    if type(controller) is Shielded:
        shield, controller = _shield.describe(controller, printer), controller.controller
    # The exact types, since a subclass may act in its own way.
    if type(controller) in (SSDRE, SDRE):
        if controller.predicts:
            raise Unsupported(
                "the prediction across the dead time cannot be exported. With predict=false there is none, "
                "and the gains are lowered to suit"
            )
        kind, method = "riccati", _riccati.describe(controller.law, controller.scenario, printer)
    elif type(controller) is Policy and isinstance(controller.function, Network):
        kind, method = "policy", _policy.describe(controller.function, controller, printer)
    else:
        raise Unsupported(
            f"this {type(controller).__name__} cannot be exported: its step is code, not equations or "
            f"plain weights. {_EXPORTABLE}"
        )
    scenario = controller.scenario
    reference = _reference.describe(scenario, printer)
    states, inputs = (
        [(label.name, str(label)) for label in labels]
        for labels in (scenario.state_labels, scenario.input_labels)
    )

    def entries(prefix: str, named: list[tuple[str, str]]) -> list[tuple[str, str]]:
        names, meanings = zip(*named, strict=True)
        return list(zip(identifiers(prefix, names), meanings, strict=True))

    return {
        "kind": kind,
        "method": method,
        "shield": shield,
        "scenario": scenario,
        "reference": reference,
        "precision": precision,
        "f": precision.suffix,
        "limits": np.finfo(precision.dtype),
        "observations": entries("CONTROLLER_X", states) + entries("CONTROLLER_V", reference["names"]),
        "inputs": entries("CONTROLLER_U", inputs),
        "tables": printer.tables,
        "helpers": printer.helpers,
    }


def _last_line(text: str) -> str:
    digest = digest_of(text, 16)
    return f"/* Checksum {digest}: a later export replaces this file only if it has not been edited. */\n"


def _is_as_exported(path: Path) -> bool:
    lines = path.read_text(encoding="utf-8", errors="replace").splitlines(keepends=True)
    return not lines or lines[-1] == _last_line("".join(lines[:-1]))
