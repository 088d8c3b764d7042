"""The text that names a controller, such as `ssdre[barriers=each,q_z=(100,10)]+shield`."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass, field
from typing import Any

MAX_LENGTH = 2000
_SHIELD = "+shield"
_WORD = re.compile(r"[^\s,=()\[\]{}'\"]+")
_BOOLEANS = {"true": True, "false": False}


@dataclass(frozen=True)
class ControllerText:
    """A parsed controller text; `str()` writes it back."""

    target: str
    parameters: dict[str, Any] = field(default_factory=dict)
    shielded: bool = False

    def __str__(self) -> str:
        listed = ",".join(f"{name}={_write(value)}" for name, value in self.parameters.items())
        return self.target + (f"[{listed}]" if listed else "") + (_SHIELD if self.shielded else "")


def parse(text: str) -> ControllerText:
    """Split a controller text into its parts. Values are literals or bare words, and are never evaluated."""
    if not isinstance(text, str) or not 0 < len(text.strip()) <= MAX_LENGTH:
        raise ValueError(f"a controller is named by a text of 1 to {MAX_LENGTH} characters, not {text!r:.80}")
    rest = text.strip()
    shielded = rest.endswith(_SHIELD)
    rest = rest.removesuffix(_SHIELD).strip()
    # A folder's name may hold brackets, so parameters begin at the first "[name=" or at a final "[]".
    match = re.fullmatch(r"(.+?)\[(\s*\w+\s*=.*|\s*)\]", rest, re.DOTALL)
    if match is None:
        if "[" in re.split(r"[/\\]", rest)[-1] and not rest.endswith((".zip", ".npz")):
            raise ValueError(f"cannot read {text!r}: write parameters as name[key=value,key=value]")
        return ControllerText(rest, {}, shielded)
    parameters: dict[str, Any] = {}
    for item in _split(match[2]):
        name, equals, value = (part.strip() for part in item.partition("="))
        if not equals or not name.isidentifier():
            raise ValueError(f"cannot read {item!r} in {text!r}: write key=value")
        if name in parameters:
            raise ValueError(f"parameter {name!r} is given twice in {text!r}")
        parameters[name] = _read(name, value)
    return ControllerText(match[1].strip(), parameters, shielded)


def _split(listed: str) -> list[str]:
    """The items between those commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|.""", listed, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return [item for item in items if item.strip()]


def _read(name: str, value: str) -> Any:
    try:
        return ast.literal_eval(value)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        if _WORD.fullmatch(value):
            return _BOOLEANS.get(value, value)
        raise ValueError(f"parameter {name!r} must be a literal or a bare word, not {value!r}") from None


def _write(value: Any) -> str:
    if isinstance(value, str):
        return value if _WORD.fullmatch(value) and _read("", value) == value else repr(value)
    if isinstance(value, tuple) and len(value) > 1:
        return f"({','.join(map(repr, value))})"
    return repr(value)
