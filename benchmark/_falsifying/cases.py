"""The file that `falsify` writes and `play --case` reads. It holds data, and reading it runs nothing."""

from __future__ import annotations

import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from benchmark._falsifying import recipes
from benchmark._falsifying.probes import OUTCOMES, SAFE, Probe, Prober
from benchmark._falsifying.recipes import EDGE, Recipe
from envs import Scenario, suites
from envs.utils import checks
from leaderboard.format.files import write_atomically

FORMAT = 1
MAX_BYTES = 50_000_000
_ROUNDING = 1e-9  # by which another machine's draw may differ
_DRAWN = ("x0", "gain", "parameters", "gust")  # in every case, if only as null


@dataclass(frozen=True)
class Case:
    path: Path
    scenario: str
    definition: str
    controller: str
    suite: str
    seed: int
    outcome: str
    min_margin: float
    recipe: Recipe
    content: dict[str, Any]  # of the file

    def draw(self, scenario: Scenario) -> suites.Draw:
        """The saved draw, once the suite has shown that it can make it."""
        if scenario.definition != self.definition:
            raise ValueError(
                f"{self.path} was made for another scenario, or {scenario.name} has been edited since: its "
                f"definition is {scenario.definition}, not {self.definition!r:.40}. Run falsify again"
            )
        draw = recipes.follow(scenario, self.recipe)
        if draw is None:
            raise ValueError(f"{self.path} is damaged: the {self.suite} suite draws nothing from its recipe")
        hidden = dict(draw.hidden)
        for name, made in _drawn(draw).items():
            saved = None if self.content.get(name) is None else checks.array(name, self.content[name])
            if not _same(saved, made):
                raise ValueError(
                    f"{self.path} is damaged or edited: its {name} is not what the {self.suite} suite draws "
                    f"from its recipe, and may be out of bounds. That would be {_listed(made)}"
                )
            hidden[name] = saved
        return dataclasses.replace(draw, x0=hidden.pop("x0"), hidden=hidden)


def _drawn(draw: suites.Draw) -> dict[str, Any]:
    return dict.fromkeys(_DRAWN) | {"x0": draw.x0} | recipes.arrays(draw)


def _same(saved: Any, made: Any) -> bool:
    if saved is None or made is None:
        return saved is made
    slack = _ROUNDING * np.abs(made).max(initial=0.0)
    return saved.shape == made.shape and bool((np.abs(saved - made) <= slack).all())


def _listed(values: Any) -> Any:
    return None if values is None else values.tolist()


def save(path: Path, prober: Prober, probe: Probe, texts: tuple[str, str], *, finished: bool) -> None:
    """`texts` name the scenario and the controller."""
    scenario = prober.scenario
    draw = cast("suites.Draw", recipes.follow(scenario, probe.recipe))
    content = {
        "format": FORMAT,
        "found": probe.outcome != SAFE,
        "outcome": probe.outcome,
        "message": probe.message,
        "min_margin": probe.min_margin if math.isfinite(probe.min_margin) else None,
        "episodes": prober.episodes,
        "budget": prober.budget,
        "finished": finished,
        "scenario": texts[0],
        "definition": scenario.definition,
        "controller": texts[1],
        "suite": scenario.suite,
        "seed": prober.seed,
        **{name: _listed(values) for name, values in _drawn(draw).items()},
        "parameter_names": [] if draw.hidden["parameters"] is None else list(scenario.model.varied),
        "recipe": {"seed": probe.recipe.seed, "numbers": probe.recipe.numbers.tolist()},
    }
    lines = (f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in content.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def load(path: Path) -> Case:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is not a case: it is larger than {MAX_BYTES:,} bytes")
    try:
        content = json.loads(path.read_bytes())
        version = checks.integer("format", content["format"], 1, 2**31)
        if version == FORMAT:
            return _case(path, content)
    except KeyError as error:
        raise ValueError(f"{path} is damaged, or is not a case from falsify: it has no {error}") from None
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a case from falsify: {error!s:.300}") from None
    raise ValueError(f"{path} has format {version}, and this SafeTrack reads {FORMAT}. Upgrade SafeTrack")


def _case(path: Path, content: dict[str, Any]) -> Case:
    for name in ("scenario", "definition", "controller"):
        if not isinstance(content[name], str) or not content[name].isprintable():
            raise ValueError(f"{name} must be a line of text, not {content[name]!r}")
    numbers = checks.vector("the recipe's numbers", content["recipe"]["numbers"])
    if ((numbers < EDGE) | (numbers > 1 - EDGE)).any():
        raise ValueError(f"the recipe's numbers are out of bounds: each is from {EDGE} to {1 - EDGE}")
    margin = content["min_margin"]
    return Case(
        path,
        content["scenario"],
        content["definition"],
        content["controller"],
        str(suites.Suite.parse(content["suite"])),
        checks.integer("seed", content["seed"], 0, suites.MAX_SEED),
        checks.choice("outcome", content["outcome"], OUTCOMES),
        math.inf if margin is None else float(checks.vector("min_margin", [margin], 1)[0]),
        Recipe(numbers, checks.integer("the recipe's seed", content["recipe"]["seed"], 0, suites.MAX_SEED)),
        content
        | {name: None if content[name] is None else checks.array(name, content[name]) for name in _DRAWN},
    )
