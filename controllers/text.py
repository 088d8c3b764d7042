"""The text that names a controller, such as `ssdre[barriers=each,q_z=(100,10)]+shield[backoff=0.01]`."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from typing import Any

MAX_LENGTH = 2000
#: What may follow a controller as `+name[key=value]`, innermost first. The registry builds them.
WRAPPER_NAMES = ("adapt", "shield")
_WORD = re.compile(r"[^\s,=()\[\]{}'\"]+")
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_BOOLEANS = {"true": True, "false": False}


@dataclass(frozen=True, init=False)
class ControllerText:
    """A parsed controller text; `str()` writes it back. `wrappers` holds each wrapper's parameters."""

    target: str
    parameters: dict[str, Any]
    wrappers: dict[str, dict[str, Any]]

    def __init__(
        self,
        target: str,
        parameters: dict[str, Any] | None = None,
        shielded: bool | None = None,
        *,
        wrappers: dict[str, dict[str, Any]] | None = None,
    ) -> None:
        wrappers = dict(wrappers or {})
        if shielded:
            wrappers.setdefault("shield", {})
        elif shielded is not None:
            wrappers.pop("shield", None)
        vars(self).update(target=target, parameters=parameters or {}, wrappers=wrappers)

    @property
    def shielded(self) -> bool:
        return "shield" in self.wrappers

    def __str__(self) -> str:
        parts = [(self.target, self.parameters), *self.wrappers.items()]
        return "+".join(name + _write_parameters(parameters) for name, parameters in parts)


def parse(text: str) -> ControllerText:
    """Split a controller text into its parts. Values are literals or bare words, and are never evaluated."""
    if not isinstance(text, str) or not 0 < len(text.strip()) <= MAX_LENGTH:
        raise ValueError(f"a controller is named by a text of 1 to {MAX_LENGTH} characters, not {text!r:.80}")
    rest = text.strip()
    wrappers: dict[str, dict[str, Any]] = {}
    for name in reversed(WRAPPER_NAMES):
        if found := _take_wrapper(rest, name):
            rest, wrappers = found[0], {name: _read_parameters(found[1], text), **wrappers}
    if any(_take_wrapper(rest, name) for name in WRAPPER_NAMES):
        order = "".join(f"+{name}" for name in WRAPPER_NAMES)
        raise ValueError(f"cannot read {text!r}: each wrapper may come once, in the order NAME{order}")
    # A folder's name may hold brackets, so parameters begin at the first "[name=" or at a final "[]".
    match = re.fullmatch(r"(.+?)\[(\s*\w+\s*=.*|\s*)\]", rest, re.DOTALL)
    if match is None:
        if "[" in re.split(r"[/\\]", rest)[-1] and not rest.endswith((".zip", ".npz", ".c")):
            raise ValueError(f"cannot read {text!r}: write parameters as name[key=value,key=value]")
        return ControllerText(rest, wrappers=wrappers)
    return ControllerText(match[1].strip(), _read_parameters(match[2], text), wrappers=wrappers)


def _take_wrapper(text: str, name: str) -> tuple[str, str] | None:
    """What comes before a final `+name` or `+name[...]`, and what is in its brackets."""
    if text.endswith(f"+{name}"):
        return text.removesuffix(f"+{name}").strip(), ""
    depth = opened = at = 0
    while at < len(text):
        # Outside brackets a quote is part of a file's name.
        quoted = re.match(_QUOTED, text[at:], re.DOTALL) if depth else None
        opened = opened if depth else at
        depth = max(0, depth + (text[at] == "[") - (text[at] == "]"))
        at += quoted.end() if quoted else 1
    if depth or not text.endswith("]") or not text[:opened].endswith(f"+{name}"):
        return None
    return text[:opened].removesuffix(f"+{name}").strip(), text[opened + 1 : -1]


def _read_parameters(listed: str, text: str) -> dict[str, Any]:
    parameters: dict[str, Any] = {}
    for item in _split(listed):
        name, equals, value = (part.strip() for part in item.partition("="))
        if not equals or not name.isidentifier():
            raise ValueError(f"cannot read {item!r} in {text!r}: write key=value")
        if name in parameters:
            raise ValueError(f"parameter {name!r} is given twice in {text!r}")
        parameters[name] = _read(name, value)
    return parameters


def _write_parameters(parameters: dict[str, Any]) -> str:
    listed = ",".join(f"{name}={_write(value)}" for name, value in parameters.items())
    return f"[{listed}]" if listed else ""


def _split(listed: str) -> list[str]:
    """The items between those commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(_QUOTED + "|.", listed, re.DOTALL):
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
