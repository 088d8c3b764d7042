"""From what the user names to sources that a worker can run. Every mistake is found before any episode."""

from __future__ import annotations

import inspect
import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle

from benchmark._running.fingerprints import provenance
from benchmark._running.fingerprints.dependencies import Dependencies
from benchmark._running.fingerprints.mentions import mentions
from benchmark._running.fingerprints.pickling import pack
from benchmark._running.fingerprints.shadowing import hidden_namesake
from benchmark._running.planning.namesakes import USERS, is_built_in
from benchmark._running.workers import scoring
from benchmark._running.workers.pool import Pool, import_seconds
from benchmark._running.workers.tasks import ControllerSource, ScenarioSource, owner_of
from benchmark._running.workers.worker import Lost, Worker
from benchmark.scenario_text import load_scenario, members
from controllers import Unsupported, registry
from controllers.catalogue import POLICY_SUFFIXES
from controllers.text import parse
from envs import Scenario
from envs.registration import env_id
from envs.scenarios import NAMES, in_force, is_published
from envs.utils.digests import digest_of

Factory: TypeAlias = Callable[..., Any]
GivenScenario: TypeAlias = str | Scenario
GivenController: TypeAlias = str | Factory | Mapping[str, Factory]


def _digest(*parts: str, length: int = 64) -> str:
    return digest_of(repr(parts), length)


def as_list(given: Any) -> list[Any]:
    one = isinstance(given, str | Mapping | type) or not isinstance(given, Iterable)
    items = [given] if one else given
    return [os.fspath(item) if isinstance(item, os.PathLike) else item for item in items]


def scenario_sources(
    pool: Pool, given: Any, timeout: float, suites: Sequence[str] = ()
) -> list[ScenarioSource]:
    """A ValueError says if one of `suites` cannot apply to one of them."""

    def load(worker: Worker, text: str) -> ScenarioSource:
        worker.reserve(text)
        return ask(worker, text, import_seconds(False, timeout), _load_scenario, text, suites)

    by_name: dict[tuple[str, bool], ScenarioSource] = {}
    for item in [member for listed in as_list(given) for member in members(listed)]:
        if not isinstance(item, str | Scenario):
            raise TypeError(f"a scenario is a name, a path/file.py:name or a Scenario, not {item!r:.80}")
        if isinstance(item, str) and (":" in item or item.endswith(".py")):
            source = pool.submit(load, item).result()
        else:
            source = scenario_source(in_force(item), suites=suites)
        if by_name.setdefault((source.name, is_built_in(source.env_id)), source).digest != source.digest:
            raise ValueError(
                f"two different scenarios are both called {source.name!r}. "
                "Give each its own name, as with scenario.replace(name=...)"
            )
    if not by_name:
        raise ValueError("there is no scenario to run")
    return list(by_name.values())


def row_name(scenario: Scenario) -> str:
    """A user's rows must neither replace those of a built-in scenario nor be ranked with them."""
    clashes = scenario.name.lower() in NAMES and not is_published(scenario)
    return scenario.name + USERS if clashes else scenario.name


def _load_scenario(text: str, suites: Sequence[str]) -> ScenarioSource:
    scoring.prefer_neighbours(text)
    return scenario_source(load_scenario(text), text, files_of(text).finish().digest(), suites)


def scenario_source(
    scenario: Scenario, text: str | None = None, files: str = "", suites: Sequence[str] = ()
) -> ScenarioSource:
    for suite in suites:
        scenario.under(suite)
    scenario = in_force(scenario, "paper")
    name, starts = scenario.name, len(scenario.starts)
    states = tuple(map(str, scenario.state_labels))
    definition = "df" + scenario.definition[:16]
    if is_published(scenario):
        pickled = cloudpickle.dumps(in_force(name))
        needs = Dependencies()
        return ScenarioSource(
            name, name, env_id(scenario), starts, pickled, name, needs, definition, states=states
        )
    pickled, _, needs = pack(scenario, f"the scenario {name!r}")
    # The scenario holds their data. A worker reads them only if a controller's file also makes the scenario.
    for file in filter(Path.is_file, scenario.files):
        needs.add_file(file)
    if text:
        # The contents of a scenario from a file include the file's path, which may differ on another machine.
        digest = _digest(files, text.rpartition(":")[2], numbers_of(scenario))
    else:
        # Not of the whole object, which gathers caches as it is used.
        digest = pack(scenario.keywords, f"the scenario {name!r}")[1]
    digest = _digest(digest, needs.digest(), definition)
    has_truth = scenario.truth is not None
    return ScenarioSource(
        row_name(scenario),
        text,
        env_id(scenario),
        starts,
        pickled,
        digest,
        needs,
        definition,
        has_truth,
        states,
    )


def numbers_of(scenario: Scenario) -> str:
    """What a scenario's file made of it, in case that came from elsewhere, such as the environment."""
    return repr([scenario.definition, scenario.dt, scenario.constraint_names])


def controller_sources(
    pool: Pool, given: Any, scenarios: list[ScenarioSource], suites: list[str], timeout: float
) -> list[ControllerSource]:
    installation, ours = provenance.installation_digest(), provenance.controllers_digest()

    def from_text(text: str, needs: Dependencies) -> ControllerSource:
        runs_ours = any(part.name in role.built_in for role, part in parse(text).parts)
        version = "cv" + _digest(ours if runs_ours else "", needs.digest(), length=16)
        digest = _digest(installation, text, needs.digest())
        return ControllerSource(text, text, None, owner_of(text), digest, needs, version)

    def probe(worker: Worker, text: str) -> ControllerSource:
        worker.reserve(owner_of(text))
        seconds = import_seconds(_needs_trying(text), timeout)
        return from_text(text, ask(worker, text, seconds, _probe_controller, text, scenarios, suites))

    named: dict[str, Factory | None] = {}
    for name, factory in _named(as_list(given)):
        if named.setdefault(name, factory) is not factory:
            raise ValueError(f"two different controllers are both called {name!r}. Name them with a dict")
    if not named:
        raise ValueError("there is no controller to run")
    # Those that may be wrong come first, so that a typo does not wait for the others' compilation.
    texts = sorted((name for name in named if named[name] is None), key=registry.ALL.__contains__)
    doubtful = [text for text in texts if text not in registry.ALL or owner_of(text)]
    probes = {text: pool.submit(probe, text) for text in doubtful}
    sources = {text: future.result() for text, future in probes.items()}
    for name, factory in named.items():
        if factory is not None:
            pickled, contents, needs = pack(factory, f"the controller {name!r}")
            digest = _digest(installation, contents, needs.digest())
            version = "cv" + _digest(contents, needs.digest(), length=16)
            sources[name] = ControllerSource(name, name, pickled, name, digest, needs, version)
        elif name not in sources:
            sources[name] = from_text(name, Dependencies())
    return [sources[name] for name in named]


def _named(items: list[Any]) -> Iterator[tuple[str, Factory | None]]:
    for item in items:
        if isinstance(item, str):
            registry.warn_of_plug_ins(item)
            yield item.strip(), None
            continue
        pairs = item.items() if isinstance(item, Mapping) else [(getattr(item, "__name__", None), item)]
        for name, factory in pairs:
            is_class = inspect.isclass(factory)
            if not callable(factory) or hasattr(factory, "act") != is_class:
                raise TypeError(
                    f"{factory!r:.80} is not a controller's class, with an act(obs) method, or a function "
                    "that builds one from a scenario. Each episode builds a controller of its own"
                )
            if not isinstance(name, str) or name == "<lambda>" or not name.strip():
                raise ValueError(f"{factory!r:.80} needs a name: pass it as {{'name': factory}}")
            if name.strip().lower() in registry.RESERVED and isinstance(item, Mapping):
                raise ValueError(f"{name!r} is a built-in controller's name. Choose another")
            # The results format takes `NMPC` for `nmpc`.
            yield (f"{name} (user)" if name.lower() in registry.RESERVED else name.strip()), factory


def ask(worker: Worker, text: str, seconds: float, function: Any, *arguments: Any) -> Any:
    try:
        return worker.call(seconds, function, *arguments)
    except Lost as lost:
        raise ValueError(f"cannot load {text}: {lost}") from None
    except ValueError as error:
        folders = [*(Path(m.source).absolute().parent for m in mentions(text) if m.source), Path.cwd()]
        raise ValueError(f"{error}{hidden_namesake(str(error), folders)}") from None


def files_of(text: str) -> Dependencies:
    """What a text stands on. It must have been imported, so that its folders are on the path."""
    found = Dependencies()
    found.add_named(text)
    return found


def _needs_trying(text: str) -> bool:
    """Whether our own code is given anything that it could refuse."""
    ours = parse(scoring.our_parts(text))
    return ours.target.endswith(POLICY_SUFFIXES) or any(part.parameters for _, part in ours.parts)


def _probe_controller(text: str, scenarios: list[ScenarioSource], suites: list[str]) -> Dependencies:
    scoring.import_controller(text)
    if _needs_trying(text):
        _try_building(text, scenarios, suites)
    return files_of(text).finish()


def _try_building(text: str, scenarios: list[ScenarioSource], suites: list[str]) -> None:
    """A value that fits no scenario of the run is a mistake in the call. One that fits some is not."""
    refusals = []
    for source in scenarios:
        for suite in suites:
            try:
                registry.make(scoring.our_parts(text), in_force(pickle.loads(source.pickled), suite))
            except Unsupported:
                continue
            except (ValueError, TypeError) as error:
                refusals.append(f"{text} on {source.name}: {error}")
            else:
                return
    if refusals:
        raise ValueError(refusals[0])
