"""How to repeat a run, for run.json: all that decides the rows, and nothing about where they were made."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from benchmark._shell import command_line
from envs import Scenario


def how_to_repeat(
    command: str,
    scenarios: Sequence[Any],
    controllers: Sequence[Any],
    suites: Sequence[Any],
    metrics: Mapping[str, Any],
    *,
    episodes: int,
    seed: int,
) -> str:
    """The command line, or the Python call if it was given an object. Whatever is empty was the default."""
    numbers = {"episodes": episodes} if any(suite != "paper" for suite in suites) else {}
    numbers["seed"] = seed
    suites = [str(suite) for suite in suites]
    own_names = all(isinstance(text, str) and text.endswith(f":{name}") for name, text in metrics.items())
    if own_names and all(isinstance(item, str) for item in (*scenarios, *controllers)):
        flags = {"-s": scenarios, "-c": controllers, "--suite": suites, "--metric": metrics.values()}
        words = [word for flag, texts in flags.items() for text in texts for word in (flag, text)]
        words += [word for name, number in numbers.items() for word in (f"--{name}", str(number))]
        return command_line([command, *words])
    given = {"scenarios": scenarios, "controllers": controllers, "suite": suites, "metrics": metrics}
    keywords = {name: _source(value) for name, value in given.items() if value} | numbers
    return f"benchmark.run({', '.join(f'{name}={value}' for name, value in keywords.items())})"


def _source(value: Any) -> str:
    """As it would be typed, with an object under its name. It never holds an address in memory."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_source(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_source, value))}]"
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, Scenario):
        return value.name if value.name.isidentifier() else f"<the scenario {value.name}>"
    if isinstance(value, functools.partial):
        keywords = (f"{key}={_source(item)}" for key, item in value.keywords.items())
        return f"partial({', '.join([_source(value.func), *map(_source, value.args), *keywords])})"
    return getattr(value, "__name__", f"<{type(value).__name__}>")
